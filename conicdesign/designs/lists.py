"""Which blocks get a list of assignments, and under what limits."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from conicdesign.certificates.factors import Factor
from conicdesign.constraints.count import FixedCount
from conicdesign.criterion.objective import Cell, criterion, worst_case_variance
from conicdesign.designs import exact, mixture
from conicdesign.designs.aimed import aimed_lists, total_variance
from conicdesign.designs.arm_lists import first_arm_list
from conicdesign.designs.arm_parts import Dealt
from conicdesign.designs.assemble import assemble
from conicdesign.designs.design import Design
from conicdesign.designs.mixture import Effort, Seed
from conicdesign.designs.parts import Listed
from conicdesign.designs.refusals import require_kept, require_size, require_variety
from conicdesign.designs.seeding import first_list
from conicdesign.designs.weighted import Mixture
from conicdesign.errors import (
    InfeasibleError,
    InputError,
    warn,
)
from conicdesign.linalg import Array, psd_factor
from conicdesign.problem.block import Block
from conicdesign.problem.cuts import NO_CUTS
from conicdesign.problem.program import Program
from conicdesign.relaxation.attempt import Means
from conicdesign.relaxation.relaxation import Relaxation
from conicdesign.relaxation.routes.base import Settings
from conicdesign.relaxation.solve import solve_by
from conicdesign.tolerances import AUDITED, TIE

_LOOSER = (0, 0.01, 0.05, 0.2, 0.5, 1, 2)
"""Allowances to try for lists, as shares of the way from the relaxation's to that of rounding."""


_CHEAP = 1.03
"""About what one list for a few hundred units loses to a list for each village among them."""


def with_lists(relaxation: Relaxation, method: str, effort: Effort) -> Design:
    """Where costs are lumpy, more money must be kept back for every draw to be within the total."""
    problem, purse = relaxation.problem, relaxation.problem._share.purse
    means = Means(Settings(problem._p, AUDITED, effort.deadline), n_jobs=effort.n_jobs)
    first = relaxation
    for margin in purse.margins()[1:] if purse and not relaxation.certificate._given else ():
        with suppress(InfeasibleError):
            design = _listed(relaxation, method, effort)
            break
        relaxation = solve_by(problem, means, margin)
    else:
        design = _listed(relaxation, method, effort)
    if purse and relaxation is not first:
        warn(
            f"For no draw to overspend, the design has lower probabilities than the relaxation. It "
            f"spends {purse.costs @ design._moments.means:g} of {purse.total:g} on average."
        )
    return design


def _listed(relaxation: Relaxation, method: str, effort: Effort) -> Design:
    """Independent lists for small blocks beat one long list, unless the split costs much."""
    split = relaxation._split
    if split and (
        method == "exact" or split.worst_case_variance < _CHEAP * relaxation.worst_case_variance
    ):
        design = _listed(split, method, effort)
        if design.method == "mixture" and all(
            isinstance(part, Listed | Dealt) for part in design._parts
        ):
            return replace(design, certificate=relaxation.certificate)
        return design
    program = (
        replace(relaxation._program, cuts=NO_CUTS)
        if len(relaxation._program.cuts)
        else relaxation._program
    )
    if program.penalties:
        return _traded(relaxation, program, method, effort)
    return _within(relaxation, program.rationed, method, effort)


def _traded(relaxation: Relaxation, program: Program, method: str, effort: Effort) -> Design:
    """A 0/1 design may do better with more excess than the relaxation, or not meet that at all."""
    if method == "exact":
        raise InputError(
            "The exact method takes no penalty. Use method='mixture' (--method mixture)."
        )
    rounded, best, least = assemble(relaxation, "gaussian", {})._excesses, None, math.inf
    for share in _LOOSER:
        allowed = {k: t + share * max(rounded[k] - t, TIE) for k, t in program.allowances.items()}
        try:
            design = _within(
                relaxation, replace(program, allowances=allowed).rationed, method, effort
            )
        except InfeasibleError:
            if best is None and share == _LOOSER[-1]:
                raise
            continue
        if (total := _variance(design, program) + design._surcharge) > least:
            break
        best, least = design, total
    assert best is not None
    return best


def _variance(design: Design, program: Program) -> float:
    model, moments = program.model, design._moments
    if not model.goal.plain:
        return total_variance(design)
    cells = [
        Cell.closed(model.stack(b.shocks) @ psd_factor(moments.among(b.shocks)))
        for b in program.blocks
    ]
    return worst_case_variance(criterion(cells, model.p), model.shape[0], model.p)


def _within(relaxation: Relaxation, blocks: Sequence[Block], method: str, effort: Effort) -> Design:
    everywhere = method != "auto" or bool(relaxation.problem._caps)
    listed = [
        b for b, block in enumerate(blocks) if everywhere or block.constrained or block.counts
    ]
    listed = sorted(
        {
            *(listed or range(len(blocks))),
            *(b for b, block in enumerate(blocks) if len(block.shocks) == 1),
        }
    )
    width = relaxation.problem._arms.treated if relaxation.problem._arms else 1
    require_size(width * max(len(blocks[b].shocks) for b in listed), method)
    proof = relaxation.certificate._proof

    def lists_for(
        stacks: Mapping[int, Array], factors: Sequence[Factor], c: Array
    ) -> list[Mixture]:
        seeds = [_seed(relaxation, blocks[b], stacks[b], np.asarray(factors[b])) for b in listed]
        return mixture.optimize(
            seeds, relaxation.problem._p, c, effort, move_c=len(listed) == len(blocks)
        )

    def design_of(mixtures: Sequence[Mixture]) -> Design:
        return assemble(
            relaxation, "mixture", {b: m.part() for b, m in zip(listed, mixtures, strict=True)}
        )

    if proof.stance is None:
        stacks = {b: proof.program.model.stack(blocks[b].shocks) for b in listed}
        design = design_of(mixtures := lists_for(stacks, proof.factors, proof.c))
    else:
        design, mixtures = aimed_lists(proof, blocks, lists_for, design_of, effort)
    require_kept(design, [m for m in mixtures if not m.feasible], effort)
    for b, found in zip(listed, mixtures, strict=True):
        require_variety(relaxation, blocks[b], np.asarray(proof.factors[b]), found.part())
    if method == "exact":
        design = exact.optimize(relaxation, mixtures, effort)
        require_kept(design, [], effort)
    return design


def _seed(relaxation: Relaxation, block: Block, stack: Array, relaxed: Array) -> Seed:
    program, arms = relaxation._program, relaxation.problem._arms
    if not arms:
        begin = partial(first_list, block, stack, relaxed, program.shares(block))
        return Seed(len(block.shocks), len(block.rows), begin)
    counts = [i for i, c in enumerate(program.constraints.values()) if isinstance(c, FixedCount)]
    block = block.with_rows(
        ~np.isin(block.rows.origin, np.flatnonzero(np.isin(program.owners, counts)))
    )
    shocks = arms.stacked(block.shocks, len(program.labels))
    begin = partial(first_arm_list, block, shocks, stack, relaxed, arms.shares)
    return Seed(len(shocks), len(arms.names) * len(block.rows), begin)
