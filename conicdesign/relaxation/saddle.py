"""With other exposures: the saddle point in C and c, where all blocks share c."""

import logging
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from conicdesign.certificates.bounds import Multipliers
from conicdesign.criterion.objective import Cell, criterion
from conicdesign.criterion.search import minimize_over_c
from conicdesign.linalg import Array, exponent, power_norm, thin_svd
from conicdesign.problem.model import combine
from conicdesign.relaxation.block import (
    Settings,
    Solution,
    Task,
    accuracies,
    begin,
    conic_applies,
    dual_applies,
    judge,
    timed,
    unconstrained,
    worth_repeating,
)
from conicdesign.relaxation.routes.conic import Request, cone_order, needs_rounds, solve_conic
from conicdesign.relaxation.routes.feasibility import repair
from conicdesign.relaxation.routes.solvers import SOLVERS, Solver
from conicdesign.relaxation.schedule import Workers, scs_seconds

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Saddle:
    """The blocks' solutions at one c, and the gap once the lower bound is minimised over c."""

    solutions: list[Solution]
    c: Array
    gap: float

    @classmethod
    def judged(
        cls, tasks: Sequence[Task], solutions: list[Solution], c: Array, p: float
    ) -> "Saddle":
        if any(solution.factor is None for solution in solutions):
            return cls(solutions, c, math.inf)
        cells = [Cell.closed(t.factors @ s.factor) for t, s in zip(tasks, solutions, strict=True)]
        upper = sum(solution.upper for solution in solutions)
        whole = 1 - criterion(cells, p) / upper if upper > 0 else 0.0
        return cls(solutions, c, max(whole, *block_gaps(solutions, shared=True)))

    def __or__(self, other: "Saddle") -> "Saddle":
        """The one with the smaller gap. Any solutions are better than none."""
        return other if other.gap < self.gap or not self.solutions else self


def block_gaps(solutions: Sequence[Solution], shared: bool) -> Array:
    """Each block's relative gap. One that a shared c all but cancels counts against the mean."""
    uppers = np.array([solution.upper for solution in solutions])
    gaps = np.array([solution.gap for solution in solutions])
    return np.where(
        shared & (uppers < 1e-4 * uppers.mean()), gaps * uppers / (uppers.mean() or 1), gaps
    )


def solve_saddle(tasks: Sequence[Task], settings: Settings, workers: Workers) -> Saddle:
    """One conic model where that fits, else a search over c. Each falls back on the other."""
    began = time.perf_counter()
    gram = np.sum([np.tensordot(t.factors, t.factors, ((1, 2), (1, 2))) for t in tasks], axis=0)
    shocks = sum(len(task.block.shocks) for task in tasks)
    settings = settings._replace(blur=1e-9 * math.sqrt(gram[0, 0] / shocks))
    asked = {task.solver for task in tasks if len(task.block.shocks) > 1} or {tasks[0].solver}
    first = asked.pop() if len(asked) == 1 else "dual"

    def by(name: str, known: Saddle) -> Saddle:
        if name == "dual":
            return _by_search(tasks, gram, settings, workers)
        if name == first or _joint_model_fits(tasks, SOLVERS[name], settings.p):
            return _by_cones(tasks, gram, known, SOLVERS[name], settings)
        return known

    best = Saddle([], np.zeros(len(gram) - 1), math.inf)
    for name in (first, *(name for name in ("dual", *SOLVERS) if name != first)):
        best |= by(name, best)
        if best.gap <= settings.tol or (settings.expired and best.gap <= 1):
            break
    return replace(best, solutions=timed(best.solutions, tasks, time.perf_counter() - began))


def _scs_seconds(tasks: Sequence[Task], p: float) -> float:
    return sum(scs_seconds(cone_order(task.factors, p)) for task in tasks)


def _joint_model_fits(tasks: Sequence[Task], solver: Solver, p: float) -> bool:
    return _scs_seconds(tasks, p) <= 60 and all(conic_applies(task, solver, p) for task in tasks)


def _by_search(tasks: Sequence[Task], gram: Array, settings: Settings, workers: Workers) -> Saddle:
    """Minimise the blocks' summed upper bound over c."""
    quick = [replace(task, solver="dual") if dual_applies(task.block) else task for task in tasks]
    closed_form = math.isfinite(settings.p) and not any(task.block.constrained for task in tasks)
    inner = settings._replace(tol=settings.tol / 10)

    def gradient(c: Array) -> Array:
        if settings.expired:
            return np.zeros(len(c) + 1)
        solutions = workers.solve([task.at(c) for task in quick], inner)
        slope = np.sum(
            [_slope(t, s, c, settings.p) for t, s in zip(tasks, solutions, strict=True)], axis=0
        )
        own = 2 * exponent(settings.p) * sum(solution.upper for solution in solutions)
        return np.append(own - c @ slope, -slope)

    c = minimize_over_c(gradient, gram, 1e-10 if closed_form else 1e-7)
    return Saddle.judged(tasks, workers.solve([task.at(c) for task in quick], inner), c, settings.p)


def _slope(task: Task, solution: Solution, c: Array, p: float) -> Array:
    """The derivative in c of a block's bound, at fixed multipliers (the envelope theorem)."""
    if math.isinf(p) and solution.factor is not None:
        loadings = task.factors @ solution.factor
        return -2 * np.tensordot(loadings[1:], combine(loadings, c), 2)
    if not 0 < solution.upper < math.inf:
        return np.zeros(len(c))
    scaled = solution.multipliers.scale_columns(task.block, task.factors)
    left, values, right = thin_svd(combine(scaled, c))
    norm = power_norm(values, 2 * p)
    direction = (left * (values / norm) ** (2 * p - 1)) @ right / norm
    return -2 * exponent(p) * solution.upper * np.tensordot(scaled[1:], direction, 2)


def _by_cones(
    tasks: Sequence[Task], gram: Array, known: Saddle, solver: Solver, settings: Settings
) -> Saddle:
    """Solve for C and c in one model, and again while that narrows the gap."""
    p, c = settings.p, known.c
    if not known.solutions and needs_rounds(p):
        free = [
            replace(task, block=replace(task.block, limits=None, nonlinear=())) for task in tasks
        ]
        c = _by_search(free, gram, settings, Workers(1)).c
    points = [begin(task.at(c), settings).guess for task in tasks]
    best, stalls = Saddle([], c, math.inf), 0
    # Many cones that share c converge slowly at the end, long after the gap is met.
    slack = 100 if len(tasks) > 1 and _scs_seconds(tasks, p) > 0.25 else 1
    for accuracy in slack * accuracies(settings):
        if settings.expired or stalls == 2:
            break
        requests = [Request(t.block, t.factors, x, c) for t, x in zip(tasks, points, strict=True)]
        answers = solve_conic(requests, p, solver, accuracy, settings.deadline)
        if answers is None:
            break
        c, points = answers[0].c, [repair(answer.correlation) for answer in answers]
        solutions = [
            _verified(task.at(c), point, answer.multipliers, solver, settings)
            for task, point, answer in zip(tasks, points, answers, strict=True)
        ]
        found = Saddle.judged(tasks, solutions, c, p)
        logger.debug("%s, saddle point: gap %.2g", solver.name, found.gap)
        stalls += bool(best.solutions) and found.gap >= 0.7 * best.gap
        best |= found
        if best.gap <= settings.tol or not worth_repeating(answers[0], p):
            break
    return best


def _verified(
    task: Task, factor: Array, multipliers: Multipliers, solver: Solver, settings: Settings
) -> Solution:
    """The conic solver's matrix, under the better of its own bound and the simplex dual's."""
    simplex = judge(task, None, unconstrained(task, settings)[1], settings.p, "dual")
    return simplex | judge(task, factor, multipliers, settings.p, solver.name)
