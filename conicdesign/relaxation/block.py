"""Solving blocks: try a route, check its answer, and keep the best of what was proved."""

import logging
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from conicdesign.certificates.bounds import Multipliers, tighten
from conicdesign.criterion.objective import trace_power
from conicdesign.errors import TooLargeError
from conicdesign.linalg import Array, exponent, thin_svd, unit_rows
from conicdesign.problem.model import combine
from conicdesign.problem.program import Block
from conicdesign.relaxation.routes import barrier
from conicdesign.relaxation.routes.conic import (
    Answer,
    Request,
    cone_order,
    needs_rounds,
    solve_conic,
)
from conicdesign.relaxation.routes.feasibility import FEASIBLE, feasible_point, repair, restore
from conicdesign.relaxation.routes.simplex import solve_simplex
from conicdesign.relaxation.routes.solvers import SOLVERS, Solver
from conicdesign.tolerances import ROUNDING

logger = logging.getLogger(__name__)

NO_OTHERS = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Task:
    """A block with its stack of factors (A, A_U, …), and the solver to try first."""

    block: Block
    factors: Array
    solver: str

    def at(self, c: Array) -> Self:
        """The task with c held fixed."""
        return replace(self, factors=combine(self.factors, c)[None])


class Settings(NamedTuple):
    """What all blocks have in common."""

    p: float
    tol: float
    deadline: float
    blur: float = 0.0
    """The length of column below which the kinks in c are smoothed."""

    @property
    def expired(self) -> bool:
        """Whether the time limit has passed."""
        return time.time() > self.deadline


@dataclass(frozen=True, eq=False)
class Solution:
    """A feasible C = FF' (or None) with J(C) = ``lower``, and the multipliers of ``upper``."""

    factor: Array | None
    lower: float
    multipliers: Multipliers
    upper: float
    solver: str
    seconds: float = 0.0

    @property
    def gap(self) -> float:
        """The relative gap. It counts too if C passes the bound by being slightly infeasible."""
        if self.factor is None or math.isinf(self.upper):
            return 1.0
        return abs(1 - self.lower / self.upper) if self.upper > 0 else 0.0

    def __or__(self, other: Self) -> Self:
        """The better of each bound."""
        dual = other if other.upper < self.upper else self
        both = (replace(s, multipliers=dual.multipliers, upper=dual.upper) for s in (self, other))
        return min(both, key=lambda s: (s.factor is None, s.gap, -s.lower))


def judge(
    task: Task, factor: Array | None, multipliers: Multipliers, p: float, solver: str
) -> Solution:
    """Bound J from both sides, after mending ``factor``. One that stays infeasible is dropped."""
    block, columns = task.block, task.factors[0]
    if factor is not None and block.limits is not None:
        factor = restore(block.limits, factor)
        factor = factor if block.limits.violation(factor) <= FEASIBLE else None
    if factor is not None and any(n.violation(factor) > 100 * FEASIBLE for n in block.nonlinear):
        factor = None
    lower = 0.0 if factor is None else trace_power(columns @ factor, p)
    return Solution(factor, lower, *tighten(block, columns, multipliers, p), solver)


def unconstrained(task: Task, settings: Settings) -> tuple[Array, Multipliers]:
    """The simplex solution, whose bound holds with constraints too. At p = ∞, a rank-one guess."""
    columns, p = task.factors[0], settings.p
    if math.isinf(p) and columns.any():
        signs = np.where(thin_svd(columns)[2][0] < 0, -1.0, 1.0)
        weights, factor = np.abs(columns.T @ (columns @ signs)), signs[:, None]
        weights = weights + 1e-15 * np.sum(columns**2)
    else:
        # C is only as accurate as the square root of the gap. Go on where that is cheap, or where
        # a search over c needs the slope.
        tol = 1e-22 if min(columns.shape) <= 400 or settings.blur else settings.tol / 10
        finite = 1 if math.isinf(p) else p
        weights, factor = solve_simplex(columns, finite, tol, settings.deadline, settings.blur)
    return factor, Multipliers.on_diagonal(task.block, weights)


def dual_applies(block: Block) -> bool:
    """Whether the dual route can take the block's constraints."""
    return not block.nonlinear and len(block.limits or ()) <= barrier.MAX_ROWS


def conic_applies(task: Task, solver: Solver, p: float) -> bool:
    """Whether the block is within the solver's limits."""
    try:
        solver.require(cone_order(task.factors, p), len(task.block.shocks))
    except TooLargeError:
        return False
    return True


@dataclass(frozen=True, eq=False)
class Start:
    """What is known of a block before any solver runs."""

    fallback: Solution
    """A feasible matrix if one was found, and the simplex bound."""
    guess: Array
    """A factor near the optimum."""


def begin(task: Task, settings: Settings) -> Start:
    """Solve the simplex dual, and settle whether the constraints can be met."""
    block = task.block
    if len(block.shocks) == 1 and not block.constrained:
        # A lone shock has nothing to choose, and a sparse network has very many of them.
        value, one = float(np.sum(task.factors[0] ** 2)) ** exponent(settings.p), np.ones((1, 1))
        multipliers = Multipliers.on_diagonal(block, np.array([value]))
        return Start(Solution(one, value, multipliers, value * (1 + ROUNDING), "dual"), one)
    guess, multipliers = unconstrained(task, settings)
    factor: Array | None = guess
    if block.limits is not None and block.limits.violation(guess) > FEASIBLE:
        factor = feasible_point(block.limits)
    elif any(nonlinear.violation(guess) > 0 for nonlinear in block.nonlinear):
        factor = np.eye(len(guess))
    if block.constrained:
        guess = np.hstack([np.sqrt(0.95) * guess, np.sqrt(0.05) * np.eye(len(guess))])
    return Start(judge(task, factor, multipliers, settings.p, "dual"), guess)


def by_newton(task: Task, start: Start, settings: Settings) -> Solution:
    """The barrier method's solution, from the simplex dual's λ."""
    diagonal = start.fallback.multipliers.diagonal
    multipliers, factor = barrier.solve_newton(
        task.factors[0], task.block.limits, diagonal, settings.p, settings.tol, settings.deadline
    )
    return judge(task, unit_rows(factor), multipliers, settings.p, "dual")


def by_cones(
    tasks: Sequence[Task], starts: Sequence[Start], solver: Solver, settings: Settings
) -> list[Solution]:
    """Solve independent blocks in one model, and again those that miss ``tol`` while they gain."""
    solutions = [
        replace(start.fallback, factor=None, lower=0.0, solver=solver.name) for start in starts
    ]
    points = [start.guess for start in starts]
    pending, stalls = list(range(len(tasks))), np.zeros(len(tasks), int)
    schedule = list(accuracies(settings))
    if needs_rounds(settings.p) and any(task.block.constrained for task in tasks):
        schedule.insert(0, min(100 * settings.tol, 1e-4))  # A rough guess needs only a rough round.
    for accuracy in schedule:
        requests = [
            Request(tasks[i].block, tasks[i].factors, points[i], NO_OTHERS) for i in pending
        ]
        answers = solve_conic(requests, settings.p, solver, accuracy, settings.deadline)
        if answers is None:
            break
        for i, answer in zip(pending, answers, strict=True):
            before, points[i] = solutions[i].gap, repair(answer.correlation)
            solutions[i] |= judge(tasks[i], points[i], answer.multipliers, settings.p, solver.name)
            stalls[i] += solutions[i].gap > 0.7 * before
            logger.debug("%s, block of %d: gap %.2g", solver.name, len(points[i]), solutions[i].gap)
        pending = [i for i in pending if solutions[i].gap > settings.tol and stalls[i] < 2]
        if not pending or settings.expired or not worth_repeating(answers[0], settings.p):
            break
    return solutions


def worth_repeating(answer: Answer, p: float) -> bool:
    """A solver that ran out of iterations would only retrace its steps on the same model."""
    return answer.converged or needs_rounds(p)


def accuracies(settings: Settings) -> Array:
    """The accuracy to ask of a conic solver in each round."""
    first = min(settings.tol / 100, 1e-6)
    steps = np.arange(20) // 4 if needs_rounds(settings.p) else np.arange(3)
    return np.maximum(first * 0.1**steps, 1e-12)


def solve_batch(tasks: Sequence[Task], settings: Settings) -> list[Solution]:
    """Solve independent blocks that have the same first solver. Each falls back on the others."""
    began = time.perf_counter()
    starts = [begin(task, settings) for task in tasks]
    solutions = [start.fallback for start in starts]
    if tasks[0].solver in SOLVERS and not settings.expired:
        solutions = by_cones(tasks, starts, SOLVERS[tasks[0].solver], settings)
    solutions = [_finish(*known, settings) for known in zip(tasks, starts, solutions, strict=True)]
    return timed(solutions, tasks, time.perf_counter() - began)


def _finish(task: Task, start: Start, solution: Solution, settings: Settings) -> Solution:
    if solution.gap > settings.tol:
        solution |= start.fallback
    for name in ("dual", *SOLVERS):
        if solution.gap <= settings.tol or settings.expired:
            break
        if name == "dual":
            if dual_applies(task.block):
                # Where it suffices it stays whole: a search over c needs its own C and λ to match.
                found = by_newton(task, start, settings)
                solution = found if found.gap <= settings.tol else solution | found
        elif name != task.solver and conic_applies(task, SOLVERS[name], settings.p):
            nearer = start if solution.factor is None else replace(start, guess=solution.factor)
            solution |= by_cones([task], [nearer], SOLVERS[name], settings)[0]
    return solution


def timed(solutions: Sequence[Solution], tasks: Sequence[Task], seconds: float) -> list[Solution]:
    """Share the time of a joint solve among its blocks, by their size."""
    sizes = np.array([len(task.block.shocks) ** 2 for task in tasks])
    shares = seconds * sizes / sizes.sum()
    return [replace(s, seconds=share) for s, share in zip(solutions, shares, strict=True)]
