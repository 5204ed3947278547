"""Finding a feasible correlation matrix, or a proof that there is none."""

import numpy as np

from conicdesign.linalg import Array, psd_factor, unit_rows
from conicdesign.problem.limits import Limits

FEASIBLE = 1e-8
"""The largest breach of a scaled row that a solution may have."""


class Infeasible(Exception):
    """A block's constraints cannot all hold."""


def repair(correlation: Array) -> Array:
    """A factor of a solver's matrix, less its noise and with a unit diagonal."""
    return unit_rows(psd_factor((correlation + correlation.T) / 2, 1e-9))


def restore(limits: Limits, factor: Array) -> Array:
    """A feasible factor near ``factor``, or the nearest to feasible that was found."""
    factor = unit_rows(limits.project(factor))
    return (
        factor
        if limits.violation(factor) <= FEASIBLE / 10
        else unit_rows(_least_squares(limits, factor))
    )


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
    if diagonal.sum() + limits.support(rows) < limits.size * lowest - 1e-14:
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
