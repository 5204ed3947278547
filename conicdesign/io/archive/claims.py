"""What a design claims, each held against the distribution that is really drawn."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from conicdesign.certificates.certificate import Certificate, certificate_of
from conicdesign.certificates.factors import correlation_times
from conicdesign.certificates.proof import Proof
from conicdesign.designs.arm_parts import Dealt, Nested, Staged
from conicdesign.designs.design import Design
from conicdesign.designs.exact import hull_limit
from conicdesign.designs.field import Field
from conicdesign.designs.gaussian import Gaussian, Rounded
from conicdesign.designs.parts import Exchangeable, Listed, Part, Shifted
from conicdesign.designs.ranked import Ranked
from conicdesign.display import span
from conicdesign.errors import InputError
from conicdesign.inference.analysis import Analysis
from conicdesign.linalg import Array, components, indicator, members
from conicdesign.problem.block import allowances
from conicdesign.problem.problem import Problem
from conicdesign.problem.program import joins, stacked
from conicdesign.relaxation.solve import with_bests
from conicdesign.tolerances import AUDITED, TIE

_MODESTY = 1e-4
"""How much worse than what is found a claim may be. It may be better only by ``AUDITED``."""

OPTIMISED = ("gaussian", "mixture", "exact")

_PARTS: dict[str, tuple[type, ...]] = {
    "gaussian": (Rounded, Nested, Dealt),
    "mixture": (Listed, Rounded, Nested, Dealt),
    "exact": (Listed,),
    "bernoulli": (Dealt,),
    "saturation": (Exchangeable, Staged),
    "listed": (Listed,),
    "shifted blocks": (Shifted,),
    **dict.fromkeys(
        ("complete", "stratified", "cluster", "leave-out", "one per group", "non-recentered"),
        (Exchangeable, Dealt),
    ),
}
"""The kinds of part that each method draws."""


class Check(NamedTuple):
    """One claim, whether it holds, and what was found."""

    check: str
    passed: bool
    detail: str

    @classmethod
    def of(cls, check: str, faults: Iterator[str], otherwise: str) -> "Check":
        """The claim that fails by the first of ``faults``."""
        fault = next(faults, None)
        return cls(check, fault is None, fault or otherwise)


def checks_of(design: Design) -> Iterator[Check]:
    """All that can be checked from the design alone."""
    own = Check.of("distribution", _distribution_faults(design), f"is a {design.method} design")
    yield own
    if (claimed := design.certificate) is None:
        return
    subject = Check.of("subject", _subject_faults(design, claimed), "is this design's problem")
    yield subject
    yield from _bound_checks(design, claimed)
    if design.problem._bests and not design._saved:
        yield _bests_check(design.problem)
    if own.passed and subject.passed:
        yield Check.of("draws", _draw_faults(design, claimed), "follow from the certified solution")
        if design.method != "gaussian":
            broken = (f"breaks {label!r}: {how}" for label, how in design._broken.items())
            yield Check.of("constraints", broken, "hold on the 0/1 design")
            yield _variance_check(design, claimed)


def _distribution_faults(design: Design) -> Iterator[str]:
    """Estimates are recentered on the stated probabilities, so those must be the true ones."""
    moments, method, parts = design._moments, design.method, design._parts
    if method not in _PARTS or not all(isinstance(part, _PARTS[method]) for part in parts):
        yield f"is not of the kind {method!r}"
    if (method in OPTIMISED) != (design.certificate is not None):
        yield f"a {method} design {'needs a' if method in OPTIMISED else 'has no'} certificate"
    covered = sum(len(part.shocks) for part in parts)
    if covered != np.sum(moments.block_of >= 0):
        yield "its parts overlap"
    if method not in (*OPTIMISED, "cluster") and len(moments.shock_means) < len(moments.source):
        yield f"a {method} design does not merge units"
    if method not in (*OPTIMISED, "cluster", "bernoulli") and covered < len(moments.shock_means):
        yield f"a {method} design flips no coins"
    if not np.all((moments.shock_means >= 0) & (moments.shock_means <= 1)):
        yield "a probability is outside 0 to 1"
    if arms := design.problem._arms:
        lists = (
            p.assignments.reshape(len(p.weights), arms.treated, -1)
            for p in parts
            if isinstance(p, Listed)
        )
        if covered < len(moments.shock_means) or any(g.sum(axis=1).max() > 1 for g in lists):
            yield "it can put a unit in two arms"
    for part in parts:
        if not np.allclose(_means(part), moments.shock_means[part.shocks], rtol=0, atol=AUDITED):
            yield "it does not treat units with the stated probabilities"


def _means(part: Part) -> Array | float:
    """The true probabilities of treatment, or NaN if the part is no distribution."""
    if isinstance(part, Listed | Exchangeable):
        proper = part.weights.min() >= 0 and math.isclose(part.weights.sum(), 1, abs_tol=AUDITED)
        return math.nan if not proper else part.means if isinstance(part, Listed) else part.mean
    if isinstance(part, Dealt | Nested | Staged):
        proper = part.shares.min() >= 0 and math.isclose(part.shares.sum(), 1, abs_tol=AUDITED)
        if not proper or (isinstance(part, Nested) and np.isnan(_means(part.fields[0]))):
            return math.nan
        each = len(part.shocks) // (len(part.shares) - 1 or 1)
        return part.mean if isinstance(part, Staged) else np.repeat(part.shares[1:], each)
    assert isinstance(part, Rounded | Shifted)
    some = np.arange(len(part.shocks))
    some = some[:: 1 + len(some) // 200] if isinstance(part, Field) else some
    if isinstance(part, Rounded):
        return part.q if np.allclose(part.latent_variances(some), 1, atol=AUDITED) else math.nan
    return part.q if np.array_equal(np.sort(part.places), some) else math.nan


def _subject_faults(design: Design, claimed: Certificate) -> Iterator[str]:
    """A certificate for another q, or for more merged units, bounds another problem."""
    problem, program, moments = design.problem, claimed._proof.program, design._by_arm[:2][-1]
    if problem.arms and claimed._proof.witnesses is None:
        yield "is for one treatment, and not for arms"
    share, purse, q = problem._share, problem._share.purse, np.full(len(program.source), program.q)
    if not np.allclose(moments.means, q, rtol=0, atol=TIE):
        yield f"is for q = {span(q)}, but the design treats {span(moments.means)}"
    low, high = (purse.low, purse.high) if purse else (share.q * share.fixed, share.q)
    if np.any((q < low - TIE) | (q > high + TIE)) or (
        purse and purse.costs @ q > purse.total * (1 + TIE)
    ):
        yield f"is for q = {span(q)}, which the problem's budget does not allow"
    source = components(stacked(problem._constraints, "_merges", program.scope))
    if not np.array_equal(source, program.source) or not np.array_equal(source, moments.source):
        yield "is for other merged units than the constraints ask for"
    for each in (program, *(witness.program for witness in claimed._proof.witnesses or ())):
        links = [joins(each.constraints, each.scope, source, not each.exact)]
        links += [each.model.reach, each.model.covariate_reach] * each.exact
        if components(indicator(each.labels).T, *links).max() != each.labels.max():
            yield "splits into blocks what belongs together"
    if (
        claimed._proof.witnesses is not None
        and not problem._bounded_freely
        and not all(c._fixed_on for c in problem.constraints)
    ):
        yield "covers other q, at which a constraint is not known"


def _bound_checks(design: Design, claimed: Certificate) -> Iterator[Check]:
    proof = claimed._proof
    try:
        found = certificate_of(design.problem, proof, *proof.bounds())
    except (ArithmeticError, IndexError, TypeError, ValueError, np.linalg.LinAlgError) as error:
        yield Check("bounds", False, f"cannot be worked out ({error})")
        return
    yield Check(
        "lower bound",
        1 - _MODESTY <= claimed.lower_bound / (found.lower_bound or math.nan) <= 1 + AUDITED,
        f"{found.lower_bound:.9g}, claimed {claimed.lower_bound:.9g}",
    )
    yield Check(
        "upper bound",
        (1 - AUDITED) * found.upper_bound
        <= claimed.upper_bound
        <= (1 + _MODESTY) * found.upper_bound,
        f"{found.upper_bound:.9g}, claimed {claimed.upper_bound:.9g} (gap {found.gap:.1e})",
    )
    if proofs := [
        m for each in (proof, *(proof.witnesses or ())) for m in each.multipliers if m.conic
    ]:
        forged = [label for label in found.assumes if _provable(proof, label)]
        yield Check(
            "cones", not forged, f"the multipliers of {len(proofs):,} blocks, by projection"
        )
    allowed, needed = proof.program.allowances, _needed(design, proof)
    if allowed or needed:
        same = all(
            math.isclose(allowed.get(k, math.nan), t, rel_tol=_MODESTY, abs_tol=AUDITED)
            for k, t in needed.items()
        )
        yield Check("penalties", same and set(allowed) == set(needed), f"cost {found.cost:.6g}")
    yield Check(
        "feasibility",
        found.violation <= AUDITED and abs(claimed.violation) <= AUDITED,
        f"largest violation {found.violation:.1e}, claimed {claimed.violation:.1e}",
    )

    # An extra row is either a nonlinear constraint's, and noted, or must hold for all assignments.
    extra = [
        (b, block, m)
        for b, (block, m) in enumerate(zip(proof.program.blocks, proof.multipliers, strict=True))
        if (m.assumed is not None or m.assumed_limit) and (m.conic or not block.nonlinear)
    ]
    if extra:
        holds = len(design._shifts) == len(proof.multipliers) and all(
            m.assumed is not None
            and hull_limit(block, proof.program.shares(block), m.assumed, design._shifts[b])[0]
            <= m.assumed_limit + TIE * np.abs(m.assumed).sum()
            for b, block, m in extra
        )
        yield Check("all assignments", holds, f"the bound of {len(extra):,} blocks, by enumeration")


def _bests_check(problem: Problem) -> Check:
    """Regret is against the least variance at each p, which the dual finds again."""
    found = with_bests(problem.replace())._bests
    same = np.allclose(found, problem._bests, rtol=_MODESTY, atol=0)
    return Check("regret", same, f"is against the least variances at {len(found)} values of p")


def _provable(proof: Proof, label: str) -> bool:
    convex = proof.program.nonlinear.get(label)
    return convex is not None and convex.cones.symmetric


def _needed(design: Design, proof: Proof) -> dict[str, float]:
    """The penalties' excess at the certified Σ. Those whose code is gone are taken as saved."""
    blocks = [
        replace(block, nonlinear=tuple(n for n in block.nonlinear if n.label not in design._saved))
        for block in proof.program.blocks
    ]
    saved = {k: t for k, t in proof.program.allowances.items() if k in design._saved}
    return allowances(blocks, [*map(np.asarray, proof.factors)]) | saved


def _draw_faults(design: Design, claimed: Certificate) -> Iterator[str]:
    """Rounding must round the certified matrix unless that is tightened. An exact design has it."""
    proof, moments = claimed._proof, design._moments
    if len(proof.program.cuts) and design.method == "exact":
        yield "have a certificate that is not the exact method's"
    listed = design.method == "mixture" and Listed in (kinds := set(map(type, design._parts)))
    listed = listed and kinds <= {Listed, Dealt}
    for shocks, factor in zip(members(proof.program.labels), proof.factors, strict=True):
        at = moments.block_of[shocks[0]]
        if listed or (len(shocks) == 1 and (at < 0 or design.problem.arms)):
            continue
        own = (
            design.problem._arms.stacked(shocks, len(proof.program.labels))
            if design.problem._arms
            else shocks
        )
        if (
            at < 0
            or isinstance(design._parts[at], Dealt)
            or not np.array_equal(design._parts[at].shocks, own)
        ):
            yield "are not made in the certificate's blocks"
            continue
        part, probes = design._parts[at], np.sin(np.outer(1 + shocks, np.arange(1, 4)))
        part = part.fields[0] if isinstance(part, Nested) else part
        strata = part.strata if isinstance(part, Ranked) else None
        if not np.array_equal(np.array(strata), np.array(proof.program.strata)):
            yield "do not keep the counts that the problem states"
        if isinstance(part, Gaussian | Field) and not len(proof.program.cuts):
            drawn = correlation_times(part._factor, probes)
        elif design.method == "exact":
            scale = proof.program.scale[shocks, None]
            drawn = part.multiply(probes / scale) / scale / proof.program.variance
        else:
            continue
        if not np.allclose(
            drawn, correlation_times(factor, probes), rtol=0, atol=AUDITED * len(shocks) ** 0.5
        ):
            yield "do not have the certified correlations"
    if design.method == "mixture" and {type(part) for part in design._parts} == {Gaussian}:
        yield "are rounded, and come from no list"


def _variance_check(design: Design, claimed: Certificate) -> Check:
    """No design within the constraints beats the bound, and a list can be anything."""
    if not claimed.variance_bound:
        return Check("variance", True, "has no bound to beat")
    try:
        ratio = (Analysis.of(design).total_variance() + design._surcharge) / claimed.variance_bound
    except InputError as error:
        return Check("variance", True, f"is infinite for some effect: {error}")
    return Check("variance", ratio >= 1 - _MODESTY, f"is {ratio:.6g} times the bound")
