"""Minimising a convex function of c, the coefficients on the other exposures."""

from collections.abc import Callable
from functools import cache

import numpy as np

from conicdesign import progress
from conicdesign.linalg import Array, positive_part
from conicdesign.tolerances import EPSILON, TINY, VANISHING

_FLATTER = 0.2
"""A line search ends once the slope has fallen to this share of what it was."""

_NEAR = 1e-6
"""The share of the first step within which a kink at the start is looked for."""


def minimize_over_c(
    products: Callable[[Array], Array], gram: Array, precision: float, start: Array | None = None
) -> Array:
    """The c at which the instrument for A = W − Σⱼ cⱼ·Uⱼ is orthogonal to every Uⱼ.

    ``products`` gives that instrument's inner products with (W, U₁, …). The last ones are the
    function's gradient but for a factor, and the search ends once they are under ``precision``
    times that with A. ``gram``, the inner products of (W, U₁, …), sets the scale.

    It is BFGS with line searches on the slope alone, which stay accurate at the near-kinks of
    p = 1 where function values are not. The last call of ``products`` is at the c returned.
    """
    start = np.zeros(len(gram) - 1) if start is None else start
    norms = np.where(np.diag(gram)[1:] > 0, np.sqrt(np.diag(gram)[1:]), 1.0)
    values, vectors = positive_part(gram[1:, 1:] / np.outer(norms, norms), 10 * VANISHING)
    weights = np.append(1, -start)
    to_c = np.sqrt(max(weights @ gram @ weights, 0)) * vectors / np.sqrt(values) / norms[:, None]
    found, last = products(start), start
    size = abs(weights @ found) + TINY

    with progress.phase("Searching for c") as phase:

        @cache
        def slope(*point: float) -> Array:
            """Scaled so that the curvature is about 1."""
            nonlocal found, last
            if any(point):
                last = start + to_c @ point
                found, phase.done = products(last), phase.done + 1
            return -to_c.T @ found[1:] / size

        c = start + to_c @ _root(slope, len(values), precision)
    if not np.array_equal(c, last):
        products(c)
    return c


def _root(slope: Callable[..., Array], count: int, precision: float) -> Array:
    point, inverse = np.zeros(count), np.eye(count)
    for step in range(40 * count):
        here = slope(*point)
        direction = -inverse @ here
        if np.linalg.norm(here) <= precision or not here @ direction < 0:
            break
        move = direction * _line_search(slope, point, direction, first=step == 0)
        point = point + move
        change = slope(*point) - here
        if np.linalg.norm(move) <= 100 * VANISHING or move @ change <= 0:
            break
        if step == 0:
            inverse *= (move @ change) / (change @ change)
        shear = np.eye(count) - np.outer(move, change) / (move @ change)
        inverse = shear @ inverse @ shear.T + np.outer(move, move) / (move @ change)
    return point


def _line_search(slope: Callable[..., Array], point: Array, direction: Array, first: bool) -> float:
    """How far to go for the slope to be much flatter. The whole step is tried first."""
    from scipy.optimize import brentq

    initial = -slope(*point) @ direction

    def along(length: float) -> float:
        value = slope(*(point + length * direction)) @ direction / initial
        return value * (abs(value) > _FLATTER)

    low, high = 0.0, 1.0
    while along(high) < 0:
        if high * EPSILON > 1:
            return high
        low, high = high, 4 * high
    if first and low == 0 and along(high) > 1 and along(_NEAR) >= 0:
        high = _NEAR
    tol = VANISHING / max(float(np.linalg.norm(direction)), _NEAR)
    return brentq(along, low, high, xtol=tol, rtol=8 * EPSILON, disp=False)
