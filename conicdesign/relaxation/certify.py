"""A certificate for anyone's covariance."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from conicdesign import memory
from conicdesign.certificates.certificate import Certificate
from conicdesign.constraints.budget import Budget, sets_share
from conicdesign.constraints.scope import Scope
from conicdesign.covariance import Covariance, DenseBlock
from conicdesign.criterion.objective import Cell, criterion
from conicdesign.errors import InputError, listing, warn
from conicdesign.exposure.exposure import as_square
from conicdesign.linalg import Array, exponent, psd_factor, unit_rows
from conicdesign.problem.model import JOINED_ORDER
from conicdesign.problem.problem import Problem, check_problem
from conicdesign.problem.program import ask
from conicdesign.relaxation.solve import solve
from conicdesign.tolerances import AUDITED, FEASIBLE, NEGLIGIBLE


def certify(problem: Problem, covariance: Any) -> Certificate:
    """Prove how close to optimal a covariance matrix Σ is.

    The lower bound is Σ's own objective, after clipping rounding noise. A Σ that is not feasible
    achieves nothing: it gets a lower bound of 0, a gap of 1, and a warning that says why. Under a
    :class:`SoftBudget` the upper bound is for the q that Σ's diagonal implies.

    Parameters
    ----------
    covariance
        A DataFrame over the intervention units, or an array if they are unlabelled.
    """
    check_problem(problem)
    sigma, size = _canonical(problem, covariance), len(problem.intervention_units)
    q = _implied_q(problem, sigma) if problem.q is None else problem.q
    # The bound is tightest when it comes from the unsplit problem.
    changes: dict[str, Any] = {"blocks": "exact" if size <= JOINED_ORDER else "auto"}
    if problem._share.cost:
        changes["constraints"] = [Budget(q), *(c for c in problem.constraints if not sets_share(c))]
    reference = solve(problem.replace(**changes)).certificate

    breaches = dict(_breaches(problem, sigma, q))
    violation = float(max(0.0, *breaches.values()))
    if violation > AUDITED:
        faults = "; ".join(
            f"{fault} (by {by:.2g})" for fault, by in breaches.items() if by > AUDITED
        )
        warn(f"The covariance is not feasible, so its certified lower bound is 0: {faults}.")
        return replace(reference, lower_bound=0.0, violation=violation)

    loadings = problem._model.piece(np.arange(size)).factors @ unit_rows(psd_factor(sigma))
    lower = (q * (1 - q)) ** exponent(problem.p) * criterion([Cell.closed(loadings)], problem.p)
    return replace(reference, lower_bound=min(lower, reference.upper_bound), violation=violation)


def _breaches(problem: Problem, sigma: Array, q: float) -> Iterator[tuple[str, float]]:
    """Each way to be infeasible, and by how much Σ is so on the scale of correlations."""
    variance, units = q * (1 - q), np.arange(len(sigma))
    yield f"its diagonal is not q(1−q) = {variance:g}", np.abs(np.diag(sigma) / variance - 1).max()
    yield "it is not positive semidefinite", -np.linalg.eigvalsh(sigma)[0] / variance

    scope = Scope._of(problem._units, q, np.zeros_like(units))
    moments = Covariance(units, np.full(len(units), q), [DenseBlock(units, sigma)])
    nonlinear = dict(ask(problem._constraints, "_convex", scope))
    for label, rows in ask(problem._constraints, "_rows", scope):
        values = rows.values(moments)
        excess = np.maximum(values - rows.upper, rows.lower - values) / (rows.norms * variance)
        convex = nonlinear[label]
        rest = convex.violation(sigma[np.ix_(convex.units, convex.units)]) if convex else 0.0
        yield f"it breaks {label!r}", excess.max(initial=rest)


def _canonical(problem: Problem, covariance: Any) -> Array:
    units, what = problem._units, "The covariance"
    memory.require(
        8.0 * len(units) ** 2,
        f"Certifying {len(units):,} units",
        "Use solve, which certifies its own.",
    )
    sigma = as_square(covariance, units, what)
    skew = np.abs(sigma - sigma.T) > FEASIBLE * np.abs(sigma).max()
    if skew.any():
        where = units.canonical_ids[skew.any(axis=1)]
        raise InputError(f"{what} is not symmetric in the rows of {listing(where)}.")
    return (sigma + sigma.T) / 2


def _implied_q(problem: Problem, sigma: Array) -> float:
    """The allowed q that is nearest to Σ's own."""
    variance = float(np.clip(np.diag(sigma).mean(), NEGLIGIBLE, 0.25))
    return min(0.5 - math.sqrt(0.25 - variance), problem._share.q)
