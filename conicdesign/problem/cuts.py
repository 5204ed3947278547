"""Inequalities that every 0/1 design meets: facets of the Boolean quadric polytope (Padberg 1989).

Each is a row (kind, i, j, k) of integers, and holds whatever the shocks i, j and k are:

    kind 0    gᵢgⱼ + gᵢgₖ − gⱼgₖ ≤ gᵢ
    kind 1    gᵢ + gⱼ + gₖ − gᵢgⱼ − gᵢgₖ − gⱼgₖ ≤ 1
    kind 2    gᵢgⱼ ≥ 0
    kind 3    (1 − gᵢ)(1 − gⱼ) ≥ 0
"""

import numpy as np

from conicdesign.constraints.rows import Rows
from conicdesign.linalg import Array

NO_CUTS = np.zeros((0, 4), int)

_SIGNS = np.array([[1, 1, -1], [-1, -1, -1], [-1, 0, 0], [-1, 0, 0]], float)
"""For each kind, the weights of Σᵢⱼ, Σᵢₖ and Σⱼₖ."""

LIMITS = np.array([[0, 1, -1], [1, -3, 3], [0, 0, 1], [1, -2, 1]], float)
"""And the limit on their sum, as the coefficients of 1, q and q²."""


def cut_rows(cuts: Array, q: float, size: int) -> Rows:
    """The cuts as limits on Σ."""
    kind, i, j, k = cuts.T
    owner, upper = np.tile(np.arange(len(cuts)), 3), LIMITS[kind] @ [1, q, q**2]
    terms = owner, np.concatenate([i, i, j]), np.concatenate([j, k, k]), _SIGNS[kind].T.ravel()
    return Rows.of_terms(np.full(len(cuts), -np.inf), upper, size, terms)


def broken_cuts(correlation: Array, q: float, least: float, most: int) -> Array:
    """The ``most`` that C breaks furthest, by over ``least``, with at most two for each pair."""
    size, limits = len(correlation), LIMITS @ [1, q, q**2] / (q * (1 - q))
    C, found, excesses = correlation.astype(np.float32), [NO_CUTS], [np.zeros(0)]
    for j in range(size - 1):
        later, shared = np.arange(j + 1, size), C[j] + C[j + 1 :]
        apex, third = shared.argmax(axis=1), shared.argmin(axis=1)
        own = np.full(len(later), j)
        for kind, shocks in enumerate(((apex, own, later), (third, own, later))):
            value = _SIGNS[kind, 0] * shared[later - j - 1, shocks[0]] - C[j, later]
            found.append(np.column_stack([0 * own + kind, *shocks]))
            excesses.append(value - limits[kind])
        found.append(np.column_stack([0 * own + 2 + (q > 0.5), own, later, later]))
        excesses.append(-C[j, later] - limits[2:].min())
    cuts, excess = np.vstack(found), np.concatenate(excesses)
    cuts[cuts[:, 0] == 1, 1:] = np.sort(cuts[cuts[:, 0] == 1, 1:], axis=1)
    order = np.argsort(-excess, kind="stable")[: np.sum(excess > least)]
    return cuts[order[np.sort(np.unique(cuts[order], axis=0, return_index=True)[1])[:most]]]
