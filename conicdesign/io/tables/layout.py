"""Finding the table in a grid: what is a title, what is a header, and whether the rows line up."""

import logging
import re
from collections.abc import Collection

import numpy as np

from conicdesign.errors import InputError, warn
from conicdesign.io.tables.cells import counts_rows, is_number, is_value, name_key
from conicdesign.io.tables.grid import Grid
from conicdesign.linalg import Array

logger = logging.getLogger(__name__)

HEADER_REMEDY = "Say which with header=True or header=False (--header or --no-header)."
_GIVEN = {True: "header=True (--header)", False: "header=False (--no-header)"}
ID_NAMES = ("unit", "id")
_COLUMN_NAMES = frozenset(
    {*ID_NAMES, "name", "label", "node", "cluster", "group", "treated", "treatment", "weight"}
    | {"outcome", "intervention", "source", "target", "from", "to", "ego", "alter"}
)
_ID_NAME = re.compile(r".+[_ .](?:id|unit)")
_QUALTRICS = (("ResponseId", "Response ID"), ("StartDate", "Start Date"), ("V1", "ResponseID"))
_MAX_TITLE_ROWS = 20
_SAMPLE_ROWS = 1000


def is_column_name(cell: str, expected: Collection[str] = ()) -> bool:
    """Whether ``cell`` is a name that columns commonly have, or one that the user gave."""
    key = name_key(cell)
    if key in _COLUMN_NAMES or _ID_NAME.fullmatch(key):
        return True
    return key in map(name_key, expected) and not is_number(key)


def skip_titles(grid: Grid, expected: Collection[str] = ()) -> Grid:
    """The grid less any lines of prose above the table."""
    if grid.named:
        return grid
    if count := _count_survey_rows(grid):
        logger.info("%s: skipped %d rows that describe the columns.", grid.place(1), count)
        return grid.skipping(slice(1, 1 + count))
    count = _count_titles(grid, expected)
    if count == 0:
        return grid
    message = f"{grid.place(0)}: skipped {grid.show(0)} as a title"
    message += f", with {count - 1} more lines." if count > 1 else "."
    first = [cell for cell in grid.cells[count] if cell]
    if grid.cells[count, 0] == "" or not is_value(first[-1]) or is_column_name(first[0], expected):
        logger.info(message)
    else:
        warn(f"{message} If it is part of the table, give it as many fields as the other rows.")
    return grid.without(count)


def _count_survey_rows(grid: Grid) -> int:
    """Below its header Qualtrics writes the questions, and in text files its own ids for them."""
    for row in range(1, min(len(grid), 3)):
        if all(re.match(r"\{.ImportId.:", cell) for cell in grid.cells[row]):
            return row
    pairs = zip(*grid.cells[:2], strict=True) if len(grid) > 2 else ()
    return int(any(pair in _QUALTRICS for pair in pairs))


def _count_titles(grid: Grid, expected: Collection[str]) -> int:
    width = int(np.median(grid.widths[len(grid) // 2 :][:_SAMPLE_ROWS]))
    top = range(min(_MAX_TITLE_ROWS, len(grid) - 1))
    count = 0
    while count in top and _is_title(grid, count, width):
        count += 1
    # A title can be as wide as the table, and then shows only by the header below it.
    if count + 1 in top and not _has_column_name(grid.cells[count], expected):
        prose = any(" " in cell for cell in grid.cells[count]) or width == 1
        count += prose and all(is_column_name(cell, expected) for cell in grid.cells[count + 1])
    return count


def _is_title(grid: Grid, row: int, width: int) -> bool:
    filled = [cell for cell in grid.cells[row] if cell]
    if all(map(is_value, filled)) or name_key(filled[0]) in ID_NAMES:
        return False
    if len(filled) == 1:
        below = grid.cells[row + 1 : row + 1 + _SAMPLE_ROWS] != ""
        heads_second_of_two = grid.cells[row, 0] == "" and below.any(axis=0).sum() == 2
        return below.sum(axis=1).max() > 1 and not heads_second_of_two
    # A row of another width is a title if a header follows. Otherwise it is a faulty header.
    nearby = range(row + 1, min(row + 4, len(grid) - 1))
    odd = grid.widths[row] != width or 2 * len(filled) <= width
    return odd and any(_is_header(grid.cells[below:, :width]) for below in nearby)


def _is_header(cells: Array) -> bool:
    """Whether the first row is a full row of names, on its own evidence or that of the rest."""
    if any(map(is_value, cells[0, 1:])):
        return False
    return _has_column_name(cells[0]) or any(map(_tops_numbers, cells.T))


def _has_column_name(row: Array, expected: Collection[str] = ()) -> bool:
    return any(is_column_name(cell, expected) for cell in row)


def _tops_numbers(column: Array) -> bool:
    body = column[1:_SAMPLE_ROWS]
    return not is_value(column[0]) and any(body) and all(map(is_value, body))


def has_header(grid: Grid, expected: Collection[str] = (), ids: Collection[str] = ()) -> bool:
    """Whether the first row names the columns, given any names and ids that are known."""
    if grid.named:
        return True
    given, evident = grid.source.header, _detect_header(grid, expected, ids)
    if given is None and evident is None:
        raise InputError(
            f"{grid.place(0)}: {grid.show(0)} could be a header or the first row of data. "
            f"{HEADER_REMEDY}"
        )
    if given is None:
        return bool(evident)
    top = [cell for cell in grid.cells[0] if cell]
    if given:
        contradicted = all(map(is_number, top)) and not is_numbered(np.array(top))
        plainly = contradicted and top[0] in ids
    else:
        tops_numbers = any(map(_tops_numbers, grid.cells.T))
        plainly = contradicted = all(map(is_column_name, top)) or bool(evident and tops_numbers)
    if plainly and grid.source.shared:
        return not given
    if contradicted:
        warn(
            f"{grid.place(0)}: {grid.show(0)} was read as {'a header' if given else 'data'}, as "
            f"{_GIVEN[given]} asks, but does not look like it. Without the option, each file's "
            "header is detected."
        )
    return given


def is_numbered(row: Array) -> bool:
    """Whether the row is 0, 1, 2, …, as pandas heads columns that have no names."""
    return len(row) > 1 and row[0] == "0" and counts_rows(row)


def _detect_header(grid: Grid, expected: Collection[str], ids: Collection[str]) -> bool | None:
    sample = grid.cells[:_SAMPLE_ROWS]
    top, columns = sample[0], sample.T
    if top[0] == "" and is_numbered(top[1:]):
        return True
    if is_numbered(top) and grid.delimiter != " " and not all(cell in ids for cell in top[:2]):
        return _is_pandas_header(grid, ids)
    if any(cell in ids for cell in top[:2]) and not all(is_column_name(c, expected) for c in top):
        return False
    if _has_column_name(top, expected):
        # ID and TO are also codes of places, which then recur further down.
        recurs = set(top) <= set(sample[(sample != top).any(axis=1)].ravel())
        return None if recurs and not all(is_column_name(c, expected) for c in top) else True
    names = any(_tops_numbers(column) for column in columns)
    values = any(cell and is_value(cell) for cell in top)
    if names or values:
        return None if names and values else names
    if not set(filter(None, top)).isdisjoint(sample[1:].ravel()):
        return False
    if len(sample) > 1 and any(cell in ids for cell in sample[1]):
        return True
    verdicts = {_breaks_pattern(column) for column in columns} - {None}
    return verdicts.pop() if len(verdicts) == 1 else None


def _is_pandas_header(grid: Grid, ids: Collection[str]) -> bool | None:
    """A first row 0,1 is also an edge of many a network that counts from 0."""
    seen = set(grid.cells[1:, :2].ravel()) | {cell for cell in "012" if cell in ids}
    if "0" in seen or len(grid) == 1:
        odd_weight = grid.cells.shape[1] > 2 and len(grid) > 3 and "2" not in grid.cells[1:, 2]
        return None if odd_weight else False
    if ids or not seen & {"1", "2"} or grid.cells.shape[1] > 2:
        return None
    if grid.source.header is None:
        warn(
            f"{grid.place(0)}: {grid.show(0)} was read as data, but 0 occurs nowhere else, and "
            f"pandas writes such a header. {HEADER_REMEDY}"
        )
    return False


def _breaks_pattern(column: Array) -> bool | None:
    """For a column of codes such as ``hh12``, whether its first cell is of another form."""
    top, *body = (re.sub(r"\d+", "0", cell) for cell in column)
    if not body or not all("0" in form for form in body if form):
        return None
    if top in body:
        return False
    return None if "0" in top else True


def check_rows(grid: Grid) -> None:
    """Refuse rows that do not line up with the first, and warn of those that stop short."""
    if grid.delimiter is None:
        return
    width = int(grid.widths[0])
    long = (grid.cells[:, width:] != "").any(axis=1)
    short = grid.widths < width
    wrong = long | short if grid.delimiter == " " else long
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(
            f"{grid.place(row)}: {grid.show(row)} has {grid.widths[row]} fields, but line "
            f"{grid.lines[0]} has {width}. Put quotes round any cell that holds "
            f"{grid.delimiter!r}, or name the right delimiter with delimiter= (--delimiter)."
        )
    if short.any():
        row = int(short.argmax())
        warn(
            f"{grid.place(row)}: {grid.show(row)} has {grid.widths[row]} of {width} fields. The "
            f"absent cells of {short.sum():,} such rows were read as missing. Check that the file "
            "is not cut off, and remove any note below the table."
        )
