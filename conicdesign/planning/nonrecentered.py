"""Estimators that are not recentered. They are here for comparison, and are not the advice.

Such an estimator is biased, and its best design treats unusually many units. With W·1 among the
covariates it gains nothing at all. The theory is the recentered one, with E[gg'] in place of Σ.
"""

from typing import Any

import numpy as np
import pandas as pd

from conicdesign import memory
from conicdesign.covariance import Covariance, DenseBlock
from conicdesign.criterion.objective import worst_case_variance
from conicdesign.designs.design import Design, check_design
from conicdesign.designs.standard import exchangeable, randomized_count
from conicdesign.errors import InputError
from conicdesign.inference.instruments import CellInstruments
from conicdesign.inference.observed import read_assignment
from conicdesign.linalg import exponent, indicator
from conicdesign.problem.problem import Problem, check_problem


def nonrecentered_mse(design: Design) -> float:
    """The worst-case mean squared error, at σ = 1, of the best IV that need not be recentered.

    This is a comparison, not the advice: that estimator is biased.

    Examples
    --------
    >>> design = cd.bernoulli(cd.Problem(np.eye(8), intercept=False))
    >>> round(cd.nonrecentered_mse(design), 3)
    0.297
    """
    objective = _instruments(design).objective
    return worst_case_variance(objective, len(design.problem.outcome_units), design.problem._p)


def nonrecentered_instrument(design: Design, g: Any) -> pd.DataFrame:
    """Its instrument z = (E[xx']†)^(1/(p+1))·x, as a comparison and not the advice.

    Examples
    --------
    >>> design = cd.bernoulli(cd.Problem(np.eye(8), intercept=False))
    >>> len(cd.nonrecentered_instrument(design, design.draw(seed=1)))
    8
    """
    assignment = read_assignment(design, g).astype(float)
    z = _instruments(design).apply(assignment)
    return design.problem._outcomes.table(z[..., 0].T, design.problem._model.names)


def nonrecentered_design(problem: Problem) -> Design:
    """The design with the least such error for W = I, as a comparison and not the advice.

    It is complete randomisation with the mean count m that maximises

        (v/N)ᵃ + (N−1)·((N·m − v)/(N·(N−1)))ᵃ,   where v is the mean squared count.

    Examples
    --------
    >>> design = cd.nonrecentered_design(cd.Problem(np.eye(8), intercept=False))
    >>> round(float(design.probabilities.mean()), 2)
    0.75
    """
    from scipy.optimize import minimize_scalar

    check_problem(problem)
    problem._refuse_arms("The non-recentered design")
    model, size = problem._model, len(problem.intervention_units)
    square = model.shape == (size, size) and size > 1
    plain = len(model.names) == 1 and not model.basis.shape[1] and np.isfinite(model.p)
    if not (square and plain) or (model.exposures[0] != indicator(np.arange(size))).nnz:
        raise InputError(
            "The closed form is for W = I and a finite p, with intercept=False and neither "
            "covariates nor other exposures."
        )

    def loss(m: Any) -> Any:
        v, a = np.floor(m) ** 2 + (2 * np.floor(m) + 1) * (m % 1), exponent(model.p)
        return -((v / size) ** a + (size - 1) * (np.abs(size * m - v) / size / (size - 1)) ** a)

    whole = int(np.argmin(loss(np.arange(size + 1.0))))
    sides = [(whole - 1, whole), (whole, min(whole + 1, size))]
    near = [minimize_scalar(loss, bounds=side, options={"xatol": 1e-10}).x for side in sides]
    best = min([whole, *near], key=loss)
    return exchangeable(problem, "non-recentered", [randomized_count(np.arange(size), best / size)])


def _instruments(design: Design) -> CellInstruments:
    check_design(design)
    design.problem._refuse_arms("The non-recentered estimator")
    if design.problem._errors or not design.problem._model.goal.plain:
        raise InputError(
            "The non-recentered estimator is for one effect at one p, with no known errors and no "
            "equal weights. Leave those out of the problem."
        )
    means = design._moments.means
    memory.require(
        10.0 * len(means) ** 2, f"E[gg'] for {len(means):,} units", "Compare on a smaller network."
    )
    units = np.arange(len(means))
    second = DenseBlock(units, design._moments.dense() + np.outer(means, means))
    return CellInstruments(
        design.problem._model, Covariance(units, 0 * means, [second]), 0 * units, True
    )
