"""Writing a table so that its ids come back unchanged, and none of them runs as a formula."""

import csv
import math
import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from conicdesign import atomic
from conicdesign.errors import InputError, TooLargeError, import_extra, listing, warn
from conicdesign.exposure.units import as_index, id_text, text_keys
from conicdesign.io.tables import workbook
from conicdesign.io.tables.cells import escape
from conicdesign.io.tables.delimited import DELIMITERS
from conicdesign.io.tables.source import FilePath

_NEEDS_QUOTES = re.compile(rf"[\s{DELIMITERS}]")
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def write_table(table: pd.DataFrame | pd.Series, path: FilePath, *, force: bool = False) -> None:
    """Write the index, as text, and the columns, whole or not at all.

    The ending of ``path`` sets the format: ``.csv``, ``.tsv``, ``.xlsx``, ``.dta`` or ``.parquet``.
    An existing file is replaced only with ``force``.

    Examples
    --------
    >>> cd.write_table(pd.Series({"007": 1, "008": 0}, name="treated"), "g.csv")
    >>> cd.read_units("g.csv").index.tolist()
    ['007', '008']
    """
    check_destination(path, force=force)
    flat = _flatten(table)
    with atomic.atomic_write(path, force=force) as temporary:
        _WRITERS[Path(path).suffix.lower()](flat, temporary)


def check_destination(path: FilePath, *, force: bool = False) -> None:
    """Refuse a path that :func:`write_table` would refuse, before the work is done."""
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(f"Cannot tell the format of {path}. End it in one of {listing(_WRITERS)}.")
    if suffix == ".parquet":
        import_extra("pyarrow", "parquet")
    atomic.check_writable(path, force=force)


def _flatten(table: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """The table with its ids as the first column, and with only numbers and text in it."""
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise InputError(f"Expected a DataFrame or a Series, not a {type(table).__name__}.")
    table = pd.DataFrame(table)
    ids = text_keys(as_index(table.index, "The table's index"))
    if untrimmed := [unit for unit in ids if unit != unit.strip() or not unit]:
        warn(f"The ids {listing(untrimmed)} will not match when read back, since ids are trimmed.")
    names = pd.Index(
        map(id_text, ["unit" if table.index.name is None else table.index.name, *table])
    )
    if names.has_duplicates:
        raise InputError(
            f"The table has several columns called {listing(names[names.duplicated()].unique())}, "
            "counting its index. Rename them."
        )
    columns = [pd.Series(ids), *(_plain(column) for _, column in table.items())]
    return pd.DataFrame(dict(zip(names, columns, strict=True)))


def _plain(column: pd.Series) -> pd.Series:
    column = column.reset_index(drop=True).infer_objects()
    if column.dtype.kind in "iu" and not column.abs().max() < workbook.EXACT_BELOW:
        return _as_text(column)
    if column.dtype.kind in "biu" and not column.hasnans:
        return column.astype("int64")
    return column.astype(float) if column.dtype.kind in "biuf" else _as_text(column)


def _as_text(column: pd.Series) -> pd.Series:
    values = zip(column.tolist(), column.isna(), strict=True)
    return pd.Series([None if absent else str(value) for value, absent in values], dtype=object)


def _text_columns(flat: pd.DataFrame) -> list[str]:
    return [name for name, column in flat.items() if column.dtype.kind == "O"]


def _texts(flat: pd.DataFrame) -> list[str]:
    return [*flat, *(cell for name in _text_columns(flat) for cell in flat[name].dropna())]


def _write_text(flat: pd.DataFrame, path: Path, delimiter: str) -> None:
    text = "".join(_texts(flat))
    for name in _text_columns(flat):
        flat[name] = flat[name].map(escape, na_action="ignore")
    flat.rename(columns=escape).to_csv(
        path,
        sep=delimiter,
        index=False,
        lineterminator="\n",
        quoting=csv.QUOTE_NONNUMERIC if _NEEDS_QUOTES.search(text) else csv.QUOTE_MINIMAL,
        encoding="utf-8" if text.isascii() else "utf-8-sig",  # Excel needs the mark to see UTF-8.
    )


def _write_workbook(flat: pd.DataFrame, path: Path) -> None:
    import openpyxl

    if len(flat) >= workbook.MAX_ROWS or flat.shape[1] > workbook.MAX_COLUMNS:
        raise TooLargeError(
            f"A table of {len(flat):,} rows and {flat.shape[1]:,} columns does not fit on a sheet. "
            "Write it as .csv or .parquet."
        )
    if control := _NOT_IN_XML.search("".join(_texts(flat))):
        raise InputError(f"A workbook cannot hold the character {control[0]!r}. Write .csv.")
    longest = max(map(len, map(_escaped, _texts(flat))))
    if longest > workbook.MAX_TEXT:
        raise InputError(
            f"A workbook cuts text at {workbook.MAX_TEXT:,} characters, and a cell has "
            f"{longest:,}. Write .csv."
        )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("table")
    cell = partial(_sheet_cell, partial(openpyxl.cell.WriteOnlyCell, sheet))
    sheet.append(list(map(cell, flat)))
    for row in flat.itertuples(index=False, name=None):
        sheet.append(list(map(cell, row)))
    book.save(path)


def _escaped(text: str) -> str:
    """As a workbook must hold it to give it back: XML itself would turn CR into LF."""
    return re.sub(f"(?={workbook.ESCAPE.pattern})_", "_x005F_", text).replace("\r", "_x000D_")


def _sheet_cell(new_cell: Callable[[str], Any], value: object) -> object:
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if not isinstance(value, str):
        return value
    cell = new_cell(_escaped(value))
    cell.data_type, cell.number_format = "s", "@"  # Text now, and still text after an edit.
    return cell


def _write_stata(flat: pd.DataFrame, path: Path) -> None:
    flat = flat.fillna(dict.fromkeys(_text_columns(flat), ""))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pd.errors.InvalidColumnName)
        try:
            flat.to_stata(path, write_index=False, version=118)
        except ValueError as error:
            raise InputError(f"Stata cannot hold this table: {error} Write .csv.") from error
    for warning in caught:
        if warning.category is pd.errors.InvalidColumnName:
            changes = re.findall(r"(\S.*?) +-> +(\S+)", str(warning.message))
            renamed = ", ".join(f"{old!r} as {new!r}" for old, new in changes)
            warn(f"Stata does not allow some column names, so the file has {renamed}.")


def _write_parquet(flat: pd.DataFrame, path: Path) -> None:
    flat.to_parquet(path, engine="pyarrow", index=False)


_WRITERS: dict[str, Callable[[pd.DataFrame, Path], None]] = {
    ".csv": partial(_write_text, delimiter=","),
    ".tsv": partial(_write_text, delimiter="\t"),
    ".xlsx": _write_workbook,
    ".dta": _write_stata,
    ".parquet": _write_parquet,
}
FORMATS = tuple(_WRITERS)
