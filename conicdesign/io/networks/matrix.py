"""A dense matrix, whose first row and first column may each be labels or weights."""

from dataclasses import replace

import numpy as np
import pandas as pd

from conicdesign.errors import InputError, warn
from conicdesign.io.tables import layout
from conicdesign.io.tables.cells import is_value, is_whole
from conicdesign.io.tables.grid import Grid
from conicdesign.io.tables.table import Table
from conicdesign.io.tables.unit_table import unit_ids
from conicdesign.linalg import Array


def matrix_of(grid: Grid) -> tuple[Array, pd.Index | None, pd.Index | None, list[str]]:
    """The weights, the ids of the rows and of the columns if there are any, and notes."""
    grid = layout.skip_titles(_with_blank_corner(grid))
    header = grid.named or (_has_header(grid) if grid.source.header is None else grid.source.header)
    table = Table(grid, header)
    labelled = _has_row_labels(table)
    weights = table.weights(table.body[:, int(labelled) :])
    rows = unit_ids(table, table.names[0]) if labelled else None
    columns = _column_ids(table, int(labelled)) if header else None
    if rows is not None and columns is not None:
        return weights, rows, columns, []
    if weights.shape[0] == weights.shape[1] and (labelled or header):
        ids = columns if rows is None else rows
        return weights, ids, ids, ["One side of the square matrix has ids, which serve for both."]
    sides = " and ".join(side for side, has in (("rows", labelled), ("columns", header)) if not has)
    return weights, rows, columns, [f"The matrix's {sides} have no ids, and count from 0."]


def _with_blank_corner(grid: Grid) -> Grid:
    """Line up column labels that start above the row labels, one field too early."""
    top = grid.cells[0]
    if len(grid) < 3 or top[-1] != "" or set(top[:-1]) != set(grid.cells[1:, 0]):
        return grid
    cells, widths = grid.cells.copy(), grid.widths.copy()
    cells[0], widths[0] = np.roll(top, 1), len(top)
    return replace(grid, cells=cells, widths=widths)


def _has_header(grid: Grid) -> bool:
    top, side = grid.cells[0], grid.cells[1:, 0]
    corner = top[0]
    if corner == "" or layout.is_column_name(corner) or not all(map(is_value, top[1:])):
        return True
    mirrored = len(side) > 1 and _same_ids(top[1:], side)
    if not is_value(corner) and (mirrored or (len(side) and all(map(is_value, side)))):
        return True
    if (mirrored and len(side) > 2) or _look_like_ids(top[1:], grid.cells[1:, 1:]):
        raise InputError(
            f"{grid.place(0)}: {grid.show(0)} could be the ids of the columns or the first row of "
            f"weights. {layout.HEADER_REMEDY}"
        )
    return False


def _has_row_labels(table: Table) -> bool:
    corner, side = table.names[0], table.body[:, 0]
    if len(table.names) == 1:
        return False
    if table.header and (corner in table.unnamed or layout.is_column_name(corner)):
        return True
    if not all(map(is_value, side)) or (table.header and _same_ids(table.names[1:], side)):
        return True
    if len(side) == len(table.names) or not _look_like_ids(side, table.body[:, 1:]):
        return False
    if not table.header and table.source.header is False:
        return False
    warn(
        f"{table.source}: the first column was read as the ids of the rows, not as weights. To be "
        "sure, give the file a header that starts with 'unit', or pass header=False (--no-header) "
        "if it has no ids at all."
    )
    return True


def _same_ids(first: Array | list[str], second: Array) -> bool:
    return len(first) == len(second) == len(set(first)) and set(first) == set(second)


def _look_like_ids(cells: Array, weights: Array) -> bool:
    """Whether the cells are distinct whole numbers, and the largest is above every weight."""
    if len(cells) < 2 or len(set(cells)) < len(cells) or not all(map(is_whole, cells)):
        return False
    whole = [float(cell) for cell in pd.unique(weights.ravel()) if is_whole(cell)]
    return weights.size > 0 and max(map(float, cells)) > max([1.0, *whole])


def _column_ids(table: Table, start: int) -> pd.Index:
    names = table.names[start:]
    if blank := [name for name in names if name in table.unnamed]:
        raise InputError(
            f"{table.grid.place(0)}: column {table.names.index(blank[0]) + 1} of the matrix has no "
            "id. Fill it in, or pass header=False (--no-header) if this row holds weights."
        )
    return pd.Index(names)
