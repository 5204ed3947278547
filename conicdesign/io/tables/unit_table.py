"""A table with one row per unit: which column is the id, and what type the others have."""

import logging

import numpy as np
import pandas as pd

from conicdesign.errors import InputError, listing, warn
from conicdesign.io.tables import cells
from conicdesign.io.tables.layout import ID_NAMES
from conicdesign.io.tables.table import Table
from conicdesign.linalg import Array

logger = logging.getLogger(__name__)

_ID_OPTION = "id_column= (--id-column)"
_EXACT_BELOW = 2.0**53


def default_id_column(table: Table) -> str:
    """The column called unit or id, or else the first if its values are distinct."""
    if name := table.called(*ID_NAMES):
        return name
    first = table.names[0]
    if len(table.names) == 1:
        return first
    distinct = [name for name in table.names if _could_be_ids(table.text(name))]
    if first not in distinct:
        others = f"These have distinct values: {listing(distinct)}." if distinct else ""
        raise InputError(
            f"{table.source} has no column called unit or id, and its first column, {first!r}, "
            f"has repeated or blank values. Name the id column with {_ID_OPTION}. "
            f"{others or 'No column has distinct values, so look for repeated rows.'}"
        )
    message = f"{table.source}: the ids are taken from the first column, {first!r}."
    if table.header and first in table.unnamed and _counts_rows(table.text(first)):
        warn(f"{message} It has no name and looks like row numbers. Choose with {_ID_OPTION}.")
    else:
        logger.info(message)
    return first


def _could_be_ids(texts: Array) -> bool:
    return all(texts) and len(set(texts)) == len(texts)


def _counts_rows(texts: Array) -> bool:
    return any(all(t == str(n) for n, t in enumerate(texts, start)) for start in (0, 1))


def unit_ids(table: Table, name: str) -> pd.Index:
    """The ids in a column, which must all be present and distinct."""
    ids = table.ids(name)
    index = pd.Index(ids, name="unit")
    if (blank := ids == "").any():
        raise InputError(
            f"{table.place(blank.argmax())}, has no id in column {name!r} ({blank.sum():,} such "
            "rows in all). Fill it in or remove the row."
        )
    if (again := index.duplicated()).any():
        repeated = index[again].unique()
        raise InputError(
            f"{table.place(again.argmax())}, repeats an id in column {name!r}. {len(repeated):,} "
            f"ids occur more than once: {listing(repeated)}. Give each unit one row, or name "
            f"another column with {_ID_OPTION}."
        )
    if ids[-1].lower() in ("total", "totals", "grand total"):
        warn(f"{table.place(len(ids) - 1)}: {ids[-1]!r} was read as a unit. Remove a row of sums.")
    return index


def label_column(table: Table, name: str) -> Array:
    """A column as undamaged text, in which only a blank is missing."""
    labels = table.labels(name)
    texts = table.ids(name) if labels is None else labels
    if doubtful := [cell for cell in pd.unique(texts) if cell and cell.lower() in cells.MISSING]:
        warn(
            f"{table.source}: {listing(doubtful)} in column {name!r} was read as a label like any "
            "other. If it stands for a missing label, leave the cell blank."
        )
    return np.where(texts == "", np.nan, texts)


def value_column(table: Table, name: str) -> Array:
    """A column as numbers if every cell is one or is missing, and else as text."""
    texts, labels = table.text(name), table.labels(name)
    if labels is not None and _recodes_truth(texts, labels):
        texts = labels
    values = table.numbers(texts)
    if values is None:
        return _with_missing(texts)
    if (np.abs(values) >= _EXACT_BELOW).any() and any(map(_is_long_integer, texts)):
        return _with_missing(texts)
    whole = all(cells.is_whole(cell) or cell.lower() in cells.TRUTH for cell in pd.unique(texts))
    return values.astype(np.int64) if whole else values


def _recodes_truth(codes: Array, labels: Array) -> bool:
    """Whether the labels say yes and no, for codes such as 1 and 2."""
    words = {label.lower() for label in labels if label}
    return words <= cells.TRUTH.keys() and not set(codes) <= {"0", "1", ""}


def _is_long_integer(cell: str) -> bool:
    return cells.is_whole(cell) and abs(float(cell)) >= _EXACT_BELOW


def _with_missing(texts: Array) -> Array:
    return np.where([cell.lower() in cells.MISSING for cell in texts], np.nan, texts)
