"""Finding 0/1 assignments that meet counts and score well. Each row of an array is one."""

import numpy as np

from conicdesign.constraints.rows import Counts
from conicdesign.linalg import Array, Shares
from conicdesign.tolerances import NEGLIGIBLE, SATISFIED, TIE

_NOISE, _BARRED = 1e-5, np.float32(1e30)
"""In single precision, a gain that is none and a loss that rules a move out."""

_PATIENCE = 4
"""A search ends after this many units in a row have failed to gain."""


def all_assignments(size: int) -> Array:
    """All 2^size of them."""
    return (np.arange(2**size)[:, None] >> np.arange(size)) % 2 == 1


def meets(g: Array, counts: Counts) -> Array:
    """Whether each assignment is within the counts."""
    return counts.excess(g @ counts.matrix.T) == 0


def round_to_counts(margins: Array, counts: Counts, q: Shares, numbers: Array) -> Array:
    """Treat where the margin is positive, then flip the closest calls until the counts hold.

    A count that may be rounded down or up first aims for one of the two, picked by ``numbers``
    so that its mean is right. Rows that could not be mended are left out.
    """
    g = margins > 0
    if not len(counts):
        return g
    whole = (
        ~(counts.matrix % 1).any(axis=1)
        & (counts.lower % 1 == 0)
        & (counts.upper <= counts.lower + 1)
    )
    aims = counts.lower + (numbers < np.sum(q * counts.matrix, axis=1) - counts.lower)
    aims = np.minimum(aims, counts.upper)
    order = np.argsort(np.abs(margins), axis=1)
    _sweep(
        g, order, counts.matrix, *(np.where(whole, aims, s) for s in (counts.lower, counts.upper))
    )
    for _ in range(3):
        _sweep(g, order, counts.matrix, *(side + 0 * aims for side in (counts.lower, counts.upper)))
    return g[meets(g, counts)]


def _sweep(g: Array, order: Array, matrix: Array, lower: Array, upper: Array) -> None:
    """Flip each unit in turn if that brings the totals nearer. Small strata come first."""
    priority = 1 / np.linalg.norm(matrix, axis=1)

    def distance(totals: Array, rows: Array) -> Array:
        return np.abs(totals - np.clip(totals, lower[rows], upper[rows])) @ priority

    totals, rows = g @ matrix.T, np.arange(len(g))
    left = distance(totals, rows)
    for units in order.T:
        rows = rows[left[rows] > TIE]
        if not len(rows):
            break
        moved = totals[rows] + (1 - 2.0 * g[rows, units[rows]])[:, None] * matrix.T[units[rows]]
        nearer = distance(moved, rows)
        better = nearer < left[rows] - NEGLIGIBLE
        chosen = rows[better]
        totals[chosen], left[chosen] = moved[better], nearer[better]
        g[chosen, units[chosen]] ^= True


def climb(g: Array, quadratic: Array, linear: Array, counts: Counts, steps: int) -> Array:
    """Raise g'Hg + h'g within the counts, by flips and swaps.

    Each step flips the most promising unit not yet tried, alone or with its best partner.
    """
    kinds, kind = np.unique(counts.matrix.T, axis=0, return_inverse=True)
    moves, kind = np.stack([kinds, -kinds]), kind.ravel()
    scale = np.abs(quadratic).max() or 1.0
    twice, own = (
        (2 * quadratic / scale).astype(np.float32),
        np.diag(quadratic / scale).astype(np.float32),
    )
    found, left, sign = g.copy(), np.arange(len(g)), 1 - 2 * g.astype(np.float32)
    slope, totals = g @ twice + (linear / scale).astype(np.float32), g @ counts.matrix.T
    tried, failures = np.zeros_like(sign), np.zeros(len(g), int)
    for _ in range(steps):
        rows, gain = np.arange(len(left)), sign * slope + own
        first = np.argmax(gain + tried, axis=1)
        tried[rows, first] = -np.inf
        turn = sign[rows, first, None]
        after, moved = totals + turn * counts.matrix.T[first], slope + turn * twice[first]
        further = sign * moved + own
        if len(counts):
            fits = counts.excess(after[:, None, None] + moves) == 0
            fits = fits if len(kinds) == 1 else fits.take(kind, axis=2)
            further -= _BARRED * ~((sign > 0) & fits[:, 0] | (sign < 0) & fits[:, 1])
        further[rows, first] = -_BARRED * (counts.excess(after) > 0)
        second = np.argmax(further, axis=1)
        better = gain[rows, first] + further[rows, second] > _NOISE
        swap = (better & (second != first))[:, None] * sign[rows, second, None]
        np.copyto(slope, moved + swap * twice[second], where=better[:, None])
        totals[better] = (after + swap * counts.matrix.T[second])[better]
        for at, units in ((better, first), (swap[:, 0] != 0, second)):
            sign[at, units[at]] *= -1
            found[left[at], units[at]] ^= True
        failures = np.where(better, 0, failures + 1)
        if not (going := failures < _PATIENCE).any():
            break
        if going.mean() < 0.8:
            left, sign, slope, totals = left[going], sign[going], slope[going], totals[going]
            tried, failures = tried[going], failures[going]
    return found


def best_of_all(quadratic: Array, linear: Array, counts: Counts, keep: int) -> tuple[float, Array]:
    """The maximum of g'Hg + h'g within the counts, and the ``keep`` best assignments.

    Every assignment is a left and a right half, so all values are one matrix product.
    """
    half = len(linear) // 2
    left, right = all_assignments(half), all_assignments(len(linear) - half)
    left, right = np.pad(left, ((0, 0), (0, right.shape[1]))), np.pad(right, ((0, 0), (half, 0)))
    own = [np.sum((side @ quadratic + linear) * side, axis=1) for side in (left, right)]
    values = np.add.outer(*own) + 2 * left @ quadratic @ right.T
    for row, lower, upper in zip(counts.matrix, counts.lower, counts.upper, strict=True):
        totals = np.add.outer(left @ row, right @ row)
        values[(totals < lower - SATISFIED) | (totals > upper + SATISFIED)] = -np.inf
    best = np.argpartition(-values.ravel(), min(keep, values.size - 1))[:keep]
    down, across = np.divmod(np.sort(best[np.isfinite(values.ravel()[best])]), len(right))
    return float(values.max()), left[down] | right[across]
