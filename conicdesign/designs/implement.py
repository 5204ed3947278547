"""From the relaxed covariance to a design that can be drawn."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from conicdesign import parallel
from conicdesign.certificates.certificate import Certificate
from conicdesign.constraints.correlation import Together
from conicdesign.constraints.count import FixedCount
from conicdesign.constraints.share import sets_share
from conicdesign.covariance import Covariance
from conicdesign.criterion.objective import Cell, criterion, worst_case_variance
from conicdesign.designs import exact, mixture
from conicdesign.designs.arm_lists import first_arm_list
from conicdesign.designs.arm_parts import Dealt, Nested
from conicdesign.designs.design import Design
from conicdesign.designs.gaussian import principal_axes, round_factor
from conicdesign.designs.mixture import Effort, Seed
from conicdesign.designs.parts import Listed, Part
from conicdesign.designs.seeding import EXHAUSTED, first_list
from conicdesign.designs.standard import dealt_parts, with_arms
from conicdesign.designs.weighted import ENUMERATED, Mixture
from conicdesign.errors import (
    InfeasibleError,
    InputError,
    NotFoundError,
    TooLargeError,
    check_choice,
    deadline_after,
    listing,
    warn,
)
from conicdesign.linalg import Array, psd_factor
from conicdesign.problem.arms import Arms
from conicdesign.problem.block import LISTED_SIZE, Block
from conicdesign.problem.cuts import NO_CUTS
from conicdesign.problem.model import DENSE_ORDER
from conicdesign.problem.program import Program
from conicdesign.progress import reporting
from conicdesign.relaxation.attempt import Means
from conicdesign.relaxation.relaxation import Relaxation
from conicdesign.relaxation.routes.base import Settings
from conicdesign.relaxation.solve import solve_by
from conicdesign.tolerances import AUDITED, TIE

METHODS = ("auto", "gaussian", "mixture", "exact")

_OWN_LIMITS = 1e-4
"""A user's Σ with a larger gap was held back by something."""

_LOOSER = (0, 0.01, 0.05, 0.2, 0.5, 1, 2)
"""Allowances to try for lists, as shares of the way from the relaxation's to that of rounding."""

_CHEAP = 1.03
"""About what one list for a few hundred units loses to a list for each village among them."""


@reporting("Implementing")
def implement(
    relaxation: Relaxation | Certificate,
    *,
    method: str = "auto",
    time_limit: float | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> Design:
    """Turn the relaxed Σ into a distribution over 0/1 assignments. No randomness is involved.

    Parameters
    ----------
    relaxation
        From :func:`solve`, or the certificate of any Σ from :func:`certify`.
    method
        ``"gaussian"`` is the paper's rounding. It works at any size, but keeps few constraints,
        and warns of those that it breaks. ``"mixture"`` optimises a weighted list of assignments
        for each block of up to 2,000 units: it keeps every constraint and has a lower variance.
        ``"exact"`` finds the best of all 0/1 designs, for blocks of up to 20 units. ``"auto"``
        rounds if that keeps every constraint, and else uses mixtures for the constrained blocks.
    time_limit
        Seconds after which lists are no longer improved. They still keep every constraint, but
        then depend on the machine's speed. Drawing the first lists is not cut short.
    n_jobs, progress
        As for :func:`solve`.

    Raises
    ------
    InfeasibleError
        If no 0/1 design was found to meet a constraint. It gives the closest value reached. Unless
        every assignment was tried that is no proof, and the error is a :class:`SolverError` too.
    TooLargeError
        Before any work, if a block is too large for the method.
    """
    if isinstance(relaxation, Certificate):
        relaxation = _relaxation_of(relaxation)
    if not isinstance(relaxation, Relaxation):
        raise InputError(
            f"Expected a Relaxation, not a {type(relaxation).__name__}. Use solve(problem), or "
            "for a covariance of your own certify(problem, covariance)."
        )
    check_choice("method", method, METHODS)
    if method == "exact":
        relaxation.problem._refuse_arms("The exact method")
    if method == "exact" and len(relaxation._program.cuts):
        raise InputError("The exact method needs no tightened certificate. Use solve(problem).")
    parallel.check_jobs(n_jobs)
    effort = Effort(n_jobs, deadline_after(time_limit))
    with parallel.threads_for(np.bincount(relaxation._program.labels).max()):
        design = _rounded(relaxation, method) or _affordable(relaxation, method, effort)
    if effort.expired and design.method != "gaussian":
        warn(
            "The time limit was reached. The design keeps every constraint, but more time may "
            "lower its variance."
        )
    certificate = relaxation.certificate
    if certificate._given and certificate.gap > _OWN_LIMITS and design.method != "gaussian":
        warn(
            "The list was optimised under the problem's constraints alone, so it may break limits "
            "that only your Σ knows of. State them with Custom, or use method='gaussian'."
        )
    for label, how in design._broken.items():
        warn(
            f"Gaussian rounding breaks {label!r}: {how} (the relaxation has "
            f"{relaxation.constraints.value[label]:.6g}). Use method='mixture' "
            "(--method mixture) to keep it."
        )
    return design


def _relaxation_of(certificate: Certificate) -> Relaxation:
    certificate._require_feasible()
    if any(m.assumed is not None for m in certificate._proof.multipliers):
        raise InputError("This certificate holds only for the design that it came with. Use solve.")
    return Relaxation(certificate.problem, certificate, ())


def _rounded(relaxation: Relaxation, method: str) -> Design | None:
    """Gaussian rounding, if it is asked for or will do."""
    counted = any(b.counts is not None and len(b.shocks) > 1 for b in relaxation._program.blocks)
    if method != "gaussian" and (method != "auto" or counted):
        return None
    design = _assemble(relaxation, "gaussian", {})
    dearer = design._surcharge > _OWN_LIMITS * relaxation.worst_case_variance
    return design if method == "gaussian" or not (design._broken or dearer) else None


def _affordable(relaxation: Relaxation, method: str, effort: Effort) -> Design:
    """Where costs are lumpy, more money must be kept back for every draw to be within the total."""
    problem, purse = relaxation.problem, relaxation.problem._share.purse
    means = Means(Settings(problem.p, AUDITED, effort.deadline), n_jobs=effort.n_jobs)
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
    rounded, best, least = _assemble(relaxation, "gaussian", {})._excesses, None, math.inf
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
    cells = [
        Cell.closed(model.stack(b.shocks) @ psd_factor(moments.among(b.shocks)))
        for b in program.blocks
    ]
    return worst_case_variance(criterion(cells, model.p), model.shape[0], model.p)


def _within(relaxation: Relaxation, blocks: Sequence[Block], method: str, effort: Effort) -> Design:
    listed = [
        b for b, block in enumerate(blocks) if method != "auto" or block.constrained or block.counts
    ]
    listed = sorted(
        {
            *(listed or range(len(blocks))),
            *(b for b, block in enumerate(blocks) if len(block.shocks) == 1),
        }
    )
    width = relaxation.problem._arms.treated if relaxation.problem._arms else 1
    _require_size(width * max(len(blocks[b].shocks) for b in listed), method)
    proof = relaxation.certificate._proof
    seeds = [_seed(relaxation, blocks[b], np.asarray(proof.factors[b])) for b in listed]
    mixtures = mixture.optimize(
        seeds, relaxation.problem.p, proof.c, effort, move_c=len(listed) == len(blocks)
    )
    design = _assemble(
        relaxation, "mixture", dict(zip(listed, (m.part() for m in mixtures), strict=True))
    )
    _require_kept(design, [m for m in mixtures if not m.feasible], effort)
    for b, found in zip(listed, mixtures, strict=True):
        _require_variety(relaxation, blocks[b], np.asarray(proof.factors[b]), found.part())
    if method == "exact":
        design = exact.optimize(relaxation, mixtures, effort)
        _require_kept(design, [], effort)
    return design


def _seed(relaxation: Relaxation, block: Block, relaxed: Array) -> Seed:
    program, arms = relaxation._program, relaxation.problem._arms
    stack = program.model.stack(block.shocks)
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


def _assemble(relaxation: Relaxation, method: str, lists: dict[int, Part]) -> Design:
    """The design with these lists, that rounds the other blocks."""
    proof, arms = relaxation.certificate._proof, relaxation.problem._arms
    if arms:
        return _assemble_arms(relaxation, arms, method, lists)
    parts = [
        lists.get(b) or round_factor(block.shocks, factor, proof.program.shares(block))
        for b, (block, factor) in enumerate(zip(proof.program.blocks, proof.factors, strict=True))
        if len(block.shocks) > 1
    ]
    moments = Covariance(proof.program.source, proof.program.means, parts)
    return Design(relaxation.problem, method, moments, relaxation.certificate)


def _assemble_arms(
    relaxation: Relaxation, arms: Arms, method: str, lists: dict[int, Part]
) -> Design:
    proof, program = relaxation.certificate._proof, relaxation._program
    parts, size, alone = [], len(program.labels), np.bincount(program.labels)[program.labels] == 1
    if program.sparse or arms.treated * np.bincount(program.labels).max() > 2 * DENSE_ORDER:
        raise TooLargeError(
            f"With arms, a block takes up to {min(DENSE_ORDER, 2 * DENSE_ORDER // arms.treated):,} "
            "units. Split the problem with blocks= (--blocks)."
        )
    for b, (block, factor) in enumerate(zip(program.blocks, proof.factors, strict=True)):
        if len(block.shocks) > 1:
            axes, scales = principal_axes(np.asarray(factor))
            parts.append(
                lists.get(b) or Nested(arms.stacked(block.shocks, size), axes, scales, arms.shares)
            )
    parts += dealt_parts(relaxation.problem, program.source, np.where(alone, np.arange(size), -1))
    return with_arms(relaxation.problem, method, program.source, parts, relaxation.certificate)


def _require_size(size: int, method: str) -> None:
    if method == "exact" and size > exact.EXACT_SIZE:
        raise TooLargeError(
            f"The exact method takes blocks of up to {exact.EXACT_SIZE} units, and one has "
            f"{size:,}. Use method='mixture' (--method mixture), or split the problem with "
            "blocks= (--blocks). An intercept joins all blocks of a small problem."
        )
    if size > LISTED_SIZE:
        raise TooLargeError(
            f"A mixture takes blocks of up to {LISTED_SIZE:,} units, and one has {size:,}. State "
            "the constraints within smaller groups, as with FixedCount(villages) (--strata), "
            "split the problem with blocks= (--blocks), or use method='gaussian' "
            "(--method gaussian), which may not keep the constraints."
        )


def _require_variety(relaxation: Relaxation, block: Block, relaxed: Array, part: Listed) -> None:
    """Treating everybody or nobody balances anything, and is no answer unless it is optimal."""
    used = part.assignments[part.weights > AUDITED]
    if (
        block.limits is None
        or relaxation.problem.arms
        or (used != used[:, :1]).any()
        or (relaxed @ relaxed[0]).min() > 0.9
    ):
        return
    constraints, slack = relaxation.problem._constraints, relaxation.constraints.slack
    labels = [k for k, c in constraints.items() if slack[k] < AUDITED and not sets_share(c)]
    raise (InfeasibleError if len(block.shocks) <= ENUMERATED else NotFoundError)(
        f"The only 0/1 design found to meet {listing(labels)} treats all {len(block.shocks):,} "
        "units of a block or none. Exact balance on a continuous covariate seldom allows another. "
        "Loosen the limit.",
        labels,
    )


def _require_kept(design: Design, failed: Sequence[Mixture], effort: Effort) -> None:
    """Merged units agree in every draw, so they only seem not to when the marginals are off."""
    constraints = design.problem._constraints
    merges = [
        label for label, constraint in constraints.items() if isinstance(constraint, Together)
    ]
    broken = {label: how for label, how in design._broken.items() if label not in merges}
    if not failed and not broken:
        return
    closest = "; ".join(f"{label!r}: {how}" for label, how in broken.items())
    remedy = "Loosen a constraint, in small steps since much less may do, or remove one."
    if merges and any(isinstance(constraints[label], FixedCount) for label in broken):
        remedy = (
            f"The groups of {merges[0]!r} may not add up to the count. To fix the number of groups "
            "instead, make them the intervention units, or use cluster(..., fixed_count=True) "
            "(--method complete-cluster)."
        )
    sharing = design.certificate._proof.program.sharing if design.certificate else []
    found = f"The closest one found misses {closest or 'the probability of treatment'}."
    if sharing:
        found, broken = (
            f"A block does not meet its share of {listing(sharing)}.",
            dict.fromkeys(sharing, ""),
        )
    tried_all = any(m.demands.size <= EXHAUSTED and not m.block.nonlinear for m in failed)
    tried_all &= not design.problem.arms and not design.problem._share.purse
    if tried_all and not sharing:
        raise InfeasibleError(
            f"The relaxation meets the constraints, but no 0/1 design does. {found} {remedy}",
            broken or constraints,
        )
    if effort.expired:
        remedy += " Or raise time_limit (--time-limit), which cut the search short."
    raise NotFoundError(
        f"The search found no 0/1 design that meets the constraints, though there may be one. "
        f"{found} {remedy} A list of your own can be used with from_assignments (--method listed).",
        broken or constraints,
    )
