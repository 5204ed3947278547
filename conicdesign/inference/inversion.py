"""A randomisation test at every null at once.

A null at a distance δ below the estimate leaves the errors r + δ·d. Each draw's score is then
linear in δ and its variance quadratic, so its rank changes only at the roots of a few quartics.
"""

import math
from typing import NamedTuple

import numpy as np

from conicdesign.linalg import Array
from conicdesign.tolerances import NEGLIGIBLE, TIE, TINY


class Statistics(NamedTuple):
    """The largest over effects of score²/variance, for some draws.

    The last axis of each array holds the coefficients of 1, δ, …. ``scores`` has shape (draws,
    effects, 2). ``variances`` has shape (draws, effects, candidates, 3), and the largest counts.
    """

    scores: Array
    variances: Array

    @classmethod
    def unscaled(cls, lines: Array) -> "Statistics":
        """The square of each row's a + b·δ."""
        return cls(lines[:, None], np.broadcast_to([1.0, 0.0, 0.0], (len(lines), 1, 1, 3)))

    def at(self, distances: Array | float) -> Array:
        """Their values, with a row per draw and a column per δ. Each draw may have its own δ."""
        delta = np.atleast_2d(distances)[:, None, :]
        scores = self.scores[..., :1] + self.scores[..., 1:] * delta
        constant, slope, curvature = np.moveaxis(self.variances, -1, 0)[..., None]
        variances = (constant + delta[:, None] * (slope + delta[:, None] * curvature)).max(axis=2)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(scores == 0, 0.0, scores**2 / np.abs(variances)).max(axis=1)


def extreme(draws: Statistics, observed: Statistics, distances: Array | float) -> Array:
    """Whether each draw is at least as far from the null as the observed assignment."""
    return draws.at(distances) >= observed.at(distances) * (1 - TIE) ** 2


def kept_distances(draws: Statistics, observed: Statistics, needed: int) -> tuple[float, float]:
    """The least and greatest δ at which ``needed`` draws are extreme, or NaN if there is none."""
    cuts = np.sort(_crossings(draws, observed), axis=1)
    far = 2 * np.abs(cuts).max(axis=1, keepdims=True) + _scale(draws)
    states = extreme(draws, observed, np.hstack([-far, (cuts[:, 1:] + cuts[:, :-1]) / 2, far]))
    changes = np.diff(states.astype(int), axis=1)
    places, which = np.unique(cuts[changes != 0], return_inverse=True)
    counts = states[:, 0].sum() + np.cumsum([0, *np.bincount(which, changes[changes != 0])])
    ends, kept = np.array([-math.inf, *places, math.inf]), counts >= needed
    found = [*ends[:-1][kept], *ends[1:][kept]]
    found += [0.0] * bool(extreme(draws, observed, 0.0).sum() >= needed)
    return min(found, default=math.nan), max(found, default=math.nan)


def _crossings(draws: Statistics, observed: Statistics) -> Array:
    """For each draw, values of δ among which are all those where it passes the observed one."""
    (squares, variances), (own_squares, own_variances) = map(_ratios, (draws, observed))
    scale = _scale(draws)
    quartics = _product(squares[:, :, None], own_variances[:, None])
    quartics -= _product(variances[:, :, None], own_squares[:, None]) * (1 - TIE) ** 2
    quartics *= scale ** np.arange(5)

    # The roots are found in 1/δ, where the leading coefficient is seldom zero.
    quartics /= np.abs(quartics).max(axis=-1, keepdims=True).clip(TINY)
    leading = np.where(np.abs(quartics[..., :1]) > 1e-14, quartics[..., :1], 1e-14)
    companions = np.zeros((*quartics.shape[:-1], 4, 4)) + np.eye(4, k=-1)
    companions[..., 0, :] = -quartics[..., 1:] / leading
    inverses = np.linalg.eigvals(companions).real.reshape(len(quartics), -1)
    return scale / np.where(np.abs(inverses) > NEGLIGIBLE, inverses, NEGLIGIBLE)


def _ratios(statistics: Statistics) -> tuple[Array, Array]:
    """The numerator and the denominator of each ratio that a draw's statistic can be."""
    scores, variances = np.nan_to_num(statistics.scores, posinf=0), statistics.variances
    squares = np.repeat(_product(scores, scores), variances.shape[2], axis=1)
    return squares, variances.reshape(squares.shape)


def _scale(draws: Statistics) -> float:
    """A δ at which both parts of the scores are of like size."""
    constant, slope = np.abs(np.nan_to_num(draws.scores[:, 0], posinf=0)).mean(axis=0)
    return float(constant / slope) if constant > 0 and slope > 0 else 1.0


def _product(first: Array, second: Array) -> Array:
    """That of polynomials along the last axis."""
    terms = first[..., :, None] * second[..., None, :]
    product = np.zeros((*terms.shape[:-2], first.shape[-1] + second.shape[-1] - 1))
    for power in range(first.shape[-1]):
        product[..., power : power + second.shape[-1]] += terms[..., power, :]
    return product
