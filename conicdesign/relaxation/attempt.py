"""One attempt at a program: every block solved, and the bounds for the whole."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from conicdesign import parallel, progress
from conicdesign.certificates.bounds import Multipliers
from conicdesign.certificates.certificate import Certificate, certificate_of
from conicdesign.certificates.proof import Proof
from conicdesign.certificates.sparse import sparse_bounds
from conicdesign.errors import InputError, TooLargeError, listing
from conicdesign.linalg import exponent
from conicdesign.problem.block import Block, allowances
from conicdesign.problem.problem import Problem
from conicdesign.problem.program import Program
from conicdesign.relaxation.aims import solve_aims
from conicdesign.relaxation.routes.base import Request, Settings
from conicdesign.relaxation.routes.solvers import Solver
from conicdesign.relaxation.routes.sparse import solve_sparse
from conicdesign.relaxation.schedule import solve_all
from conicdesign.relaxation.verdict import Verdict
from conicdesign.tolerances import NEGLIGIBLE, VANISHING


class BlockReport(NamedTuple):
    """How one block was solved."""

    size: int
    solver: str
    gap: float
    time: float


class Means(NamedTuple):
    """What a solve may use."""

    settings: Settings
    solver: Solver | str = "auto"
    n_jobs: int | None = None


def attempt(
    problem: Problem, program: Program, means: Means
) -> tuple[Certificate, list[BlockReport]]:
    """Solve the program. Raises :class:`Infeasible` if no feasible matrix was found."""
    model, largest = program.model, np.bincount(program.labels).max()
    if len(program.labels) < len(program.source) or not program.scale.all():
        try:
            model.check_identified()
        except InputError as error:
            after = (
                "the units that go together are merged"
                if program.scale.all()
                else "the units of certain treatment are set aside"
            )
            raise InputError(f"Once {after}: {error}") from None
    if isinstance(means.solver, Solver):
        means.solver.require(largest, largest)
    if program.penalties and program.sharing:
        raise TooLargeError(
            "A penalty cannot go with a limit that is shared among blocks, as "
            f"{listing(program.sharing)} is. State it as a constraint."
        )
    if program.sparse:
        return _sparsely(problem, program, means.settings)
    model.require_dense(
        program.labels, "Choose p = 1 or 2 without constraints, which has a sparse route."
    )
    with parallel.threads_for(largest):
        return (_by_blocks if model.goal.plain else _by_stand_ins)(problem, program, means)


def _by_blocks(
    problem: Problem, program: Program, means: Means
) -> tuple[Certificate, list[BlockReport]]:
    model, (settings, solver, n_jobs) = program.model, means
    stacks = [model.stack(block.shocks) for block in program.blocks]

    def solved(blocks: Sequence[Block]) -> list[Verdict]:
        whole = Request(blocks, stacks, settings)
        requests = (
            [whole] if whole.shared or whole.priced else [*map(whole.part, range(len(blocks)))]
        )
        return solve_all(requests, solver, n_jobs)

    # How a limit is shared out is a choice, so the upper bound must do without that limit.
    duals = solved(program.blocks)
    verdicts = solved(program.rationed) if program.sharing else duals
    lower, upper = sum(v.lower for v in verdicts), sum(v.upper for v in duals)
    if upper <= NEGLIGIBLE * model.gram[0, 0] ** exponent(settings.p):
        raise InputError(
            "The constraints leave the exposure no variation of its own, so its effect cannot be "
            "estimated. Loosen them."
        )

    # A block that nothing depends on has a vanishing λ, which noise in its columns would swamp.
    floor = VANISHING * lower / len(program.labels)
    factors = [factor for v in verdicts for factor in v.proposal.factors]
    multipliers = [m.shifted(floor) for v in duals for m in v.proposal.multipliers]
    if program.penalties:
        program = replace(program, allowances=allowances(program.blocks, factors))
    proof = Proof(program, factors, multipliers, duals[0].proposal.c)
    if not program.exact or program.penalties:
        with progress.phase("certifying"):
            lower, upper = proof.bounds()
    reports = [
        BlockReport(len(factor), v.proposal.solver, v.gap, v.seconds / len(v.proposal.factors))
        for v in verdicts
        for factor in v.proposal.factors
    ]
    return certificate_of(problem, proof, lower, upper), reports


def _by_stand_ins(
    problem: Problem, program: Program, means: Means
) -> tuple[Certificate, list[BlockReport]]:
    began = time.perf_counter()
    proof, found = solve_aims(program, *means)
    with progress.phase("certifying"):
        certificate = certificate_of(problem, proof, *proof.bounds())
    gap = certificate.gap if program.exact and not program.sharing else found.gap
    seconds = (time.perf_counter() - began) / len(program.blocks)
    return certificate, [
        BlockReport(len(factor), verdict.proposal.solver, gap, seconds)
        for verdict in found.verdicts
        for factor in verdict.proposal.factors
    ]


def _sparsely(
    problem: Problem, program: Program, settings: Settings
) -> tuple[Certificate, list[BlockReport]]:
    began = time.perf_counter()
    dual, weights = solve_sparse(program.model, settings)
    factor, lower, upper = sparse_bounds(dual, weights)
    proof = Proof(program, [factor], [Multipliers(weights, np.zeros(0))], dual.c)
    found = certificate_of(problem, proof, lower, upper)
    return found, [BlockReport(len(weights), "dual", found.gap, time.perf_counter() - began)]
