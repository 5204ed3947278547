"""Rows on all shocks, as matrices on each block's own."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from conicdesign import memory
from conicdesign.constraints.rows import Rows
from conicdesign.linalg import Array, Sparse, indicator, members


def flat_rows(rows: Rows, labels: Array) -> Iterator[tuple[int, Array, Sparse]]:
    """For each block that has some: the rows that lie within it, and their flattened Bⱼ/‖Bⱼ‖.

    A row that spans blocks is in none. It is shared out, or about a pair and holds already.
    """
    groups, home = members(labels), np.zeros(len(rows), int)
    home[rows.vectors.nonzero()[0]] = labels[rows.vectors.nonzero()[1]]
    home[rows.owner] = labels[rows.first]
    home[rows.owner[labels[rows.first] != labels[rows.second]]] = -1
    home[np.diff((abs(rows.vectors) @ indicator(labels)).indptr) > 1] = -1
    terms = members(home[rows.owner], len(groups))
    for b, own in enumerate(members(home, len(groups))):
        if len(own):
            yield b, own, _flat(rows, groups[b], own, terms[b])


def _flat(rows: Rows, shocks: Array, own: Array, terms: Array) -> Sparse:
    size, vectors = len(shocks), rows.vectors[own]
    memory.require(
        12.0 * size**2 + 6 * np.sum(np.diff(vectors.indptr).astype(float) ** 2),
        f"Constraining a block of {size:,} units",
        "State the constraints on smaller groups of units, such as within each village.",
    )
    first, second = (np.searchsorted(shocks, side[terms]) for side in (rows.first, rows.second))
    owner, half = np.searchsorted(own, rows.owner[terms]), rows.weight[terms] / 2
    pieces = [(half, owner, first * size + second), (half, owner, second * size + first)]
    for j in np.flatnonzero(np.diff(vectors.indptr)):
        span = slice(vectors.indptr[j], vectors.indptr[j + 1])
        at, v = np.searchsorted(shocks, vectors.indices[span]), vectors.data[span]
        places = np.add.outer(at * size, at).ravel()
        pieces.append((np.outer(v, v).ravel(), np.full(len(places), j), places))
    data, down, across = map(np.concatenate, zip(*pieces, strict=True))
    return sparse.csr_array((data / rows.norms[own][down], (down, across)), (len(own), size * size))
