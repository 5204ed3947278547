"""The dual with constraints, and at p = ∞, by a barrier method.

With M = Λ^(−1/2)·A'A·Λ^(−1/2), it minimises over λ and μ

    tr(Mᵖ)/p + Σλ + μ'b − τ·log det Λ − τ·Σ log μ

for a falling τ. The gradient is b − <B, C> at C = Λ^(−1/2)·(Mᵖ + τI)·Λ^(−1/2), so a minimiser
gives a feasible C. At p = ∞ the first term is the barrier −τ·log det(I − M).
"""

import logging
import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from conicdesign import memory
from conicdesign.certificates.bounds import Multipliers
from conicdesign.linalg import Array, exponent, psd_solver
from conicdesign.problem.limits import Limits, compact_rows
from conicdesign.problem.program import Block
from conicdesign.relaxation.routes.base import Proposal, Request, Route
from conicdesign.relaxation.routes.feasibility import FEASIBILITY, restore

logger = logging.getLogger(__name__)

MAX_ROWS = 2_500
"""The most rows that this route takes, since each step factors a matrix of that order."""

_MAX_STEPS = 400


def takes(block: Block) -> bool:
    """Whether the block's constraints are linear, and few enough."""
    return not block.nonlinear and len(block.limits or ()) <= MAX_ROWS


class _Barrier(Route):
    def accepts(self, request: Request) -> bool:
        return request.matters and not request.shared and takes(request.blocks[0])

    def propose(self, requests: Sequence[Request]) -> list[Proposal]:
        return [self._solve(request) for request in requests]

    def _solve(self, request: Request) -> Proposal:
        (block,), (stack,), start = request.blocks, request.stacks, request.start or request.guess
        FEASIBILITY.propose([request])
        multipliers, factor = solve_newton(
            stack[0], block.limits, start.multipliers[0].diagonal, *request.settings[:3]
        )
        return Proposal([restore(block, factor)], [multipliers])


BARRIER = _Barrier()


class _Point(NamedTuple):
    """Multipliers y, with Λ⁻¹ = PP' for P = ``axes`` and M diagonal in the same basis."""

    y: Array
    axes: Array
    values: Array
    log_det: float


class _Dual:
    """The barrier function, with a non-negative multiplier for each side of an inequality."""

    def __init__(self, factor: Array, limits: Limits, p: float) -> None:
        size, equal = limits.size, limits.lower == limits.upper
        upper = np.flatnonzero(np.isfinite(limits.upper))
        lower = np.flatnonzero(np.isfinite(limits.lower) & ~equal)
        sides = sparse.eye_array(len(limits), format="csr")
        self.sides = sparse.vstack([sides[upper], -sides[lower]], format="csr")
        self.flat = sparse.csr_array(self.sides @ limits.flat)
        self.bounds = np.concatenate([np.ones(size), limits.upper[upper], -limits.lower[lower]])
        self.signed = np.concatenate([np.zeros(size, bool), ~equal[upper], ~equal[lower]])
        self.limits, self.size, self.p = limits, size, p
        self.factor = factor @ limits.face if limits.null.size else factor
        self.order = self.factor.shape[1] + int(self.signed.sum())
        self.matrices = list(compact_rows(self.flat))

    def multipliers(self, y: Array) -> Multipliers:
        return Multipliers(y[: self.size], self.sides.T @ y[self.size :])

    def at(self, y: Array) -> _Point | None:
        """The point, or None if it is outside the barrier's domain."""
        if (y[self.signed] <= 0).any():
            return None
        multipliers = self.multipliers(y)
        try:
            root = np.linalg.cholesky(
                self.limits.restrict(self.limits.combine(multipliers.diagonal, multipliers.rows))
            )
        except np.linalg.LinAlgError:
            return None
        scaled = scipy.linalg.solve_triangular(root, self.factor.T, lower=True)
        values, vectors = np.linalg.eigh(scaled @ scaled.T)
        if values[-1] >= (1 if math.isinf(self.p) else 1e50 ** (1 / self.p)):
            return None
        axes = scipy.linalg.solve_triangular(root, vectors, lower=True, trans="T")
        axes = self.limits.face @ axes if self.limits.null.size else axes
        return _Point(y, axes, np.maximum(values, 0), 2 * np.log(np.diag(root)).sum())

    def value(self, point: _Point, tau: float) -> float:
        m = point.values
        first = -tau * np.log1p(-m).sum() if math.isinf(self.p) else np.sum(m**self.p) / self.p
        return (
            first
            + self.bounds @ point.y
            - tau * (point.log_det + np.log(point.y[self.signed]).sum())
        )

    def primal(self, point: _Point, tau: float) -> Array:
        """F with C = FF'."""
        m = point.values
        return point.axes * np.sqrt(tau / (1 - m) if math.isinf(self.p) else m**self.p + tau)

    def row_values(self, matrix: Array) -> Array:
        return np.concatenate([np.diag(matrix), self.flat @ matrix.ravel()])

    def newton_step(self, point: _Point, tau: float, previous: float) -> tuple[Array, Array]:
        """The gradient at ``tau``, and the step by the Hessian at the ``previous`` τ.

        Keeping the old Hessian for one step follows the tangent of the central path.
        """
        primal, held = self.primal(point, tau), self.primal(point, previous)
        inverse_y = np.divide(1, point.y, out=np.zeros_like(point.y), where=self.signed)
        gradient = self.bounds - self.row_values(primal @ primal.T) - tau * inverse_y
        correlation = held @ held.T
        if math.isinf(self.p):
            hessian = self._kronecker(correlation, correlation) / previous
        else:
            # The exact kernel (xᵖ⁺¹ − yᵖ⁺¹)/(x − y) is replaced by xᵖ + yᵖ + (p−1)·(xy)^(p/2). They
            # agree at p = 1, at p = 2 and where x = y, and this one needs no fourth-order tensor.
            inverse = point.axes @ point.axes.T
            half = point.axes * point.values ** (self.p / 4)
            middle = half @ half.T
            hessian = self._kronecker(inverse, 2 * correlation - previous * inverse)
            hessian += (self.p - 1) * self._kronecker(middle, middle)
        hessian[np.diag_indices_from(hessian)] += previous * inverse_y**2
        return gradient, -psd_solver(hessian)(gradient)

    def _kronecker(self, left: Array, right: Array) -> Array:
        """The matrix of <Bᵢ, left·Bⱼ·right> over all rows, those of the diagonal first."""
        result = np.empty((len(self.bounds), len(self.bounds)))
        result[: self.size, : self.size] = left * right
        for j, (units, matrix) in enumerate(self.matrices, self.size):
            result[j] = result[:, j] = self.row_values(left[:, units] @ matrix @ right[units])
        return result


def solve_newton(
    factor: Array, limits: Limits | None, diagonal: Array, p: float, tol: float, deadline: float
) -> tuple[Multipliers, Array]:
    """Multipliers with a gap under ``tol``, and a factor of a nearly feasible C.

    ``diagonal`` is the λ to start from, scaled so that it sums to its bound.
    """
    size = factor.shape[1]
    memory.require(
        14.0 * (size + 2 * len(limits or ())) ** 2,
        f"The dual of a block of {size:,} units, with constraints or at p = ∞,",
        "Split it with blocks= (--blocks), or choose p = 1 or 2 without constraints.",
    )
    # Rescale A so that the starting λ averages 1. A quarter more keeps M's powers tame.
    level = diagonal.mean()
    dual = _Dual(
        factor / level ** (0.5 / exponent(p)), Limits.none(size) if limits is None else limits, p
    )
    start = np.where(dual.signed, 0.01 / max(1, dual.signed.sum()) ** 0.5, 0.0)
    start[:size] = (diagonal / level + 0.01) * 1.25 ** (1 if math.isinf(p) else 1 / p)
    while (point := dual.at(start)) is None:
        start[:size] *= 2

    tau = previous = (0.1 if math.isinf(p) else 0.01) * size / dual.order
    decrement = math.inf
    for _ in range(_MAX_STEPS):
        gradient, step = dual.newton_step(point, tau, previous)
        before, decrement = decrement, -float(gradient @ step)
        settled, previous = tau == previous, tau
        final = 0.3 * max(tol, 1e-12) * (dual.bounds @ point.y) / dual.order
        last = tau <= 1.5 * final
        if time.time() > deadline or (last and settled and np.abs(gradient).max() <= 1e-10):
            break
        logger.debug("Newton: tau %.1e, decrement %.1e", tau, decrement)
        moved = _line_search(dual, point, step, tau, decrement)
        # This near the central path every step gains, until only rounding noise is left.
        converged = decrement <= 1e-13 * tau or before <= decrement <= 0.01 * tau
        if last and settled and (moved is None or converged):
            break
        point = moved or point
        if not last and (moved is None or decrement <= max(1.0, 0.01 * dual.order) * tau):
            tau = max(tau / 10, final)
    return dual.multipliers(point.y), dual.primal(point, previous)


def _line_search(
    dual: _Dual, point: _Point, step: Array, tau: float, decrement: float
) -> _Point | None:
    value = dual.value(point, tau)
    noise = 1e-14 * np.abs(dual.bounds) @ np.abs(point.y)
    for length in 0.5 ** np.arange(30):
        trial = dual.at(point.y + length * step)
        if trial is not None and dual.value(trial, tau) <= value - 0.1 * length * decrement + noise:
            return trial
    return None
