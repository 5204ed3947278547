"""The simplex-ℓ dual of the unconstrained problem (Proposition 3, Corollaries 1 and 2).

For any λ > 0 let X = AΛ⁻¹A' and C₀ = Λ⁻¹A'·X^(p−1)·AΛ⁻¹. The optimal λ, which is the paper's ℓ
up to scale, is the one that gives C₀ a constant diagonal.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from conicdesign import progress
from conicdesign.certificates.bounds import Multipliers
from conicdesign.certificates.factors import own_loadings
from conicdesign.linalg import Array, cholesky, exponent, positive_part, unit_rows
from conicdesign.problem.block import Block
from conicdesign.relaxation.routes.base import Proposal, Request, Route, Settings
from conicdesign.relaxation.routes.search import search_c
from conicdesign.tolerances import RANK, ROUNDING, TIE, VANISHING

_MEMORY = 6
_MAX_STEPS = 400

FINE = 1e-22
"""The gap to reach where that is cheap, since C is only as accurate as its square root."""

_ROUGH = 1e-3
"""The gap that is enough for a start."""


class _Simplex(Route):
    """The optimum without constraints, whose bound holds with them too. At p = ∞, a guess."""

    def propose(self, requests: Sequence[Request]) -> list[Proposal]:
        return [request.start or self._solve(request) for request in requests]

    def _solve(self, request: Request) -> Proposal:
        if len(request.blocks) > 1 and not request.shared:
            parts = self.propose([*map(request.part, range(len(request.blocks)))])
            return Proposal([f.factors[0] for f in parts], [f.multipliers[0] for f in parts])
        if math.isinf(request.settings.p):
            start = _solve(replace(request, settings=request.settings._replace(p=2)), _ROUGH)
            return start if request.shared else _as_max_cut(request, start)
        if request.constrained and not request.admits((start := _solve(request, _ROUGH)).factors):
            return start
        cheap = request.shared or min(request.stacks[0].shape[1:]) <= 400
        return _solve(request, FINE if cheap else request.settings.tol / 10)


SIMPLEX = _Simplex()


def _solve(request: Request, tol: float) -> Proposal:
    if request.shared:
        free = replace(request, blocks=[Block(block.shocks) for block in request.blocks])
        found = search_c(free, lambda parts: [_solve(part, tol) for part in parts], tol)
        diagonals = (m.diagonal for m in found.multipliers)
        return replace(
            found, multipliers=[*map(Multipliers.on_diagonal, request.blocks, diagonals)]
        )
    near = request.near.multipliers[0].diagonal if request.near else None
    weights, factor = solve_simplex(request.stacks[0][0], request.settings._replace(tol=tol), near)
    return Proposal([factor], [Multipliers.on_diagonal(request.blocks[0], weights)])


def _as_max_cut(request: Request, start: Proposal) -> Proposal:
    """The start with λ = diag(A'A·C), or its rounding to rank one where that is optimal."""
    (columns,), (factor,) = request.stacks[0], start.factors
    gram, signs = columns.T @ columns, np.where(factor @ factor[0] < 0, -1.0, 1.0)
    for _ in range(len(signs)):
        if np.array_equal(signs, signs := np.where(gram @ signs < 0, -1.0, 1.0)):
            break
    slack = np.diag(signs * (gram @ signs) + TIE * np.diag(gram).mean()) - gram
    if cholesky(slack) is not None:
        factor = np.where(columns.any(axis=0), signs, 0)[:, None]
    weights = np.abs(np.sum(gram @ factor * factor, axis=1)) + VANISHING * (gram.trace() or 1)
    return Proposal([unit_rows(factor)], [Multipliers.on_diagonal(request.blocks[0], weights)])


def cosine_gap(weights: Array, diagonal: Array) -> float:
    """The relative gap between λ's bound and C₀ rescaled to a unit diagonal, to within a power.

    It is 1 − cos² of the angle between 1 and √diag(C₀) under the weights λ.
    """
    share, root = weights / weights.sum(), np.sqrt(diagonal)
    return float(share @ (root - share @ root) ** 2 / (share @ diagonal))


def fixed_point(
    moments_of: Callable[[Array], Array],
    norms: Array,
    settings: Settings,
    near: Array | None = None,
) -> Array:
    """Iterate λ ← λ·diag(C₀)^(1/(p+1)) until the gap is under ``tol``.

    ``moments_of`` gives diag(A'·X^(p−1)·A), which is λ²·diag(C₀), up to scale. The start
    λ = ‖aₖ‖^(2a) is the closed form at p = 1 and for symmetric A, and gives way to a λ that is
    ``near``. Anderson's acceleration takes the steps, and is restarted when the gap grows much.
    """
    p, blur = settings.p, settings.blur
    norms = np.hypot(norms, own_loadings(norms**2, blur))
    point = 2 * exponent(p) * np.log(norms / norms.max())
    if p == 1 or len(norms) == 1:
        return np.exp(point)
    point = point if near is None or near.min() <= 0 else np.log(near / near.max())
    best, best_gap = point, np.inf
    points: list[Array] = []
    steps: list[Array] = []
    for _ in progress.steps(iter(range(_MAX_STEPS)), "simplex dual"):
        weights = np.exp(point)
        moments = moments_of(weights)
        diagonal = (moments + own_loadings(moments, blur) ** 2 if blur else moments) / weights**2
        gap = cosine_gap(weights, diagonal)
        if gap < best_gap:
            best, best_gap = point, gap
        if gap <= settings.tol or settings.expired:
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
            mix = np.linalg.lstsq(root[:, None] * changes, root * steps[-1], rcond=RANK)[0]
            point = point - np.clip((moves + changes) @ mix, -1, 1)
    return np.exp(best)


def solve_simplex(factor: Array, settings: Settings, near: Array | None) -> tuple[Array, Array]:
    """λ, and a factor F of the correlation matrix C = FF', for finite p.

    A shock that reaches nobody is left independent, with a negligible λ. Columns that are shorter
    than the blur are partly so.
    """
    norms, p, blur = np.linalg.norm(factor, axis=0), settings.p, settings.blur
    weights = np.full(len(norms), VANISHING)
    if not norms.any() or len(norms) == 1:
        return weights, np.eye(len(norms))
    live = (norms > ROUNDING * norms.max()) | (blur > 0)
    columns, blur = factor[:, live] / norms.max(), min(blur / np.sqrt(np.mean(norms**2)), 1e6)
    optimal = partial(
        fixed_point, norms=norms[live], settings=settings._replace(blur=blur), near=near
    )
    if p == 1:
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
