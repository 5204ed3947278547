"""Finding a list of assignments that meets a block's constraints, and keeping it so."""

import time
from dataclasses import replace

import numpy as np
from scipy import sparse

from conicdesign import progress
from conicdesign.constraints.count import expected_count
from conicdesign.constraints.rows import Counts
from conicdesign.designs import assignments
from conicdesign.designs.demands import Demands, cut
from conicdesign.designs.tilt import Tilt
from conicdesign.designs.weighted import ENUMERATED, Mixture, list_length
from conicdesign.linalg import Array, Shares, components, indicator, psd_factor
from conicdesign.problem.block import Block, Nonlinear
from conicdesign.tolerances import AUDITED, SATISFIED, TIE

EXHAUSTED = 14
"""Up to this many shocks, every assignment is tried before a block is given up."""

_CUTS = 200
"""The most rows that are added to find a first list within the nonlinear constraints."""


def first_list(block: Block, factors: Array, relaxed: Array, q: Shares, deadline: float) -> Mixture:
    """A list near the ``relaxed`` factor. If it is not feasible, it came closest."""
    q = 0.5 if np.all(q * (1 - q) == 0) else q  # A certain treatment is alone, and is never listed.
    mixture = made_feasible(_drawn(block, factors, relaxed, q), deadline)
    if not mixture.feasible and ENUMERATED < len(relaxed) <= EXHAUSTED:
        mixture = made_feasible(_drawn(block, factors, relaxed, q, EXHAUSTED), -np.inf)
    for _ in range(_CUTS):
        if not mixture.feasible or not (broken := _broken(block, mixture.correlation())):
            return mixture
        if time.time() > deadline:
            break
        mixture = _cut_off(mixture, broken)
        mixture = mixture if mixture.feasible else made_feasible(mixture, deadline)
    return replace(mixture, state=replace(mixture.state, violation=np.inf))


def kept_within(mixture: Mixture, anchor: Mixture) -> Mixture:
    """The list within the nonlinear constraints, which the ``anchor`` meets.

    Rows that cut off its C bring it near, and a little of the anchor takes it the rest of the way.
    """
    if not mixture.block.nonlinear or not mixture.feasible:
        return mixture
    block, safe = mixture.block, anchor.correlation()
    for _ in range(_CUTS // 20):
        own = mixture.correlation()
        if not (broken := _broken(block, own)):
            return mixture
        nearly = not _broken(block, 0.95 * own + 0.05 * safe)
        if not (tighter := _cut_off(mixture, broken)).feasible:
            break
        mixture = tighter
        if nearly:
            break
    own, low, high = mixture.correlation(), 0.0, 1.0
    for _ in range(9):
        share = (low + high) / 2
        low, high = (share, high) if _broken(block, own + share * (safe - own)) else (low, share)
    return mixture.blended(anchor, high)


def _broken(block: Block, correlation: Array) -> Nonlinear | None:
    factor = psd_factor(correlation) if block.nonlinear else correlation
    return next((n for n in block.nonlinear if n.violation(factor) > SATISFIED), None)


def _cut_off(mixture: Mixture, broken: Nonlinear) -> Mixture:
    demands = mixture.demands.with_row(*cut(broken, mixture.correlation()))
    row = replace(demands, flat=demands.flat[[-1]]).features(mixture.g)[:, -1]
    state = replace(mixture.state, theta=np.append(mixture.state.theta, 0.0))
    features = np.column_stack([mixture.features, row])
    return replace(mixture, demands=demands, features=features, state=state).settled()


def _drawn(
    block: Block, factors: Array, relaxed: Array, q: Shares, small: int = ENUMERATED
) -> Mixture:
    """All assignments of a ``small`` block, or else Gaussian draws that are mended to the counts.

    If none meets the counts, the list is of those that do not, to show how near they come.
    """

    def candidates(demands: Demands) -> Array:
        if demands.size > small:
            return demands.candidates(relaxed, 0, list_length(demands))
        g = assignments.all_assignments(demands.size)
        return g[assignments.meets(g, demands.counts)]

    counted = block if len(relaxed) <= small else _with_implied_counts(block, relaxed, q)
    g = candidates(demands := Demands.of(counted, q))
    if len(g) <= (0 if demands.size <= small else list_length(demands) // 20):
        g = candidates(demands := Demands.of(block, q, null_as_counts=False))
    if not len(g):
        g = candidates(demands := Demands.of(replace(block, counts=None), q, null_as_counts=False))
    return list_of(block, factors, demands, g)


def list_of(block: Block, factors: Array, demands: Demands, g: Array) -> Mixture:
    """These assignments, not yet weighted."""
    features = np.zeros((0, demands.limits.shape[1]))
    state = Tilt(np.zeros(0), np.zeros(features.shape[1]), np.inf)
    return Mixture(block, factors, demands, g[:0], features, state).extended(g, 1.0)


def _with_implied_counts(block: Block, relaxed: Array, q: Shares) -> Block:
    """Where uncorrelated groups make up a fixed count, each group's own count is fixed too."""
    if (counts := block.counts) is None:
        return block
    groups = indicator(components(sparse.csr_array(np.abs(relaxed @ relaxed.T) > AUDITED))).T
    fixed = counts.matrix[counts.lower == counts.upper]
    parts = (fixed[:, None] * groups.toarray()).reshape(-1, len(relaxed))
    totals = expected_count(1.0, np.sum(q * parts, axis=1))
    new = (
        (totals % 1 == 0)
        & (totals > 0)
        & (totals < np.repeat(np.sum(q * fixed, 1), groups.shape[0]) - TIE)
    )
    sides = (np.append(side, totals[new]) for side in (counts.lower, counts.upper))
    return replace(block, counts=Counts(np.vstack([counts.matrix, parts[new]]), *sides))


def made_feasible(mixture: Mixture, deadline: float) -> Mixture:
    """Add the assignments that the limits call for, until they are met or long no nearer.

    Half of the searches set out afresh, since those of the list soon have no better neighbour.
    """
    demands, history = mixture.demands, []
    patience = 5 if demands.size > 200 or len(demands.lower) > 50 else 20
    with progress.phase("meeting the constraints") as phase:
        while True:
            mixture = mixture.tilted(np.zeros(len(mixture.g)), 0 * mixture.state.theta, steps=40)
            history.append(mixture.state.violation)
            stalled = min(history) > 0.9 * min(history[:-patience], default=np.inf)
            if mixture.feasible or stalled or demands.size <= ENUMERATED or time.time() > deadline:
                return mixture
            phase.done += 1
            known = mixture.starts((mixture.weights + 1 / len(mixture.g)) / 2, phase.done)
            fresh = demands.candidates(np.eye(demands.size), phase.done, len(known))
            found = mixture.climbed(np.vstack([known, fresh]), 0.0, 1.0)
            mixture = mixture.pruned(4 * list_length(demands), 0.0).extended(found, 1.0)
