"""A dense matrix, whose first row and first column may each be labels or weights."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from conicdesign.errors import InputError, warn
from conicdesign.exposure.exposure import Exposure
from conicdesign.exposure.suspects import check_numbers, check_spelling
from conicdesign.io.networks.edge_list import EdgeList
from conicdesign.io.networks.formats import read_network
from conicdesign.io.networks.matching import exposure_of, with_notes
from conicdesign.io.networks.wanted import Listed, Wanted
from conicdesign.io.tables import formats, layout
from conicdesign.io.tables.cells import counts_rows, is_value, is_whole
from conicdesign.io.tables.grid import Grid
from conicdesign.io.tables.source import Source
from conicdesign.io.tables.table import Table
from conicdesign.io.tables.unit_table import TOTALS, unit_ids
from conicdesign.linalg import Array


def read_weights(
    source: Source, wanted: Wanted, id_column: Callable[[Table], str | None]
) -> Exposure:
    """W from a matrix. ``id_column`` finds the column of its rows' ids, if the user named one."""
    if formats.format_of(source) == formats.MARKET:
        return read_network(source, wanted)
    grid = layout.skip_titles(_with_blank_corner(formats.read_grid(source)))
    table = Table(grid, grid.named or _has_header(grid))
    weights, rows, columns, notes = _labelled(table, id_column(table), wanted.known)
    check_numbers(weights[weights != 0], f"{source}: the weight")
    if not (wanted.rows or wanted.columns):
        if rows is not None and columns is not None:
            check_spelling(rows.union(columns).tolist(), str(source), "units")
        return with_notes(
            Exposure.from_matrix(weights, rows, columns, normalize=wanted.normalize), notes
        )

    down = _side(rows, len(weights), wanted.rows, "rows", source)
    square = rows is None and len(weights) == weights.shape[1]
    across = _side(
        columns,
        weights.shape[1],
        wanted.columns or (wanted.rows if square else None),
        "columns",
        source,
    )
    first, second = np.nonzero(weights)
    lines, sides = table.lines[first], (down.tolist(), across.tolist())
    edges = EdgeList(down[first], across[second], weights[first, second], notes, lines, sides)
    return exposure_of(edges, source, wanted)


def rows_are_counted(note: str) -> bool:
    """Whether this note of an exposure says that its rows had no ids."""
    return note.startswith("The matrix's rows")


def _side(
    ids: pd.Index | None, size: int, listed: Listed | None, name: str, source: Source
) -> Array:
    """The ids of the rows or the columns. Units are never matched to them by position."""
    if ids is not None:
        return ids.to_numpy(object)
    counted = np.array([str(n) for n in range(size)], dtype=object)
    if listed is not None and listed.keys != set(counted):
        raise InputError(
            f"{source}: the matrix's {name} have no ids, so they cannot be matched to the listed "
            "units. Add the ids as its first row and first column, with 'unit' in the corner."
        )
    return counted


def _labelled(
    table: Table, id_column: str | None, known: Collection[str]
) -> tuple[Array, pd.Index | None, pd.Index | None, list[str]]:
    """The weights, the ids of the rows and of the columns if there are any, and notes."""
    name = _row_labels(table, known) if id_column is None else table.find(id_column)
    names = [n for n in table.names if n != name and not (name and table.is_row_names(n))]
    if not names:
        raise InputError(f"{table.source} has ids, and no column of weights beside them.")
    texts = table.body[:, [table.names.index(n) for n in names]] if name else table.body
    weights = table.weights(texts)
    if any(table.coded(n)[weights[:, j] != 0].any() for j, n in enumerate(names)):
        raise InputError(f"{table.source} has a code for no answer as a weight. Use 0 for no link.")
    rows = unit_ids(table, name, known) if name else None
    columns = _column_ids(table, names) if table.header else None
    if rows is not None and columns is not None:
        if (same := _as_written_by_r(columns, rows)) is None:
            return weights, rows, columns, []
        return (
            weights,
            rows,
            same,
            [f"The columns were renamed, and {columns[0]!r} is {same[0]!r}."],
        )
    if weights.shape[0] == weights.shape[1] and (name or table.header):
        ids = columns if rows is None else rows
        return weights, ids, ids, ["One side of the square matrix has ids, which serve for both."]
    sides = " and ".join(
        side for side, ids in (("rows", rows), ("columns", columns)) if ids is None
    )
    return weights, rows, columns, [f"The matrix's {sides} have no ids, and count from 0."]


def _as_written_by_r(columns: pd.Index, rows: pd.Index) -> pd.Index | None:
    """The rows' ids, if R has made them into the columns' names or numbered those V1, V2, …"""
    if set(columns) == set(rows) or len(columns) != len(rows):
        return None
    counted = [str(n) for n in range(1, len(rows) + 1)]
    if list(columns) == [f"V{n}" for n in counted]:
        return rows
    if list(columns) == [f"v{n}" for n in counted] and list(rows) == counted:  # Stata's names.
        return rows
    renamed = {re.sub(r"^(?=[\d_]|\W)", "X", re.sub(r"[^\w.]", ".", unit)): unit for unit in rows}
    return pd.Index(columns.map(renamed)) if set(columns) == set(renamed) else None


def _with_blank_corner(grid: Grid) -> Grid:
    """Line up column labels that start above the row labels, one field too early."""
    top = grid.cells[0]
    if len(grid) < 3 or top[-1] != "" or set(top[:-1]) != set(grid.cells[1:, 0]):
        return grid
    cells, widths = grid.cells.copy(), grid.widths.copy()
    cells[0], widths[0] = np.roll(top, 1), len(top)
    return replace(grid, cells=cells, widths=widths)


def _has_header(grid: Grid) -> bool:
    top, side, given = grid.cells[0], grid.cells[1:, 0], grid.source.header
    corner = top[0]
    plainly = corner == "" or layout.is_column_name(corner) or not all(map(is_value, top[1:]))
    if given is not None and not grid.source.shared:
        return given
    mirrored = len(side) > 1 and _same_ids(top[1:], side)
    if plainly or (not is_value(corner) and (mirrored or (len(side) and all(map(is_value, side))))):
        return True
    counted = len(top) > 1 and counts_rows(top) and len(top) != len(grid)
    if (mirrored and len(side) > 2) or counted or _look_like_ids(top[1:], grid.cells[1:, 1:]):
        if given is not None:
            return given
        raise InputError(
            f"{grid.place(0)}: {grid.show(0)} could be the ids of the columns or the first row of "
            f"weights. {layout.HEADER_REMEDY}"
        )
    return bool(given) and len(set(top)) == len(top)


def _row_labels(table: Table, known: Collection[str]) -> str | None:
    """The column that holds the rows' ids, if one does."""
    corner, side = table.names[0], table.body[:, 0]
    if len(table.names) == 1:
        return None
    if table.is_row_names(corner) and (corner in table.unnamed or counts_rows(side)):
        second, rest = table.body[:, 1], table.body[:, 2:]
        mirrored = _same_ids(table.names[1:], side) or len(side) == len(table.names) - 1
        if not all(map(is_value, second)) or (not mirrored and _look_like_ids(second, rest)):
            raise _two_readings(table, table.names[1], f"{corner!r}")
        return corner
    if table.header and (corner in table.unnamed or layout.is_column_name(corner)):
        return corner
    if not all(map(is_value, side)) or (table.header and _same_ids(table.names[1:], side)):
        return corner
    numbered = counts_rows(side) and len(side) == len(table.names) - 1 > 2
    if not (numbered or _look_like_ids(side, table.body[:, 1:])):
        return None
    if table.header and known and all(unit in known for unit in side):
        return corner
    if not table.header and table.source.header is False:
        return None
    if len(side) == len(table.names):
        hollow = set(table.body.diagonal()) == {"0"}
        odd_name = not is_value(corner) and not _one_of_a_kind(corner, table.names[1:])
        if table.header and odd_name and not hollow:
            raise _two_readings(table, corner, "a column of ids that you add")
        return None
    warn(
        f"{table.source}: the first column was read as the ids of the rows, not as weights. To be "
        "sure, give the file a header that starts with 'unit', or pass header=False (--no-header) "
        "if it has no ids at all."
    )
    return corner


def _one_of_a_kind(name: str, others: list[str]) -> bool:
    """Whether the name differs from another only in its digits, as s1 does from s2."""
    return any(re.sub(r"\d+", "0", name) == re.sub(r"\d+", "0", other) for other in others)


def _two_readings(table: Table, name: str, otherwise: str) -> InputError:
    return InputError(
        f"{table.source}: the column {name!r} could hold the ids of the rows, or weights. Name the "
        f"ids with id_column= (--id-column), as {name!r} or as {otherwise}."
    )


def _same_ids(first: Array | list[str], second: Array) -> bool:
    return len(first) == len(second) == len(set(first)) and set(first) == set(second)


def _look_like_ids(cells: Array, weights: Array) -> bool:
    """Whether the cells are distinct whole numbers, and the largest is above every weight."""
    if len(cells) < 2 or len(set(cells)) < len(cells) or not all(map(is_whole, cells)):
        return False
    whole = [float(cell) for cell in pd.unique(weights.ravel()) if is_whole(cell)]
    return weights.size > 0 and max(map(float, cells)) > max([1.0, *whole])


def _column_ids(table: Table, names: list[str]) -> pd.Index:
    if blank := [name for name in names if name in table.unnamed]:
        raise InputError(
            f"{table.grid.place(0)}: column {table.names.index(blank[0]) + 1} of the matrix has no "
            "id. Fill it in, or pass header=False (--no-header) if this row holds weights."
        )
    if names[-1].lower() in TOTALS:
        warn(f"{table.grid.place(0)}: {names[-1]!r} was read as a unit. Remove a column of sums.")
    return pd.Index(names)
