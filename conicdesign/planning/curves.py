"""What a larger budget, or a looser constraint, would buy."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from conicdesign.constraints.base import Constraint
from conicdesign.constraints.budget import Budget
from conicdesign.constraints.count import FixedCount
from conicdesign.constraints.share import sets_share
from conicdesign.constraints.spending import Spending
from conicdesign.errors import InfeasibleError, InputError, check_number
from conicdesign.planning.named import several
from conicdesign.problem.problem import Problem, check_problem
from conicdesign.relaxation.attempt import Means
from conicdesign.relaxation.routes.base import Settings
from conicdesign.relaxation.share import depends_on_q
from conicdesign.relaxation.solve import solve_by
from conicdesign.tolerances import AUDITED


def budget_curve(problem: Problem, q: float | Iterable[float] | None = None) -> pd.Series:
    """The relaxation's worst-case variance at each budget, by default from 0.05 to 0.5.

    The problem's own budget is set aside and its other constraints stay, as do probabilities of 0
    and 1. The variance is infinite where they cannot be met.

    Examples
    --------
    >>> problem = cd.Problem(cd.village_network(villages=1, size=12)[0], other={})
    >>> cd.budget_curve(problem, [0.2, 0.5]).round(2).to_dict()
    {0.2: 0.88, 0.5: 0.57}
    """
    check_problem(problem)
    problem._refuse_arms("A curve of budgets")
    budgets = [
        check_number("q", value, 0, 1)
        for value in (np.arange(1, 11) / 20 if q is None else several(q))
    ]
    free = problem.replace(
        constraints=[kept for c in problem.constraints for kept in _without_share(c)]
    )
    share = problem._share
    certain = np.atleast_1d(share.purse.high if share.purse else share.q) % 1 == 0
    if certain.any():
        return constraint_curve(
            free, lambda q: Budget(problem._units.series(np.where(certain, share.q, q))), budgets
        ).rename_axis("q")
    if depends_on_q(free._program(0.5)):
        return constraint_curve(free, Budget, budgets).rename_axis("q")
    variances = [0.25 / (value * (1 - value)) for value in budgets]
    return _curve(budgets, list(_variance(free, {}) * np.array(variances))).rename_axis("q")


def constraint_curve(
    problem: Problem, constraint: Callable[[float], Constraint], limits: Iterable[float]
) -> pd.Series:
    """The relaxation's worst-case variance with ``constraint(limit)`` added, for each limit.

    It is infinite where the constraints cannot be met. Each solve starts from the last.

    Examples
    --------
    >>> problem = cd.Problem(cd.village_network(villages=1, size=12)[0], other={})
    >>> cap = lambda limit: cd.CorrelationBounds(-limit, limit)
    >>> cd.constraint_curve(problem, cap, [0.1, 0.5]).round(2).to_dict()
    {0.1: 0.68, 0.5: 0.59}
    """
    check_problem(problem)
    if not callable(constraint):
        raise InputError("Give a function from a limit to a constraint: lambda r: Balance(x, r).")
    limits = several(limits)
    problems = [problem.replace(constraints=[*problem.constraints, constraint(v)]) for v in limits]
    memory: dict[Any, Any] = {}
    return _curve(limits, [_variance(each, memory) for each in problems])


def _without_share(constraint: Constraint) -> list[Constraint]:
    """What remains of a constraint once it no longer sets q. A count still fixes the total."""
    if isinstance(constraint, FixedCount) and constraint.count is not None:
        total = (
            []
            if constraint.strata is None or constraint._by_stratum
            else [FixedCount(label=constraint.label)]
        )
        return [replace(constraint, count=None), *total]
    return [] if sets_share(constraint) or isinstance(constraint, Spending) else [constraint]


def _variance(problem: Problem, memory: dict[Any, Any]) -> float:
    try:
        return solve_by(
            problem, Means(Settings(problem._p, AUDITED, memory=memory))
        ).worst_case_variance
    except InfeasibleError:
        return math.inf


def _curve(limits: list[float], variances: list[float]) -> pd.Series:
    return pd.Series(variances, pd.Index(limits, name="limit"), float, "worst_case_variance")
