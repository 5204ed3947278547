"""Sharing a limit on Var(v'g) among independent blocks, whose variances add up."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from conicdesign.constraints.rows import Rows
from conicdesign.linalg import Array, Sparse, indicator, labels_of
from conicdesign.problem.block import Block
from conicdesign.tolerances import TINY

_FLOORS = 0.9
"""The most of a limit that goes to the blocks' floors."""


def rations(vectors: Sparse, limits: Array, blocks: Sequence[Block]) -> tuple[Rows, Array]:
    """A row for each vector in each block that it reaches, and the vector that each is from.

    A block first gets what one unit's treatment can add, since no 0/1 design may get below that.
    The rest goes by the variance that random assignment would leave in it.
    """
    by_block = indicator(labels_of([block.shocks for block in blocks], vectors.shape[1])).T.tocsr()
    parts, origin = [], []
    for j, limit in enumerate(limits):
        v = vectors[[j]].toarray()[0]
        (reached,) = np.nonzero(by_block @ np.abs(v))
        floors, spreads = np.array(
            [_needs(v[blocks[b].shocks], blocks[b]) for b in reached.tolist()]
        ).T
        floors *= min(1.0, _FLOORS * limit / floors.sum())
        shares = floors + (limit - floors.sum()) * spreads / spreads.sum()
        own = sparse.csr_array(by_block[reached].multiply(v))
        own.eliminate_zeros()
        parts.append(Rows.of_vectors(own, -math.inf, shares))
        origin += [j] * len(reached)
    return Rows.stack(parts, vectors.shape[1]), np.array(origin, int)


def _needs(v: Array, block: Block) -> tuple[float, float]:
    middle = np.median(v)
    free = v if block.counts is None else v - v.mean()
    return max(np.abs(v - middle).max(), abs(middle)) ** 2 / 4, float(free @ free) + TINY
