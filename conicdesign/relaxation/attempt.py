"""One attempt at a program: every block solved, and the bounds for the whole."""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from conicdesign import parallel
from conicdesign.certificates.bounds import Multipliers
from conicdesign.certificates.proof import Proof
from conicdesign.certificates.sparse import sparse_bounds
from conicdesign.errors import InputError
from conicdesign.linalg import exponent
from conicdesign.problem.program import Program
from conicdesign.relaxation.block import NO_OTHERS, Settings
from conicdesign.relaxation.routes.feasibility import Infeasible
from conicdesign.relaxation.routes.solvers import SOLVERS
from conicdesign.relaxation.routes.sparse import solve_sparse
from conicdesign.relaxation.saddle import block_gaps, solve_saddle
from conicdesign.relaxation.schedule import Workers, plan


class BlockReport(NamedTuple):
    """How one block was solved."""

    size: int
    solver: str
    gap: float
    time: float


@dataclass(frozen=True, eq=False)
class Attempt:
    """A proof, its bounds on J, and the largest gap that is held against ``tol``."""

    proof: Proof
    lower: float
    upper: float
    gap: float
    reports: list[BlockReport]


def attempt(program: Program, solver: str, settings: Settings, workers: Workers) -> Attempt:
    """Solve the program. Raises :class:`Infeasible` if no feasible matrix was found."""
    if len(program.labels) < len(program.source):
        try:
            program.model.check_identified()
        except InputError as error:
            raise InputError(f"Once the units that go together are merged: {error}") from None
    if program.sparse:
        return _sparsely(program, solver, settings)
    return _by_blocks(program, solver, settings, workers)


def _by_blocks(program: Program, solver: str, settings: Settings, workers: Workers) -> Attempt:
    shared = len(program.model.names) > 1
    with parallel.threads_for(np.bincount(program.labels).max()):
        saddle = solve_saddle(plan(program, solver), settings, workers) if shared else None
        solutions = saddle.solutions if saddle else workers.solve(plan(program, solver), settings)
    factors = [solution.factor for solution in solutions if solution.factor is not None]
    if len(factors) < len(solutions):
        raise Infeasible

    upper = sum(solution.upper for solution in solutions)
    if upper <= 1e-12 * program.model.gram[0, 0] ** exponent(settings.p):
        raise InputError(
            "The constraints leave the exposure no variation of its own, so its effect cannot be "
            "estimated. Loosen them."
        )

    # A block that nothing depends on has a vanishing λ, which noise in its columns would swamp.
    floor = 1e-15 * upper / len(program.labels)
    multipliers = [
        (s.multipliers if s.upper else s.multipliers * 0).shifted(floor) for s in solutions
    ]
    proof = Proof(program, factors, multipliers, saddle.c if saddle else NO_OTHERS)
    if program.exact and not shared:
        lower = sum(solution.lower for solution in solutions)
    else:
        lower, upper = proof.bounds()
    gaps = block_gaps(solutions, shared)
    reports = [
        BlockReport(len(factor), solution.solver, gap, solution.seconds)
        for factor, solution, gap in zip(factors, solutions, gaps, strict=True)
    ]
    return Attempt(proof, lower, upper, saddle.gap if saddle else gaps.max(), reports)


def _sparsely(program: Program, solver: str, settings: Settings) -> Attempt:
    size, began = len(program.labels), time.perf_counter()
    if solver in SOLVERS:
        SOLVERS[solver].require(size, size)
    weights, c = solve_sparse(program.model, settings.tol, settings.deadline)
    factor, lower, upper = sparse_bounds(program.model, weights, c)
    proof = Proof(program, [factor], [Multipliers(weights, np.zeros(0))], c)
    gap = max(0.0, 1 - lower / upper)
    report = BlockReport(size, "dual", gap, time.perf_counter() - began)
    return Attempt(proof, lower, upper, gap, [report])
