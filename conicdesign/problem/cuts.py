"""Inequalities that every 0/1 design meets: facets of the Boolean quadric polytope (Padberg 1989).

Each is a row (kind, i, j, k) of integers, and holds whatever the shocks i, j and k are:

    kind 0    gᵢgⱼ + gᵢgₖ − gⱼgₖ ≤ gᵢ
    kind 1    gᵢ + gⱼ + gₖ − gᵢgⱼ − gᵢgₖ − gⱼgₖ ≤ 1
    kind 2    gᵢgⱼ ≥ 0
    kind 3    (1 − gᵢ)(1 − gⱼ) ≥ 0
    kind 4    gᵢ(1 − gⱼ) ≥ 0
"""

import numpy as np

from conicdesign.constraints.rows import Rows
from conicdesign.linalg import Array

NO_CUTS = np.zeros((0, 4), int)

_SIGNS = np.array([[1, 1, -1], [-1, -1, -1], [-1, 0, 0], [-1, 0, 0], [1, 0, 0]], float)
"""For each kind, the weights of Σᵢⱼ, Σᵢₖ and Σⱼₖ."""

LIMITS = np.array([[0, 1, -1], [1, -3, 3], [0, 0, 1], [1, -2, 1], [0, 1, -1]], float)
"""And the limit on their sum at a common q, as the coefficients of 1, q and q²."""


def cut_rows(cuts: Array, q: Array) -> Rows:
    """The cuts as limits on Σ, for shocks with the means q."""
    (kind, i, j, k), size = cuts.T, len(q)
    owner, products = (
        np.tile(np.arange(len(cuts)), 3),
        np.array([q[i] * q[j], q[i] * q[k], q[j] * q[k]]),
    )
    upper = np.choose(kind, [q[i], 1 - q[i] - q[j] - q[k], 0, 1 - q[i] - q[j], q[i]])
    upper = upper - np.sum(_SIGNS[kind].T * products, axis=0)
    terms = owner, np.concatenate([i, i, j]), np.concatenate([j, k, k]), _SIGNS[kind].T.ravel()
    return Rows.of_terms(np.full(len(cuts), -np.inf), upper, size, terms)


def broken_cuts(correlation: Array, q: Array, least: float, most: int) -> Array:
    """The ``most`` that C breaks furthest, by over ``least``, with one of a kind for each pair."""
    size, sd, found, excesses = len(q), np.sqrt(q * (1 - q)), [NO_CUTS], [np.zeros(0)]
    both = (correlation * np.outer(sd, sd) + np.outer(q, q)).astype(np.float32)
    for j in range(size - 1):
        later = np.arange(j + 1, size)
        own, pair, shared = 0 * later + j, both[j, later], both[j] + both[j + 1 :] - both.diagonal()
        apex, third, rest = shared.argmax(axis=1), shared.argmin(axis=1), q[j] + q[later] - 1
        for kind, shocks, excess in (
            (0, (apex, own, later), shared[later - j - 1, apex] - pair),
            (1, (third, own, later), rest - shared[later - j - 1, third] - pair),
            (2, (own, later, later), -pair),
            (3, (own, later, later), rest - pair),
            (4, (own, later, later), pair - q[j]),
            (4, (later, own, own), pair - q[later]),
        ):
            found.append(np.column_stack([0 * own + kind, *shocks]))
            excesses.append(excess / np.mean(sd**2))
    cuts, excess = np.vstack(found), np.concatenate(excesses)
    cuts[cuts[:, 0] == 1, 1:] = np.sort(cuts[cuts[:, 0] == 1, 1:], axis=1)
    order = np.argsort(-excess, kind="stable")[: np.sum(excess > least)]
    return cuts[order[np.sort(np.unique(cuts[order], axis=0, return_index=True)[1])[:most]]]
