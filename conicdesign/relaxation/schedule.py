"""Which solver gets which block, and running them side by side."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from conicdesign import parallel
from conicdesign.errors import InputError, TooLargeError
from conicdesign.problem.model import CONIC_SIZE
from conicdesign.problem.program import Block, Program
from conicdesign.relaxation.block import Settings, Solution, Task, dual_applies, solve_batch
from conicdesign.relaxation.routes import barrier
from conicdesign.relaxation.routes.conic import cone_order
from conicdesign.relaxation.routes.solvers import SOLVERS

_CONIC_SECONDS = 5.0
"""Past this estimate of SCS's total time, "auto" sends what it can to the dual."""

_CONIC_POWER = 10.0
"""So it does past this finite p, where the power cones take many slow rounds."""

_CONSTRAINED_EFFORT = 8
"""About how many times more iterations SCS takes on a block with constraints."""

_BATCH_SECONDS = 0.5


def scs_seconds(order: int) -> float:
    """A fit to measured times, with compilation. It picks routes, so it must not read a clock."""
    return 0.004 + 2e-5 * order**2


def plan(program: Program, solver: str) -> list[Task]:
    """A task for each block. Blocks that the solver cannot take are refused first."""
    model, blocks = program.model, program.blocks
    if solver in SOLVERS:
        largest = max(len(block.shocks) for block in blocks)
        SOLVERS[solver].require(largest, largest)
    model.require_dense(
        program.labels, "Choose p = 1 or 2 without constraints, which has a sparse route."
    )
    stacks = [model.piece(block.shocks).factors for block in blocks]
    orders = [cone_order(stack, model.p) for stack in stacks]
    small = [1 < len(block.shocks) <= CONIC_SIZE for block in blocks]
    efforts = [
        fits * (_CONSTRAINED_EFFORT if block.constrained else 1)
        for block, fits in zip(blocks, small, strict=True)
    ]
    seconds = sum(effort * scs_seconds(n) for effort, n in zip(efforts, orders, strict=True))
    affordable = seconds <= _CONIC_SECONDS and not _CONIC_POWER < model.p < math.inf

    tasks = []
    for block, stack, order, fits in zip(blocks, stacks, orders, small, strict=True):
        name = solver
        if solver == "auto":
            many_rows = len(block.limits or ()) > (50 if fits else barrier.MAX_ROWS)
            name = "scs" if (fits and affordable) or many_rows or block.nonlinear else "dual"
        if not stack.any() and not block.nonlinear:
            name = "dual"
        elif name in SOLVERS:
            SOLVERS[name].require(order, len(block.shocks))
        else:
            _require_dual(block)
        tasks.append(Task(block, stack, name))
    return tasks


def _require_dual(block: Block) -> None:
    if block.nonlinear:
        raise InputError(
            f"Constraint {block.nonlinear[0].label!r} is not linear, so the dual cannot take "
            "it. Use solver='auto' (--solver auto)."
        )
    if not dual_applies(block):
        raise TooLargeError(
            f"A block has {len(block.limits or ()):,} constraint rows, and the dual takes at "
            f"most {barrier.MAX_ROWS:,}. Use solver='auto' (--solver auto)."
        )


@dataclass(frozen=True)
class Workers:
    """How to run independent blocks."""

    n_jobs: int | None = None

    def solve(self, tasks: Sequence[Task], settings: Settings) -> list[Solution]:
        """Solve in batches, which depend on the tasks alone and so give any workers one answer."""
        batches = _batches(tasks, settings.p)
        results = parallel.run(
            partial(solve_batch, settings=settings),
            [[tasks[i] for i in batch] for batch in batches],
            self.n_jobs,
        )
        solved = {
            i: solution
            for batch, solutions in zip(batches, results, strict=True)
            for i, solution in zip(batch, solutions, strict=True)
        }
        return [solved[i] for i in range(len(tasks))]


def _batches(tasks: Sequence[Task], p: float) -> list[list[int]]:
    """Group quick blocks. A constrained one goes alone to a conic solver, lest it slow the rest."""
    batches: list[list[int]] = []
    open_batches: dict[str, tuple[list[int], float]] = {}
    for i, task in enumerate(tasks):
        cost = scs_seconds(cone_order(task.factors, p))
        if task.solver == "dual":
            cost /= 5 if task.block.constrained else 50
        elif task.block.constrained:
            cost = _BATCH_SECONDS
        batch, load = open_batches.get(task.solver, ([], 0.0))
        if not batch or load + cost > _BATCH_SECONDS:
            batch, load = [], 0.0
            batches.append(batch)
        batch.append(i)
        open_batches[task.solver] = batch, load + cost
    return batches
