"""Finding a feasible correlation matrix, or a proof that there is none."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from conicdesign.linalg import Array, psd_factor, unit_rows
from conicdesign.problem.block import Block
from conicdesign.problem.limits import Limits
from conicdesign.relaxation.routes.base import Infeasible, Proposal, Request, Route
from conicdesign.tolerances import FEASIBLE, ROUNDING


class _Feasibility(Route):
    """Any feasible matrices, near the start if that can be, under the start's bound."""

    def propose(self, requests: Sequence[Request]) -> list[Proposal]:
        return [
            replace(r.guess, factors=list(map(self._near, r.blocks, r.guess.factors)))
            for r in requests
        ]

    def _near(self, block: Block, factor: Array) -> Array:
        block = block.unpriced
        if block.admits(factor):
            return factor
        anchor = np.eye(len(factor)) if block.limits is None else feasible_point(block.limits)
        near = restore(block, psd_factor(0.95 * factor @ factor.T + 0.05 * np.eye(len(factor))))
        return near if anchor is None or block.admits(near) else anchor


FEASIBILITY = _Feasibility()


def restore(block: Block, factor: Array) -> Array:
    """A factor near ``factor`` that meets the block's rows, or comes as close as was found."""
    if (limits := block.limits) is None:
        return unit_rows(factor)
    factor = unit_rows(limits.project(factor))
    met = limits.violation(factor) <= FEASIBLE / 10
    return factor if met else unit_rows(_least_squares(limits, factor))


def feasible_point(limits: Limits) -> Array | None:
    """A feasible factor, or None if the question stays open. Raises :class:`Infeasible` on proof.

    Where the least squared violation is not zero, its residuals are Farkas multipliers: they
    give a Λ ⪰ 0 for which the limits demand <Λ, C> < 0.
    """
    if not limits.face.size:
        raise Infeasible
    factor = np.eye(limits.size)
    if limits.violation(factor) <= FEASIBLE / 10:
        return factor
    factor = _least_squares(limits, factor)
    if limits.violation(unit_rows(factor)) <= FEASIBLE:
        return unit_rows(factor)
    diagonal, rows = _residuals(limits, factor)
    lowest = np.linalg.eigvalsh(limits.restrict(limits.combine(diagonal, rows)))[0]
    if diagonal.sum() + limits.support(rows) < limits.size * lowest - ROUNDING / 10:
        raise Infeasible
    return None


def _residuals(limits: Limits, factor: Array) -> tuple[Array, Array]:
    correlation = factor @ factor.T
    return np.diag(correlation) - 1, limits.excess(correlation)


def _least_squares(limits: Limits, start: Array) -> Array:
    """Minimise the squared violations over F, which keeps C = FF' semidefinite for free."""
    from scipy.optimize import minimize

    def loss(flat: Array) -> tuple[float, Array]:
        factor = limits.project(flat.reshape(start.shape))
        diagonal, rows = _residuals(limits, factor)
        if max(np.abs(diagonal).max(), np.abs(rows).max(initial=0)) <= FEASIBLE / 100:
            return 0.0, np.zeros_like(flat)
        gradient = limits.project(limits.combine(diagonal, rows) @ factor)
        return (diagonal @ diagonal + rows @ rows) / 4, gradient.ravel()

    options = {"ftol": 0, "gtol": 0, "maxiter": 2000 if limits.size <= 100 else 300, "maxcor": 8}
    found = minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options=options)
    return limits.project(found.x.reshape(start.shape))
