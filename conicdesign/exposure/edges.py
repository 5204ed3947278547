"""From a table of edges to a sparse matrix, with an account of what was done to them."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from conicdesign.errors import InputError, listing
from conicdesign.exposure.units import Units, as_index, finite_numbers, text_keys
from conicdesign.linalg import Array, Sparse


def edge_columns(
    table: pd.DataFrame,
    outcome: Hashable | None,
    intervention: Hashable | None,
    weight: Hashable | None,
) -> tuple[pd.Index, pd.Index, Array]:
    """The outcome id, the intervention id and the weight of each edge."""
    if weight is None and "weight" in table.columns:
        weight = "weight"
    named = [name for name in (outcome, intervention, weight) if name is not None]
    if absent := [name for name in named if name not in table.columns]:
        raise InputError(
            f"The edge table has no column {listing(absent)}. Its columns are "
            f"{listing(table.columns)}."
        )
    rest = [name for name in table.columns if name not in named]
    if len(rest) < (outcome is None) + (intervention is None):
        raise InputError(
            "The edge table needs two id columns, the outcome unit and the intervention unit. "
            f"Its columns are {listing(table.columns)}."
        )
    first, second = (rest.pop(0) if name is None else name for name in (outcome, intervention))
    weights = (
        np.ones(len(table))
        if weight is None
        else finite_numbers(table[weight], f"The edge table's weight column {weight!r}")
    )
    return (
        as_index(table[first], f"The edge table's column {first!r}"),
        as_index(table[second], f"The edge table's column {second!r}"),
        weights,
    )


def listed_or_seen(listed: Iterable[Any] | None, seen: pd.Index, kind: str) -> Units:
    """The listed units, or else those seen in the edges, in canonical order."""
    if listed is not None:
        return Units(listed, kind)
    distinct = seen.unique()
    units = Units(distinct[~text_keys(distinct).duplicated()], kind)
    return Units(units.canonical_ids, kind)


def add_up(rows: Array, columns: Array, weights: Array, shape: tuple[int, int]) -> Sparse:
    """The matrix of summed weights, in an order that does not depend on the table's."""
    order = np.lexsort((weights, columns, rows))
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
            "have. Scale the weights yourself and leave normalize off."
        )
    totals = matrix.sum(axis=1)
    return sparse.csr_array(matrix.multiply(1 / np.where(totals == 0, 1, totals)[:, None]))
