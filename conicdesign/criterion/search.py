"""Minimising a convex function of c, the coefficients on the other exposures."""

from collections.abc import Callable
from functools import cache

import numpy as np

from conicdesign.linalg import Array, positive_part


def minimize_over_c(
    gradient: Callable[[Array], Array], gram: Array, precision: float = 1e-15
) -> Array:
    """The c at which the gradient of a convex function of W − Σⱼ cⱼ·Uⱼ vanishes.

    BFGS with line searches on the slope alone, which stay accurate at the near-kinks of p = 1
    where function values are not. ``gram``, the inner products of (W, U₁, …), sets the scale.
    """
    values, vectors = positive_part(gram[1:, 1:] / np.outer(*2 * [_norms(gram)]), 1e-14)
    to_c = np.sqrt(gram[0, 0]) * vectors / np.sqrt(values) / _norms(gram)[:, None]

    @cache
    def slope(*point: float) -> Array:
        return to_c.T @ gradient(to_c @ point)

    point, inverse = np.zeros(len(values)), np.eye(len(values))
    for step in range(0 if not len(values) else 1 if len(values) == 1 else 30 * len(values)):
        here = slope(*point)
        direction = -inverse @ here
        if not here @ direction < 0:
            break
        if step == 0:
            direction /= np.linalg.norm(direction)
        move = direction * _line_search(
            lambda t, x=point, d=direction: slope(*(x + t * d)) @ d,  # type: ignore[misc]
            precision / np.linalg.norm(direction),
        )
        point = point + move
        change = slope(*point) - here
        if np.linalg.norm(move) <= 100 * precision or move @ change <= 0:
            break
        if step == 0:
            inverse *= (move @ change) / (change @ change)
        shear = np.eye(len(values)) - np.outer(move, change) / (move @ change)
        inverse = shear @ inverse @ shear.T + np.outer(move, move) / (move @ change)
    return to_c @ point


def _norms(gram: Array) -> Array:
    norms = np.sqrt(np.diag(gram)[1:])
    return np.where(norms > 0, norms, 1.0)


def _line_search(slope: Callable[[float], float], precision: float) -> float:
    """The root of an increasing function that is negative at 0. A kink near 0 is tried first."""
    from scipy.optimize import brentq

    low = 0.0
    for high in (1e-6, *4.0 ** np.arange(20)):
        if slope(high) >= 0:
            return brentq(slope, low, high, xtol=min(precision, 1e-3), rtol=1e-14, disp=False)
        low = high
    return low
