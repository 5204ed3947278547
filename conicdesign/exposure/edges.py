"""From a table of edges to a sparse matrix, with an account of what was done to them."""

import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from conicdesign.errors import InputError, listing, warn
from conicdesign.exposure import suspects
from conicdesign.exposure.units import (
    INTERVENTION,
    OUTCOME,
    Units,
    as_index,
    finite_numbers,
    text_keys,
)
from conicdesign.linalg import Array, Sparse, components, indicator

WIDE_WEIGHTS = (
    "With several columns of ids, every edge weighs 1. For weights, give each edge a row."
)
_TIE_NAMES = re.compile(
    r"(?i)(?:is_?|has_?)?(?:tie|link|edge|friend|connect|know|adjacen)\w*|value|x|w|y"
)


def edge_columns(
    table: pd.DataFrame,
    outcome: Hashable | None,
    intervention: Hashable | list[Hashable] | None,
    weight: Hashable | None,
) -> tuple[pd.Index, pd.Index, Array, pd.Index]:
    """Each edge's outcome id, intervention id and weight, and the outcome id of each row."""
    wide = isinstance(intervention, list)
    ends = intervention if isinstance(intervention, list) else [intervention]
    if wide and weight not in (None, False):
        raise InputError(WIDE_WEIGHTS)
    if weight is None and "weight" in table.columns and not wide:
        weight = "weight"
    named = [name for name in (outcome, *ends, weight) if name is not None and name is not False]
    if absent := [name for name in named if name not in table.columns]:
        raise InputError(
            f"The edge table has no column {listing(absent)}. Its columns are "
            f"{listing(table.columns)}."
        )
    rest = [name for name in table.columns if name not in named]
    if not ends or len(rest) < (outcome is None) + (intervention is None):
        raise InputError(
            "The edge table needs two id columns, the outcome unit and the intervention unit. "
            f"Its columns are {listing(table.columns)}."
        )
    first, *ends = (rest.pop(0) if name is None else name for name in (outcome, *ends))
    naming = as_index(table[first], f"The edge table's column {first!r}")
    if wide:
        cells = table[ends].convert_dtypes().astype(object).to_numpy(na_value=None)
        rows, columns = np.nonzero(pd.notna(cells) & (cells != ""))
        return (
            naming[rows],
            pd.Index(cells[rows, columns], dtype=object),
            np.ones(len(rows)),
            naming,
        )
    named_ids = as_index(table[ends[0]], f"The edge table's column {ends[0]!r}")
    _check_unused(table[rest], naming, named_ids, str(ends[0]), weighted=weight is not None)
    if weight is None or weight is False:
        return naming, named_ids, np.ones(len(table)), naming
    what = f"The edge table's weight column {weight!r}"
    weights = finite_numbers(table[weight], what)
    suspects.check_numbers(weights, what)
    return naming, named_ids, weights, naming


def siblings(name: str, others: Iterable[str]) -> list[str]:
    """The columns that are named like this one but for a number, as friend2 is like friend1."""
    stem = re.sub(r"\d+", "", name).strip("_. ").casefold()
    return [
        o
        for o in others
        if stem and o != name and re.sub(r"\d+", "", o).strip("_. ").casefold() == stem
    ]


def marks_ties(name: str, values: Array, first: Array, second: Array, *, alone: bool) -> bool:
    """Whether a column of 0 and 1 may say which of the listed pairs are linked.

    It may if its name says so, if it is ``alone`` beside the ids, or if nearly all pairs are
    listed.
    """
    if not np.isin(values[~np.isnan(values)], (0, 1)).all() or not (values == 0).any():
        return False
    if alone or _TIE_NAMES.fullmatch(name):
        return True
    ends = np.sort(pd.factorize(np.concatenate([first, second]))[0].reshape(2, -1), axis=0)
    pairs = np.unique(ends[:, ends[0] != ends[1]], axis=1)
    links = indicator(pairs[0], ends.max() + 1) + indicator(pairs[1], ends.max() + 1)
    sizes = np.bincount(components(links))
    return bool(sizes.max() > 3 and pairs.shape[1] >= 0.4 * sizes @ (sizes - 1))


def _check_unused(
    rest: pd.DataFrame, naming: pd.Index, named: pd.Index, column: str, *, weighted: bool
) -> None:
    if more := siblings(column, map(str, rest.columns)):
        warn(
            f"The edges lead to {column!r} alone, and {listing(more)} are not used. If they hold "
            "ids too, give intervention= a list of the columns."
        )
    for name, values in () if weighted else rest.select_dtypes(["number", "bool"]).items():
        ends, alone = (naming.to_numpy(object), named.to_numpy(object)), rest.shape[1] == 1
        if marks_ties(str(name), values.to_numpy(float, na_value=np.nan), *ends, alone=alone):
            warn(
                f"Every row counts as an edge, even where {name!r} is 0. If that column says "
                f"which pairs are linked, pass weight={name!r}, and else weight=False."
            )


def check_ids(naming: pd.Index, named: pd.Index) -> None:
    """Warn of codes that would become units."""
    codes, distinct = pd.factorize(naming.append(named))
    same, keys = pd.factorize(text_keys(distinct).to_numpy())
    counts = (
        np.bincount(side, minlength=len(keys)) for side in np.split(same[codes], [len(naming)])
    )
    if found := suspects.codes_for_nobody(keys, *counts):
        warn(
            f"The edges name {listing(found)}, which counts as a unit like any other. If it "
            "stands for nobody, remove those edges. If it is real, list the units."
        )


def sides(
    rows: Iterable[Any] | None,
    columns: Iterable[Any] | None,
    naming: pd.Index,
    named: pd.Index,
    *,
    same: bool,
) -> tuple[Units, Units]:
    """The units of each side: the listed ones, or else those that are seen there.

    If they are the ``same``, a side that is not listed has the other's, or all that are seen.
    """
    if not same:
        return _listed_or_seen(rows, naming, OUTCOME), _listed_or_seen(columns, named, INTERVENTION)
    first = _listed_or_seen(columns if rows is None else rows, naming.append(named), OUTCOME)
    return first, Units(first.ids if rows is None or columns is None else columns, INTERVENTION)


def _listed_or_seen(listed: Iterable[Any] | None, seen: pd.Index, kind: str) -> Units:
    """The listed units, or else those seen in the edges, in canonical order."""
    if listed is not None:
        return Units(listed, kind)
    if seen.inferred_type != "string":
        seen = seen.unique()
    return Units.in_order(seen[~text_keys(seen).duplicated()], kind)


def add_up(rows: Array, columns: Array, weights: Array, shape: tuple[int, int]) -> Sparse:
    """The matrix of summed weights, in an order that does not depend on the table's."""
    equal = (weights == weights[:1]).all()
    order = slice(None) if equal else np.lexsort((weights, rows * shape[1] + columns))
    return sparse.coo_array((weights[order], (rows[order], columns[order])), shape=shape).tocsr()


def mirror(matrix: Sparse, units: Units) -> tuple[Sparse, int]:
    """Make every edge run both ways, and count the pairs that were listed both ways already."""
    both_ways = (matrix != 0).multiply(matrix.T != 0)
    clashes = sparse.triu((matrix - matrix.T).multiply(both_ways) != 0, format="coo")
    if clashes.nnz:
        ids = units.canonical_ids
        pairs = list(zip(ids[clashes.row].tolist(), ids[clashes.col].tolist(), strict=True))
        raise InputError(
            f"The network is undirected, but {len(pairs):,} pairs have a different weight in each "
            f"direction: {listing(pairs)}. List each pair once, or treat the edges as directed."
        )
    mirrored = matrix + (matrix.T - matrix.T.multiply(both_ways))
    return sparse.csr_array(mirrored), sparse.triu(both_ways, 1).nnz


def shares(matrix: Sparse, units: Units) -> Sparse:
    """Divide each row by its sum, so that exposure is a share and not a count."""
    if (matrix.data < 0).any():
        negative = units.canonical_ids[np.unique((matrix < 0).nonzero()[0])]
        raise InputError(
            f"Shares are not defined for negative weights, which {listing(negative)} "
            "have. Scale the weights yourself and leave out normalize=True (--normalize)."
        )
    totals = matrix.sum(axis=1)
    return sparse.csr_array(matrix.multiply(1 / np.where(totals == 0, 1, totals)[:, None]))
