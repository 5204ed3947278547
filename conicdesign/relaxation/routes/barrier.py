"""The dual with constraints, and at p = ∞, by a primal-dual barrier method.

It follows Z·S = τ·I towards τ = 0, and finds c together with the multipliers. Blocks meet only in
c, so each is eliminated from the Newton system by itself.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from conicdesign import memory, progress
from conicdesign.linalg import Array, cholesky, exponent, psd_factor
from conicdesign.problem.block import Block
from conicdesign.relaxation.routes.base import Infeasible, Proposal, Request, Route
from conicdesign.relaxation.routes.feasibility import restore
from conicdesign.relaxation.routes.newton import Dual, Point
from conicdesign.tolerances import AUDITED, FEASIBLE, NEGLIGIBLE, ROUNDING, TIE

logger = logging.getLogger(__name__)

MAX_ROWS = 2_500
"""The most rows that this route takes, since each step factors a matrix of that order."""

_MAX_STEPS = 150

_WARM = 0.002
"""The relative gap at which the iterates are kept for the next solve of a curve."""

_FEW_ROWS, _NEAR = 550, 0.04
"""Past this many rows, those with more room than this are left out until they are broken."""

_LENGTHS = np.append(0.8 ** np.arange(6), 0.25 * 0.5 ** np.arange(25))
"""The shares of a step that are tried."""

_FALL = 0.08
"""τ falls to this share of the gap after a whole step, and less far after a short one."""

_LAG = 0.01
"""Nor does it fall below this share of the residual, or the steps would jam at the boundary."""

_INSIDE = 0.97
"""A step goes at most this share of the way to a boundary."""


def takes(block: Block) -> bool:
    """Whether the block's constraints are linear, and few enough."""
    return not block.nonlinear and len(block.limits or ()) <= MAX_ROWS


class _Barrier(Route):
    def accepts(self, request: Request) -> bool:
        """Not where most of the work would go into blocks that the simplex dual solves at once."""
        work = np.array([(len(block.shocks) + 100.0) ** 3 for block in request.blocks])
        hard = [math.isinf(request.settings.p) or block.constrained for block in request.blocks]
        worthwhile = len(work) == 1 or work.sum() <= 10 * work @ hard
        return request.matters and worthwhile and all(map(takes, request.blocks))

    def propose(self, requests: Sequence[Request]) -> list[Proposal]:
        return [_screened(request) for request in requests]


BARRIER = _Barrier()


class _System(NamedTuple):
    """A block's Newton equations, solved for y.

    Columns are for the function's gradient, the barrier's, and the Hessian's column for each of c.
    ``reduced`` is the same for c once y is eliminated.
    """

    gradients: Array
    solved: Array
    reduced: Array
    residual: float
    imbalance: Array


@dataclass(frozen=True, eq=False)
class _Iterate:
    """A block's point, with the multipliers Z of its S and s of the signs of its y."""

    point: Point
    z: Array
    s: Array

    @property
    def gap(self) -> float:
        return float(np.vdot(self.z, self.point.slack) + self.s @ self.point.y)

    def system(self) -> _System:
        point, dual = self.point, self.point.dual
        slope, mixed, own = point.in_c(self.z)
        push, pull = (
            np.tensordot(point.moves, m, 2) if len(point.moves) else 0 * slope
            for m in (point.inverse, self.z)
        )
        gradient = dual.bounds - dual.values(point.smooth)
        barrier = -dual.values(point.inverse) - point.reciprocal
        gradients = np.column_stack([gradient, barrier, mixed])
        solved = dual.solve(point.hessian(self.z), self.s * point.reciprocal, gradients)
        residual = np.abs(gradient - dual.values(self.z) - self.s).max()
        reduced = np.column_stack([slope, -push, own]) - mixed.T @ solved
        return _System(gradients, solved, reduced, residual, slope - pull)

    def advanced(self, change: Array, dy: Array, tau: float) -> tuple[Self, float]:
        """With Z and s moved to meet S + ``change`` and y + dy, and the share of the step taken."""
        point = self.point
        half = self.z @ change @ point.inverse
        dz = tau * point.inverse - self.z - (half + half.T) / 2
        ds = (tau - self.s * dy) * point.reciprocal - self.s
        length = _room(self.z + point.dual.pad, dz, self.s, ds)
        return replace(self, z=self.z + length * dz, s=self.s + length * ds), length

    def factor(self) -> Array:
        correlation = self.point.smooth + self.z
        root = cholesky(correlation + self.point.dual.pad)
        return psd_factor(correlation) if root is None else root


def _room(matrix: Array, change: Array, vector: Array, step: Array) -> float:
    """How much of a step keeps the matrix definite and the vector's signs, with a margin."""
    falling = step < 0
    most = min(1.0, _INSIDE * np.min(vector[falling] / -step[falling], initial=math.inf))
    inside = (t for t in most * _LENGTHS if cholesky(matrix + t / _INSIDE * change) is not None)
    return next(inside, 0.0)


def _screened(request: Request) -> Proposal:
    """Of many rows most are slack. Take those near the guess, then those near each solution."""
    found, near = request.guess, _NEAR
    taken = [np.full(len(b.rows), len(b.rows) <= _FEW_ROWS) for b in request.blocks]
    while True:
        for own, block, factor in zip(taken, request.blocks, found.factors, strict=True):
            own |= block.rows.room(factor @ factor.T) < near
        blocks = [b.with_rows(own) for b, own in zip(request.blocks, taken, strict=True)]
        found, near = _solve(replace(request, blocks=blocks)), 2 * _NEAR
        each = zip(request.blocks, found.factors, taken, strict=True)
        broken = any(b.rows.excess(f @ f.T)[~own].any() for b, f, own in each)
        if request.settings.expired or not broken:
            break
    multipliers = [m.spread(own) for m, own in zip(found.multipliers, taken, strict=True)]
    factors = [*map(restore, request.blocks, found.factors)]
    return replace(found, factors=factors, multipliers=multipliers)


def _solve(request: Request) -> Proposal:
    settings = request.settings
    iterates, c = _begin(request)
    order = sum(iterate.point.dual.order for iterate in iterates)
    length, residuals, saved = 0.5, [], False
    for _ in progress.steps(iter(range(_MAX_STEPS)), "barrier method"):
        budget = sum(float(it.point.dual.bounds @ it.point.y) for it in iterates)
        if any(_refutes(it.point) for it in iterates):
            raise Infeasible
        systems, gap = [it.system() for it in iterates], sum(it.gap for it in iterates)
        imbalance = np.abs(np.sum([s.imbalance for s in systems], axis=0)).max(initial=0) / budget
        residual = max(imbalance / 10, *(system.residual for system in systems))
        logger.debug("barrier: gap %.1e, residual %.1e, step %.2g", gap / budget, residual, length)
        if not saved and gap < _WARM * budget and residual < 1:
            request.remember("barrier", ([(it.point.y, it.z, it.s) for it in iterates], c))
            saved = True
        wanted = 0.2 * max(settings.tol, NEGLIGIBLE) * budget
        if gap <= 2 * wanted:
            residuals.append(residual)
            # This near the end every step gains, until only rounding noise is left.
            before = residuals[: -3 if residual < AUDITED else -20]
            if residual <= FEASIBLE / 20 or residual > 0.5 * min(before, default=math.inf):
                break
        if settings.expired:
            break
        tau = (
            max(max(_FALL, (1 - length) ** 2) * gap, min(gap, _LAG * residual * budget), wanted)
            / order
        )
        if (moved := _step(iterates, systems, c, tau)) is None:
            break
        iterates, c, length = moved
    return Proposal(
        [restore(b, it.factor()) for b, it in zip(request.blocks, iterates, strict=True)],
        [it.point.dual.multipliers(it.point.y) for it in iterates],
        c * _parity(request)[1:],
    )


def _refutes(point: Point) -> bool:
    """Λ ⪰ 0, and yet the limits demand <Λ, C> < 0."""
    return bool(point.dual.bounds @ point.y < -TIE * np.abs(point.dual.bounds) @ np.abs(point.y))


def _step(
    iterates: Sequence[_Iterate], systems: Sequence[_System], c: Array, tau: float
) -> tuple[list[_Iterate], Array, float] | None:
    """The next iterates and c, and the share of the step that they took. None if none gains."""
    reduced, mix = np.sum([system.reduced for system in systems], axis=0), np.array([1, tau])
    # A Hessian that is only near the true one can leave a curvature in c of the wrong sign.
    curvatures, axes = np.linalg.eigh(reduced[:, 2:])
    dc = -axes @ (axes.T @ reduced[:, :2] @ mix / (np.abs(curvatures) + NEGLIGIBLE))
    dys = [-system.solved @ np.append(mix, dc) for system in systems]
    decrement = -dc @ reduced[:, :2] @ mix + sum(
        (system.gradients[:, :2] @ mix) @ (system.solved[:, :2] @ mix) for system in systems
    )
    points, moved, most, least = [it.point for it in iterates], [], 1.0, 1.0
    for it, point, dy in zip(iterates, points, dys, strict=True):
        change = point.dual.matrix(dy) + np.tensordot(dc[: len(point.moves)], point.moves, 1)
        most = min(most, _room(point.slack, change, point.y, dy * point.dual.signed))
        advanced, length = it.advanced(change, dy, tau)
        moved.append(advanced)
        least = min(least, length)

    merit = sum(point.merit(tau) for point in points)
    noise = ROUNDING * sum(np.abs(point.dual.bounds) @ np.abs(point.y) for point in points)
    for length in most * 0.5 ** np.arange(20):
        trials = [
            p.dual.at(p.y + length * dy, c + length * dc) for p, dy in zip(points, dys, strict=True)
        ]
        if (
            sum(t.merit(tau) if t else math.inf for t in trials)
            <= merit - 0.01 * length * decrement + noise
        ):
            return (
                [replace(it, point=t) for it, t in zip(moved, trials, strict=True) if t],
                c + length * dc,
                min(length, least),
            )
    return None


def _parity(request: Request) -> Array:
    """The multiple of each exposure that is as large as W."""
    norms = np.linalg.norm([np.linalg.norm(s, axis=(1, 2)) for s in request.stacks], axis=0)
    return norms[0] / np.where(norms > 0, norms, 1.0)


def _begin(request: Request) -> tuple[list[_Iterate], Array]:
    """Set out from the simplex dual's λ, with A rescaled so that λ averages 1."""
    start, p, parity = request.start or request.guess, request.settings.p, _parity(request)
    orders = np.array([len(b.shocks) + 2.0 * len(b.limits or ()) for b in request.blocks])
    memory.require(
        8 * orders @ orders + 12 * orders.max() ** 2,
        f"The dual of a block of {max(len(b.shocks) for b in request.blocks):,} units, with "
        "constraints or at p = ∞,",
        "Split it with blocks= (--blocks), or choose p = 1 or 2 without constraints.",
    )
    level = np.concatenate([m.diagonal for m in start.multipliers]).mean() or 1.0
    scale, c = parity[:, None, None] / level ** (0.5 / exponent(p)), start.c / parity[1:]
    iterates = []
    for block, stack, m in zip(request.blocks, request.stacks, start.multipliers, strict=True):
        dual = Dual(block.rows, scale * stack, p)
        if dual.limits.normals.shape[1] == dual.size:
            raise Infeasible
        point, tau = dual.inside(m.diagonal / level + 0.1, c), 0.5 if math.isinf(p) else 0.1
        iterates.append(_Iterate(point, tau * point.inverse, tau * point.reciprocal))
    return _resumed(request, iterates) or (iterates, c)


def _resumed(request: Request, cold: Sequence[_Iterate]) -> tuple[list[_Iterate], Array] | None:
    """Where the last solve of a curve was while it still had room to turn."""
    states, c = request.recall("barrier") or ((), np.zeros(0))
    resumed = [
        _Iterate(point, z, s)
        for it, (y, z, s) in zip(cold, states, strict=False)
        if len(y) == len(it.point.y) and (point := it.point.dual.at(y, c))
    ]
    return (resumed, c) if len(resumed) == len(cold) else None
