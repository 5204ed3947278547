"""The simplex-ℓ dual of the unconstrained problem (Proposition 3, Corollaries 1 and 2).

For any λ > 0 let X = AΛ⁻¹A' and C₀ = Λ⁻¹A'·X^(p−1)·AΛ⁻¹. The optimal λ, which is the paper's ℓ
up to scale, is the one that gives C₀ a constant diagonal.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from conicdesign.certificates.factors import own_loadings
from conicdesign.linalg import Array, exponent, positive_part, unit_rows

_MEMORY = 6
_MAX_STEPS = 400


def cosine_gap(weights: Array, diagonal: Array) -> float:
    """The relative gap between λ's bound and C₀ rescaled to a unit diagonal, to within a power.

    It is 1 − cos² of the angle between 1 and √diag(C₀) under the weights λ.
    """
    share, root = weights / weights.sum(), np.sqrt(diagonal)
    return float(share @ (root - share @ root) ** 2 / (share @ diagonal))


def fixed_point(
    moments_of: Callable[[Array], Array],
    norms: Array,
    p: float,
    tol: float,
    deadline: float,
    blur: float,
) -> Array:
    """Iterate λ ← λ·diag(C₀)^(1/(p+1)) until the gap is under ``tol``.

    ``moments_of`` gives diag(A'·X^(p−1)·A), which is λ²·diag(C₀), up to scale. The start
    λ = ‖aₖ‖^(2a) is the closed form at p = 1 and for symmetric A. Anderson's acceleration takes
    the steps, and is restarted whenever it makes the gap much worse.
    """
    norms = np.hypot(norms, own_loadings(norms**2, blur))
    point = 2 * exponent(p) * np.log(norms / norms.max())
    if p == 1 or len(norms) == 1:
        return np.exp(point)
    best, best_gap = point, np.inf
    points: list[Array] = []
    steps: list[Array] = []
    for _ in range(_MAX_STEPS):
        weights = np.exp(point)
        moments = moments_of(weights)
        diagonal = (moments + own_loadings(moments, blur) ** 2 if blur else moments) / weights**2
        gap = cosine_gap(weights, diagonal)
        if gap < best_gap:
            best, best_gap = point, gap
        if gap <= tol or time.time() > deadline:
            break
        if gap > 4 * best_gap and len(points) > 1:
            point, points, steps = points[-1] + steps[-1], [], []
            continue
        relative = np.maximum(diagonal * weights.sum() / (weights @ diagonal), 1e-30)
        points = [*points[-_MEMORY:], point]
        steps = [*steps[-_MEMORY:], np.log(relative) / (p + 1)]
        point = point + steps[-1]
        if len(points) > 1:
            moves, changes = np.diff(points, axis=0).T, np.diff(steps, axis=0).T
            root = np.sqrt(weights)
            mix = np.linalg.lstsq(root[:, None] * changes, root * steps[-1], rcond=1e-10)[0]
            point = point - np.clip((moves + changes) @ mix, -1, 1)
    return np.exp(best)


def solve_simplex(
    factor: Array, p: float, tol: float, deadline: float, blur: float = 0.0
) -> tuple[Array, Array]:
    """λ, and a factor F of the correlation matrix C = FF', for finite p.

    A shock that reaches nobody is left independent, with a negligible λ. Columns that are shorter
    than ``blur`` are partly so.
    """
    norms = np.linalg.norm(factor, axis=0)
    weights = np.full(len(norms), 1e-15)
    if not norms.any():
        return weights, np.eye(len(norms))
    live = (norms > 1e-13 * norms.max()) | (blur > 0)
    columns, blur = factor[:, live] / norms.max(), min(blur / np.sqrt(np.mean(norms**2)), 1e6)
    optimal = partial(fixed_point, norms=norms[live], p=p, tol=tol, deadline=deadline, blur=blur)
    if p == 1 or len(norms) == 1:
        weights[live], primal = optimal(lambda _: norms[live] ** 2), columns.T
    elif p == 2 and len(norms) <= 2 * len(factor):
        # The moments are one product with the entrywise square of A'A.
        gram = columns.T @ columns
        squares = gram**2
        weights[live] = optimal(lambda w: squares @ (1 / w))
        primal = gram / np.sqrt(weights[live])
    else:
        spectral = _Spectral(columns, p)
        weights[live] = optimal(spectral.moments)
        primal = spectral.factor(weights[live])
    if blur:
        own = own_loadings(np.sum(primal**2, axis=1), blur)
        primal = np.hstack([primal, own[:, None] * (np.arange(len(own))[:, None] == own.nonzero())])
    padded = np.zeros((len(norms), primal.shape[1]))
    padded[live] = primal
    return weights, unit_rows(padded)


class _Spectral:
    """A'·X^((p−1)/2), up to scale, from the eigenvalues of X. It remembers its last answer."""

    def __init__(self, columns: Array, p: float) -> None:
        tall = len(columns) > columns.shape[1]
        self._columns = np.asarray(np.linalg.qr(columns, mode="r")) if tall else columns
        self._p = p
        self._last = (np.zeros(0), np.zeros(0))

    def factor(self, weights: Array) -> Array:
        if not np.array_equal(weights, self._last[0]):
            scaled = self._columns / np.sqrt(weights)
            values, vectors = positive_part(scaled @ scaled.T)
            powers = (values / values[-1]) ** ((self._p - 1) / 2)
            self._last = weights, self._columns.T @ (vectors * powers)
        return self._last[1]

    def moments(self, weights: Array) -> Array:
        return np.sum(self.factor(weights) ** 2, axis=1)
