"""Solving the relaxed problem."""

import logging
import math
from collections.abc import Mapping
from functools import cache
from typing import Any
from warnings import catch_warnings

import numpy as np

from conicdesign.errors import (
    ConicDesignWarning,
    InfeasibleError,
    check_number,
    deadline_after,
    listing,
    warn,
)
from conicdesign.linalg import Shares, exponent
from conicdesign.problem.model import ITERATED_ORDER, JOINED_ORDER
from conicdesign.problem.problem import Problem, check_problem
from conicdesign.problem.program import Program
from conicdesign.progress import reporting
from conicdesign.relaxation.attempt import Means, attempt
from conicdesign.relaxation.conflict import explain
from conicdesign.relaxation.relaxation import Relaxation
from conicdesign.relaxation.routes import barrier
from conicdesign.relaxation.routes.base import Infeasible, Settings
from conicdesign.relaxation.routes.solvers import Solver, solver_named
from conicdesign.relaxation.share import choose_share, covered
from conicdesign.relaxation.spending import best_buy
from conicdesign.tolerances import AUDITED

logger = logging.getLogger(__name__)

_USUAL_GAPS = {"equal weights": 1e-3, "a range of p": 1e-4}
"""What the default gap gives way to, where the instrument is itself found by iterating."""

_COSTLY = 0.002
"""The share of the variance that an automatic split may cost."""


@reporting("Solving")
def solve(
    problem: Problem,
    *,
    solver: str = "auto",
    solver_options: Mapping[str, Any] | None = None,
    tol: float = 1e-6,
    time_limit: float | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> Relaxation:
    """Find the covariance Σ that maximises tr (WΣW')^(p/(p+1)), and certify it.

    A block that misses ``tol`` is given to the other solvers. If it still does, or time runs
    out, the best feasible Σ is returned with its true gap and a warning.

    Parameters
    ----------
    solver
        ``"scs"``, ``"clarabel"`` or any other installed CVXPY solver that has the cones, or
        ``"dual"`` for the closed forms and the dual in ℓ and the constraints' multipliers.
        ``"auto"`` sends blocks of up to 200 units to SCS, unless there are too many or
        10 < p < ∞, and the rest to the dual.
    solver_options
        The named solver's own options, as for CVXPY. ``{"verbose": True}`` prints its log.
    tol
        Each block's certified relative gap. If it is left as it is, a range of p is solved to
        1e-4 and equal weights to 1e-3.
    time_limit
        Seconds after which to stop improving. Compiling and certifying are not cut short.
    n_jobs
        joblib workers among which to share the blocks. The result is the same for any number.
    progress
        Say on standard error what is under way, once it has taken a second.

    Raises
    ------
    InfeasibleError
        Naming a minimal set of constraints that conflict.
    TooLargeError
        Before any work, if a block is too large for the solver.

    Examples
    --------
    >>> W, households = cd.village_network(villages=3, size=12)
    >>> problem = cd.Problem(W, other="direct")
    >>> relaxation = cd.solve(problem)
    >>> round(relaxation.possible_gain, 2), bool(relaxation.certificate.gap < 1e-6)
    (0.24, True)
    """
    check_problem(problem)
    settings = Settings(problem._p, check_number("tol", tol, 0, 1), deadline_after(time_limit))
    means = Means(settings, solver_named(solver, solver_options), n_jobs)
    if isinstance(means.solver, Solver) and not means.solver.tunable and time_limit is not None:
        warn(f"time_limit (--time-limit) cannot stop {solver} midway. Give it its own option too.")
    relaxation = solve_by(problem, means)
    for note in relaxation._hardly_worth_it if relaxation._program.sparse else ():
        warn(note)
    return relaxation


def solve_by(problem: Problem, means: Means, margin: float | None = None) -> Relaxation:
    """:func:`solve`, once its arguments are checked. ``margin`` is the money to keep back."""
    problem = with_bests(problem, means.n_jobs)
    if means.settings.tol == AUDITED and (problem.equal_weights or problem._orders):
        usual = _USUAL_GAPS["equal weights" if problem.equal_weights else "a range of p"]
        means = means._replace(settings=means.settings._replace(tol=usual))

    def solved(q: Shares) -> Relaxation | None:
        try:
            return Relaxation(problem, *attempt(problem, problem._program(q), means))
        except Infeasible:
            return None
        except InfeasibleError:  # A cap on a variance, which a larger q may meet.
            if share.fixed or q == share.q:
                raise
            return None

    share, q, witnesses = problem._share, problem._share.q, None
    at: Any = solved if share.fixed or share.purse else cache(solved)
    if share.purse:
        q = best_buy(problem, margin or share.purse.margins()[0], means.settings)
    elif not share.fixed:
        q, witnesses = choose_share(problem, at, means)
    if (relaxation := at(q)) is None:
        raise explain(problem, q if share.purse else None)
    own_choice = isinstance(means.solver, str) and not means.settings.expired
    if own_choice and (whole := _rejoined(relaxation)):
        split = covered(relaxation, witnesses, means)
        joined = Relaxation(problem, *attempt(problem, whole, means), split)
        relaxation = max(relaxation, joined, key=lambda found: found.objective)
    own_gap, relaxation = relaxation.certificate.gap, covered(relaxation, witnesses, means)
    _warn_of_gaps(relaxation, own_gap, means.settings)
    if isinstance(solver := means.solver, Solver) and (solver.options or not solver.tunable):
        blocks = relaxation.blocks
        if others := set(blocks.solver[blocks["size"] > 1]) - {solver.name}:
            warn(f"{solver.name} stopped short of the tolerance, so {listing(others)} finished.")
    logger.info(
        "Solved: objective %.9g, gap %.2g", relaxation.objective, relaxation.certificate.gap
    )
    return relaxation


def with_bests(problem: Problem, n_jobs: int | None = None) -> Problem:
    """The problem, knowing the least variance at each p of its range."""
    if problem._bests or not problem._orders:
        return problem
    quick = [Means(Settings(p, AUDITED), "quick", n_jobs) for p in problem._orders]
    with catch_warnings(action="ignore", category=ConicDesignWarning):
        found = [solve_by(problem.replace(p=each.settings.p), each) for each in quick]
    return problem._against(relaxation.worst_case_variance for relaxation in found)


def _rejoined(split: Relaxation) -> Program | None:
    """The unsplit program, if the automatic split is costly and the dual takes only seconds."""
    problem, p = split.problem, split.problem._p
    costly = not split._program.exact and split.certificate.gap > _COSTLY * exponent(p)
    if problem._split != "auto" or not costly or split._program.penalties:
        return None
    whole = problem._program(split._program.q, whole=True)
    size = np.linalg.norm(np.bincount(whole.labels), 3)
    hard = math.isinf(p) or any(block.constrained for block in split._program.blocks)
    most = 500 if hard else JOINED_ORDER if p in (1, 2) else 1_000
    if (
        size > (most if whole.model.goal.plain else ITERATED_ORDER / (1 + hard))
        or len(whole.rows) > 500
    ):
        return None
    return whole if all(map(barrier.takes, whole.blocks)) else None


def _warn_of_gaps(relaxation: Relaxation, whole: float, settings: Settings) -> None:
    """``whole`` is the gap of all blocks together, at the q that was chosen."""
    gap = relaxation.blocks.gap.max()
    if gap > settings.tol:
        cause = "The time limit was reached" if settings.expired else "No solver got closer"
        warn(
            f"{cause}: the largest certified gap is {gap:.2g}, above {settings.tol:g}. The "
            "covariance is feasible, and the gap of the whole problem is "
            f"{relaxation.certificate.gap:.2g}."
        )
    elif whole > max(0.02, 2 * settings.tol) and (sharing := relaxation._program.sharing):
        warn(
            f"Sharing the limit of {listing(sharing)} among the blocks leaves a certified gap of "
            f"{whole:.2g}. Loosen the limit, or give larger blocks with blocks= (--blocks)."
        )
    elif whole > max(0.02, 2 * settings.tol) and relaxation.problem._split:
        warn(
            f"Splitting the problem into blocks leaves a certified gap of {whole:.2g}, because "
            "the covariates tie the blocks together. Use blocks='exact' (--blocks exact) to "
            "close it."
        )
