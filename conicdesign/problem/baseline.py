"""Each unit's error variance from a baseline survey, by empirical Bayes.

Variances are taken to be inverse gamma around a log-linear function of the predictors. How far
they spread around it follows from the moments of the log mean squares (Smyth 2004).
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import digamma, polygamma

from conicdesign.errors import InputError
from conicdesign.exposure.covariates import Covariates
from conicdesign.exposure.suspects import check_numbers
from conicdesign.exposure.units import finite_numbers
from conicdesign.linalg import Array, residualize
from conicdesign.tolerances import NEGLIGIBLE, TIE

if TYPE_CHECKING:
    from conicdesign.problem.problem import Problem

_PRIOR_ROUNDS = np.geomspace(4, 1e4, 400)
"""What the fit can be worth against a unit's own rounds. The least keeps one round from ruling."""

_SMALLEST = 1e-3
"""The share of the fit at which a mean square is held, so that a zero has a logarithm."""


def shrunk_variances(problem: "Problem", baseline: Any, predictors: Any) -> Array:
    """For each outcome unit. One without a baseline gets the fit."""
    units = problem._outcomes
    sums, rounds = _squares(
        problem, pd.DataFrame(units.align(baseline, "The baseline", partial=True))
    )
    table = pd.DataFrame(index=units.canonical_ids)
    if predictors is not None:
        table = pd.DataFrame(units.align(predictors, "The table of predictors"))
        table = table.rename(columns={0: "that predicts the noise"})
    basis, seen = Covariates.of(table).basis(True).toarray(), rounds > 0
    if not sums.any() or seen.sum() < 5 * basis.shape[1]:
        raise InputError(
            f"The baseline varies for {np.count_nonzero(sums):,} units, too few to fit "
            f"{basis.shape[1]:,} terms for their noise. Give more units, or fewer predictors."
        )
    squares, counts = sums[seen] / rounds[seen], rounds[seen]
    fit = _log_linear(squares, counts, basis, seen)
    logs = (
        np.log(np.maximum(squares / fit[seen], _SMALLEST))
        - digamma(counts / 2)
        + np.log(counts / 2)
    )
    spread = logs.var(ddof=basis.shape[1]) - polygamma(1, counts / 2).mean()
    prior = _PRIOR_ROUNDS[np.abs(polygamma(1, _PRIOR_ROUNDS / 2) - spread).argmin()]
    return ((prior - 2) * fit + sums) / (prior - 2 + rounds)


def _squares(problem: "Problem", table: pd.DataFrame) -> tuple[Array, Array]:
    """Each unit's sum of squared residuals, corrected for leverage, and their number."""
    sums, rounds = np.zeros((2, len(table)))
    for name, column in table.items():
        (rows,) = np.nonzero(column.notna())
        what = f"The baseline {name!r}"
        if not len(rows):
            raise InputError(f"{what} is blank for every unit. Leave it out.")
        check_numbers(values := finite_numbers(column.iloc[rows], what), what)
        basis = problem._split_covariates[rows].basis(True)
        free, squares = 1 - basis.multiply(basis).sum(axis=1), residualize(basis, values) ** 2
        squares *= squares > NEGLIGIBLE**2 * (values @ values)
        if not squares.any():
            raise InputError(
                f"{what} is constant, or among the covariates, so it shows no noise. Learn the "
                "noise from another round, or control for this one only when you estimate."
            )
        sums[rows] += squares / np.where(free > TIE, free, np.inf)
        rounds[rows] += free > TIE
    return sums, rounds


def _log_linear(squares: Array, counts: Array, basis: Array, seen: Array) -> Array:
    """A gamma regression with a log link, by Fisher scoring. It is held within the fitted range."""
    root, level = np.sqrt(counts), np.log(np.average(squares, weights=counts))
    inverse, logs = np.linalg.pinv(root[:, None] * basis[seen]), np.full(len(basis), level)
    squares = np.maximum(squares, _SMALLEST**2 * np.exp(level))
    for _ in range(200):
        step = basis @ (inverse @ (root * (squares / np.exp(logs[seen]) - 1)))
        logs += step / max(np.abs(step).max(), 1) / 2
        if np.abs(step).max() < TIE:
            break
    return np.exp(logs.clip(logs[seen].min(), logs[seen].max()))
