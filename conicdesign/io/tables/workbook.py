"""One sheet of an Excel workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from conicdesign.errors import InputError, TooLargeError, listing
from conicdesign.io.tables.cells import name_key, to_text
from conicdesign.io.tables.grid import Grid
from conicdesign.io.tables.source import Source

MAX_ROWS, MAX_COLUMNS = 1_048_576, 16_384
MAX_TEXT = 32_767
ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
"""How a workbook writes any character, the underscore included."""

EXACT_BELOW = 10**15  # Excel keeps 15 digits.


def read_workbook(content: bytes, source: Source) -> Grid:
    """The cells of the chosen sheet, with the saved result of each formula."""
    with zipfile.ZipFile(io.BytesIO(content)) as package:
        if "[Content_Types].xml" not in package.namelist():
            raise InputError(f"{source} is a zip archive, and no workbook. Unpack it first.")
        source.check_bytes(sum(part.file_size for part in package.infolist()), "unpacks to")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions.
        with closing(_open(content, results=False)) as book:
            sheet = _choose_sheet(book, source)
            rows, has_formulas = [], False
            for line, row in _rows(sheet, source):
                rows.append((line, [_text(cell) for cell in row]))
                has_formulas = has_formulas or any(cell.data_type == "f" for cell in row)
            if has_formulas:
                with closing(_open(content, results=True)) as results:
                    rows = list(_results(sheet, results[sheet.title], source))
    return Grid.from_rows(source, rows)


def _open(content: bytes, *, results: bool) -> Any:
    from openpyxl.cell.text import Text
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS
    from openpyxl.xml.functions import iterparse

    class Reader(ExcelReader):
        def read_strings(self) -> None:
            """openpyxl's own undoes half of the escapes, after which the rest cannot be told."""
            if part := self.package.find(SHARED_STRINGS):
                for _, node in iterparse(self.archive.open(part.PartName[1:])):
                    if node.tag == f"{{{SHEET_MAIN_NS}}}si":
                        self.shared_strings.append(Text.from_tree(node).content)
                        node.clear()

    reader = Reader(io.BytesIO(content), read_only=True, data_only=results)
    reader.read()
    book = reader.wb
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
    return book


def _choose_sheet(book: Any, source: Source) -> Any:
    sheets = book.worksheets
    if source.sheet is not None:
        named = [sheet for sheet in sheets if name_key(sheet.title) == name_key(source.sheet)]
        numbered = [sheet for n, sheet in enumerate(sheets, 1) if str(n) == str(source.sheet)]
        if named or numbered:
            return (named or numbered)[0]
    filled = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _has_data(sheet)]
    if len(filled) <= 1:
        return (filled or sheets)[0]
    cause = "several sheets" if source.sheet is None else f"no sheet {source.sheet!r}"
    raise InputError(
        f"{source} has {cause}. Choose one of {listing([sheet.title for sheet in filled])} with "
        "sheet= (--sheet)."
    )


def _has_data(sheet: Any) -> bool:
    rows = islice(sheet.iter_rows(values_only=True), MAX_ROWS)
    return any(value is not None for row in rows for value in row)


def _rows(sheet: Any, source: Source) -> Iterator[tuple[int, Any]]:
    count = checked = 0
    for line, row in enumerate(sheet.iter_rows(), 1):
        if line > MAX_ROWS:
            raise TooLargeError(f"{source} has more than Excel's {MAX_ROWS:,} rows. Use CSV.")
        count += len(row)
        if count > 1.1 * checked:
            source.check_cells(checked := count)
        yield line, row


def _results(formulas: Any, results: Any, source: Source) -> Iterator[tuple[int, list[str]]]:
    for (line, written), saved in zip(_rows(formulas, source), results.iter_rows(), strict=True):
        for formula, result in zip(written, saved, strict=True):
            if formula.data_type == "f" and result.value is None and result.data_type == "n":
                raise InputError(
                    f"{source}, cell {formula.coordinate}, is a formula with no saved result. Open "
                    "the workbook in a spreadsheet and save it, or store the cell as text."
                )
        yield line, [_text(cell) for cell in saved]


def _text(cell: Any) -> str:
    """A cell's value, with the leading zeros that a format such as ``000`` shows."""
    value = cell.value
    if type(value) in (int, float) and abs(value) >= EXACT_BELOW:
        return f"{value:.16e}"
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))
    return ESCAPE.sub(lambda match: chr(int(match[1], 16)), to_text(value)).strip()
