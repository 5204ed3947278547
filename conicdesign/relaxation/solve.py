"""Solving the relaxed problem."""

import logging
import math
import time
from collections.abc import Callable
from functools import cache

import numpy as np

from conicdesign import parallel
from conicdesign.errors import InputError, check_choice, check_number, warn
from conicdesign.linalg import exponent
from conicdesign.problem.problem import Problem, check_problem
from conicdesign.problem.program import Program
from conicdesign.relaxation.block import NO_OTHERS, Settings
from conicdesign.relaxation.bounds import Multipliers
from conicdesign.relaxation.certificate import Certificate
from conicdesign.relaxation.conflict import explain
from conicdesign.relaxation.feasibility import Infeasible
from conicdesign.relaxation.large import solve_sparse, sparse_bounds
from conicdesign.relaxation.proof import Proof
from conicdesign.relaxation.relaxation import BlockReport, Relaxation
from conicdesign.relaxation.routes import Workers, plan
from conicdesign.relaxation.saddle import block_gaps, solve_saddle
from conicdesign.relaxation.share import best_share, depends_on_q
from conicdesign.relaxation.solvers import SOLVERS

logger = logging.getLogger(__name__)


def solve(
    problem: Problem,
    *,
    solver: str = "auto",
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
        ``"scs"`` or ``"clarabel"`` through CVXPY, or ``"dual"`` for the closed forms and the
        dual in ℓ and the constraints' multipliers. ``"auto"`` sends blocks of up to 200 units to
        SCS, unless there are too many, and the rest to the dual.
    tol
        Each block's certified relative gap.
    time_limit
        Seconds after which to stop improving. Compiling and certifying are not cut short.
    n_jobs
        joblib workers among which to share the blocks. The result is the same for any number.
    progress
        Show a progress bar on standard error.

    Raises
    ------
    InfeasibleError
        Naming a minimal set of constraints that conflict.
    TooLargeError
        Before any work, if a block is too large for the solver.
    """
    check_problem(problem)
    check_choice("solver", solver, ("auto", "dual", *SOLVERS))
    seconds = (
        math.inf if time_limit is None else check_number("time_limit", time_limit, 0, closed=True)
    )
    settings = Settings(problem.p, check_number("tol", tol, 0, 1), time.time() + seconds)

    @cache
    def at(q: float) -> tuple[Relaxation, float] | None:
        return _solve_at(problem, q, solver, settings, Workers(n_jobs, progress))

    share, q = problem._share, problem._share.q
    if not share.fixed and (share.cost or depends_on_q(problem._program(q))):
        variance_at = variance_curve(problem, lambda q: (at(q) or [None])[0])
        q = best_share(share, len(problem.intervention_units), variance_at)
    found = at(q)
    if found is None:
        raise explain(problem)
    relaxation, gap = found
    _warn_of_gaps(relaxation, gap, settings)
    logger.info(
        "Solved: objective %.9g, gap %.2g", relaxation.objective, relaxation.certificate.gap
    )
    return relaxation


def variance_curve(
    problem: Problem, solve_at: Callable[[float], Relaxation | None]
) -> Callable[[float], float]:
    """q ↦ objective^(−1/a), by one solve if the constraints mean the same at every q."""
    reference = problem._share.q
    varies = depends_on_q(problem._program(reference))

    def variance_at(q: float) -> float:
        relaxation = solve_at(q if varies else reference)
        if relaxation is None or relaxation.objective == 0:
            return math.inf
        rescale = relaxation.q * (1 - relaxation.q) / (q * (1 - q))
        return rescale * relaxation.objective ** (-1 / exponent(problem.p))

    return variance_at


def _solve_at(
    problem: Problem, q: float, solver: str, settings: Settings, workers: Workers
) -> tuple[Relaxation, float] | None:
    """The relaxation at q and the largest gap to hold against tol, or None if none was found."""
    program = problem._program(q)
    if len(program.labels) < len(program.source):
        try:
            program.model.check_identified()
        except InputError as error:
            raise InputError(f"Once the units that go together are merged: {error}") from None
    if program.sparse:
        return _solve_sparse(problem, program, solver, settings)

    shared = len(program.model.names) > 1
    try:
        with parallel.threads_for(np.bincount(program.labels).max()):
            tasks = plan(program, solver)
            saddle = solve_saddle(tasks, settings, workers) if shared else None
            solutions = saddle.solutions if saddle else workers.solve(tasks, settings)
    except Infeasible:
        return None
    factors = [solution.factor for solution in solutions if solution.factor is not None]
    if len(factors) < len(solutions):
        return None
    del tasks

    # A block that nothing depends on has a vanishing λ, which noise in its columns would swamp.
    floor = 1e-15 * sum(solution.upper for solution in solutions) / len(program.labels)
    multipliers = [
        (s.multipliers if s.upper else s.multipliers * 0).shifted(floor) for s in solutions
    ]
    proof = Proof(program, factors, multipliers, saddle.c if saddle else NO_OTHERS)
    if program.exact and not shared:
        bounds = sum(s.lower for s in solutions), sum(s.upper for s in solutions)
    else:
        bounds = proof.bounds()
    if bounds[1] <= 1e-12 * program.model.gram[0, 0] ** exponent(problem.p):
        raise InputError(
            "The constraints leave the exposure no variation of its own, so its effect cannot be "
            "estimated. Loosen them."
        )
    gaps = block_gaps(solutions, shared)
    reports = [
        BlockReport(len(f), s.solver, gap, s.seconds)
        for f, s, gap in zip(factors, solutions, gaps, strict=True)
    ]
    return Relaxation(
        problem, certificate_of(proof, *bounds), reports
    ), saddle.gap if saddle else gaps.max()


def _solve_sparse(
    problem: Problem, program: Program, solver: str, settings: Settings
) -> tuple[Relaxation, float]:
    size, began = len(program.labels), time.perf_counter()
    if solver in SOLVERS:
        SOLVERS[solver].require(size, size)
    weights, c = solve_sparse(program.model, settings.tol, settings.deadline)
    factor, lower, upper = sparse_bounds(program.model, weights, c)
    proof = Proof(program, [factor], [Multipliers(weights, np.zeros(0))], c)
    certificate = certificate_of(proof, lower, upper)
    report = BlockReport(size, "dual", certificate.gap, time.perf_counter() - began)
    return Relaxation(problem, certificate, [report]), certificate.gap


def certificate_of(proof: Proof, lower: float, upper: float) -> Certificate:
    """The certificate for bounds on J, which is the objective of the correlation matrix."""
    scale = proof.program.variance ** exponent(proof.program.model.p)
    # A matrix that is feasible only to rounding can pass the bound by as much.
    return Certificate(scale * lower, scale * max(lower, upper), proof.violation(), proof)


def _warn_of_gaps(relaxation: Relaxation, gap: float, settings: Settings) -> None:
    whole = relaxation.certificate.gap
    if gap > settings.tol:
        cause = "The time limit was reached" if settings.expired else "No solver got closer"
        warn(
            f"{cause}: the largest certified gap is {gap:.2g}, above tol={settings.tol:g}. The "
            f"covariance is feasible, and the gap of the whole problem is {whole:.2g}."
        )
    elif whole > max(0.02, 2 * settings.tol) and isinstance(relaxation.problem._blocks, str):
        warn(
            f"Splitting the problem into blocks leaves a certified gap of {whole:.2g}, because "
            "the covariates tie the blocks together. Use blocks='exact' to close it."
        )
