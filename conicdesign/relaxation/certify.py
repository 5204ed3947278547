"""A certificate for anyone's covariance."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from conicdesign import memory
from conicdesign.constraints.budget import Budget, sets_share
from conicdesign.covariance import Covariance, DenseBlock
from conicdesign.errors import InputError, listing, warn
from conicdesign.exposure.exposure import as_sparse
from conicdesign.linalg import Array, exponent, psd_factor, unit_rows
from conicdesign.problem.model import JOINED_ORDER
from conicdesign.problem.problem import Problem, check_problem
from conicdesign.relaxation import prices
from conicdesign.relaxation.certificate import Certificate
from conicdesign.relaxation.criterion import Cell, criterion
from conicdesign.relaxation.solve import solve

_SLACK = 1e-6


def certify(problem: Problem, covariance: Any) -> Certificate:
    """Prove how close to optimal a covariance matrix Σ is.

    The lower bound is Σ's own objective, after clipping rounding noise. A Σ that is not feasible
    achieves nothing: it gets a lower bound of 0, a gap of 1, and a warning that says why.

    Parameters
    ----------
    covariance
        A DataFrame over the intervention units, or an array if they are unlabelled.
    """
    check_problem(problem)
    sigma, size = _canonical(problem, covariance), len(problem.intervention_units)
    if problem.q is None:
        problem = _at_implied_q(problem, sigma)
    # The bound is tightest when it comes from the unsplit problem.
    unsplit = problem.replace(blocks="exact" if size <= JOINED_ORDER else "auto")
    reference = solve(unsplit).certificate
    q = reference._proof.program.q
    correlation = sigma / (q * (1 - q))

    units = np.arange(size)
    moments = Covariance(units, np.full(size, q), [DenseBlock(units, sigma)])
    measured = prices.measure(problem._constraints, problem._units, q, moments)
    breaches = {
        f"its diagonal is not q(1−q) = {q * (1 - q):g}": np.abs(np.diag(correlation) - 1).max(),
        "it is not positive semidefinite": -np.linalg.eigvalsh(correlation)[0],
        **{f"it breaks {label!r}": -m.slack for label, m in measured.items() if not m.satisfied},
    }
    violation = float(max(0.0, *breaches.values()))
    if violation > _SLACK:
        faults = "; ".join(
            f"{fault} (by {by:.2g})" for fault, by in breaches.items() if by > _SLACK
        )
        warn(f"The covariance is not feasible, so its certified lower bound is 0: {faults}.")
        return replace(reference, lower_bound=0.0, violation=violation)

    loadings = problem._model.piece(units).factors @ unit_rows(psd_factor(correlation))
    lower = (q * (1 - q)) ** exponent(problem.p) * criterion([Cell.closed(loadings)], problem.p)
    return replace(reference, lower_bound=lower, violation=violation)


def _canonical(problem: Problem, covariance: Any) -> Array:
    units, what = problem._units, "The covariance"
    memory.require(
        8.0 * len(units) ** 2,
        f"Certifying {len(units):,} units",
        "Use solve, which certifies its own.",
    )
    values = as_sparse(covariance, what)
    if values.shape != (len(units), len(units)):
        raise InputError(
            f"{what} has shape {values.shape}, but there are {len(units):,} intervention units."
        )
    table = (
        covariance if isinstance(covariance, pd.DataFrame) else units.label(values.toarray(), what)
    )
    sigma = units.align(units.align(table, what).T, what).to_numpy(float).T
    skew = np.abs(sigma - sigma.T) > 1e-8 * np.abs(sigma).max()
    if skew.any():
        where = units.ids[units.order][skew.any(axis=1)]
        raise InputError(f"{what} is not symmetric in the rows of {listing(where)}.")
    return (sigma + sigma.T) / 2


def _at_implied_q(problem: Problem, sigma: Array) -> Problem:
    """Where q is free, fix it at the allowed value that is nearest to Σ's own."""
    variance = float(np.clip(np.diag(sigma).mean(), 1e-12, 0.25))
    q = min(0.5 - np.sqrt(0.25 - variance), problem._share.q)
    return problem.replace(
        constraints=[Budget(q), *(c for c in problem.constraints if not sets_share(c))]
    )
