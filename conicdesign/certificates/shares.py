"""A bound that covers the choice of q.

Multipliers found at one q bound the variance at any other by a constant over their budget there,
q(1−q)·Σλ + μ'b(q). Each limit b is a quadratic in q, or for a count one between each two whole
numbers. So over a short span of q the budget is below a line, and the variance above one.
"""

import math
from collections.abc import Sequence

import numpy as np

from conicdesign.certificates.proof import Proof
from conicdesign.constraints.count import expected_count
from conicdesign.constraints.spending import Purse
from conicdesign.criterion.objective import worst_case_variance
from conicdesign.linalg import Array, exponent
from conicdesign.problem.cuts import LIMITS
from conicdesign.problem.problem import Problem
from conicdesign.problem.program import Program
from conicdesign.tolerances import AUDITED, NEGLIGIBLE, TIE, TINY

_SPANS = 50_000
"""From a millionth of the largest q up to it, in equal ratios. That loses under 1e-7."""


def over_all_q(problem: Problem, bounds: Sequence[tuple[Proof, float]]) -> float:
    """From bounds on J, one on the objective at any q that costs no more than the first's."""
    program, at = bounds[0][0].program, spans(problem, [proof for proof, _ in bounds])
    totals = np.max([least_totals(problem, *pair, at) for pair in bounds], axis=0)
    least = (totals.min() - problem._charge(program.q)) / program.model.shape[0] ** (1 / problem._p)
    return float(least ** -exponent(problem._p)) if least > 0 else math.inf


def without_constraints(problem: Problem, bounds: Sequence[tuple[Proof, float]]) -> float:
    """The same from those that use no limit on Σ. With money, q(1−q)·Σλ is the most it buys."""
    found = [math.inf]
    for proof, upper in bounds:
        if not any(block.constrained for block in proof.program.blocks):
            program, purse = proof.program, problem._share.purse
            most = bought(proof, purse) if purse else program.variance * proof.budget
            found.append(upper * (most / proof.budget) ** exponent(problem._p))
    return min(found)


def bought(proof: Proof, purse: Purse) -> float:
    """The largest Σ λₖ·qₖ(1−qₖ) within the purse."""
    program, weights = proof.program, np.zeros(len(proof.program.labels))
    for block, multipliers in zip(program.blocks, proof.multipliers, strict=True):
        weights[block.shocks] = multipliers.diagonal
    purse = purse.merged(program.source)
    if np.any((program.scale == 0) & (purse.high > 0) & (purse.low < 1)):
        return math.inf
    weights /= np.where(program.scale > 0, program.scale**2, 1.0)
    return purse.best(weights + TINY**0.5)[1] * (1 + NEGLIGIBLE)


def spans(problem: Problem, proofs: Sequence[Proof]) -> Array:
    """Both ends of spans that cover every allowed q."""
    if (whole := problem._whole_shares) is not None:
        return np.array([whole, whole])
    share, program = problem._share, proofs[0].program
    sizes = np.unique(_count_sizes(program)[_kinds(program) == "count"])
    ends = [[0], np.geomspace(AUDITED * share.q, share.q, _SPANS)]
    ends += [[proof.program.q for proof in proofs], [budget.q for budget, _ in share.penalties]]
    edges = np.concatenate([*ends, *(np.arange(n) / n for n in sizes)])
    edges = np.union1d(np.clip(edges, *_within_reach(program, share.q)), [program.q])
    return np.array([edges[:-1], edges[1:]])


def least_totals(problem: Problem, proof: Proof, upper: float, at: Array) -> Array:
    """The least variance plus cost of q in each span, given the proof's bound on J."""
    program, budget = proof.program, proof.budget
    if not math.isfinite(upper):
        return np.full(at.shape[1], -np.inf)
    ends, curvature = _budgets(proof, at)
    ends += curvature * (at[1] - at[0]) ** 2 / 4
    top = np.where(ends.max(axis=0) > 0, ends.max(axis=0), np.nan)
    product = budget * worst_case_variance(upper, program.model.shape[0], problem._p)
    totals = (product * (2 * top - ends) / top**2 + problem._charge(at)).min(axis=0)
    return np.where(_applies(proof, at), np.nan_to_num(totals, nan=np.inf, posinf=np.inf), -np.inf)


def _within_reach(program: Program, most: float) -> tuple[float, float]:
    """The least and the largest q at which correlations within ±1 can meet each limit on Σ."""
    rows, own = program.rows, _kinds(program) == "covariance"
    trace, swing = (
        np.bincount(rows.owner, weights, len(rows))[own]
        for weights in (
            rows.weight * (rows.first == rows.second),
            abs(rows.weight) * (rows.first != rows.second),
        )
    )
    slopes, limits = (
        np.append(trace - swing, -trace - swing),
        np.append(rows.upper[own], -rows.lower[own]),
    )
    low = np.max(limits[slopes < 0] / slopes[slopes < 0], initial=0)
    high = np.min(limits[slopes > 0] / slopes[slopes > 0], initial=1)
    least, largest = 0.5 - np.sqrt(0.25 - np.clip([low, high], 0, 0.25))
    return least, min(most, largest) if most <= 0.5 else most


def _budgets(proof: Proof, q: Array) -> tuple[Array, float]:
    """The budget at each q, on the scale of Σ, and a cap on half its second derivative."""
    program, weights = proof.program, proof.row_weights
    rows, kinds, variance = program.rows, _kinds(program), program.variance
    weights = weights / rows.norms
    spent = weights * np.where(weights > 0, rows.upper, np.where(weights < 0, rows.lower, 0))
    pairs = zip(program.blocks, proof.multipliers, strict=True)
    convex = variance * sum(m.implied(block)[1] for block, m in pairs)
    scaling = proof.budget - (spent[kinds != "correlation"].sum() + convex) / variance
    terms = np.array([spent[kinds == "covariance"].sum() + convex, scaling, -scaling])
    terms += weights[kinds == "cut"] @ LIMITS[program.cuts[:, 0]]
    budgets, curvature, sizes = np.polyval(terms[::-1], q), abs(terms[2]), _count_sizes(program)
    for size in np.unique(sizes[kinds == "count"]):
        weight = weights[(kinds == "count") & (sizes == size)].sum()
        fraction = expected_count(size, q) % 1
        budgets += weight * fraction * (1 - fraction)
        curvature += abs(weight) * size**2
    return budgets, curvature


def _applies(proof: Proof, at: Array) -> Array:
    """Whether the faces that the proof rests on are forced throughout each span."""
    program, forced, single = proof.program, proof.forced, at[0] == at[1]
    rows, kinds, applies = program.rows, _kinds(program), np.ones(at.shape[1], bool)
    for size in np.unique(_count_sizes(program)[forced & (kinds == "count")]):
        applies &= single & (expected_count(size, at[0]) % 1 == 0)
    zero = (np.isinf(rows.lower) | (rows.lower == 0)) & (np.isinf(rows.upper) | (rows.upper == 0))
    if (forced & (kinds != "correlation") & ~zero).any():
        applies &= single & (np.abs(at[0] - program.q) <= TIE)
    return applies


def _kinds(program: Program) -> Array:
    kinds = [str(constraint._fixed_on) for constraint in program.constraints.values()]
    return np.array([*kinds, "cut"])[program.owners]


def _count_sizes(program: Program) -> Array:
    return program.rows.vectors.sum(axis=1)
