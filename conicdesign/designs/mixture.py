"""Mixtures: for each block, a weighted list of assignments that keeps the constraints exactly.

Weights follow the multiplicative rule w ← w·(x'∇J x / mean)^η, tilted back onto the limits at
each step. Between such steps, the list gains assignments that climb x'∇J x less the limits' price.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.special import ndtri

from conicdesign import memory, parallel
from conicdesign.criterion.objective import Cell, Optimum, optimal_instrument
from conicdesign.designs import assignments
from conicdesign.designs.demands import Demands, cut
from conicdesign.designs.gaussian import round_factor
from conicdesign.designs.parts import Listed, distinct
from conicdesign.designs.stream import uniforms
from conicdesign.designs.tilt import Tilt, tilt
from conicdesign.linalg import Array, exponent, psd_factor, slices
from conicdesign.problem.model import combine
from conicdesign.problem.program import Block

MET = 1e-10
"""The largest violation of a scaled limit by a finished list."""

_ENUMERATED = 9
_ROUNDS, _STEPS = 16, 6
_WORK = 3e10
"""Large blocks get fewer rounds, so that rounds·length·size² stays near this."""


@dataclass(frozen=True, eq=False)
class Mixture:
    """One block's list as it is being optimised. ``factors`` is the stack (A, A_U, …)."""

    block: Block
    factors: Array
    demands: Demands
    g: Array
    features: Array
    state: Tilt

    @property
    def weights(self) -> Array:
        """The probability of each assignment."""
        return np.exp(self.state.log_weights)

    @property
    def feasible(self) -> bool:
        """Whether the list meets the marginals and the linear limits."""
        return self.state.violation <= MET

    def factor(self) -> Array:
        """F with FF' the list's correlation matrix."""
        x = self.demands.standardize(self.g) * np.sqrt(self.weights)[:, None]
        return psd_factor(x.T @ x)

    def part(self) -> Listed:
        """The list as part of a design."""
        g, weights = self.g[self.weights > 0], self.weights[self.weights > 0]
        if self.demands.paired:
            g, weights = np.vstack([g, ~g]), np.tile(weights, 2)
        return Listed(self.block.shocks, g, weights / weights.sum())

    def tilted(
        self, log_weights: Array, theta: Array, tol: float = MET / 10, steps: int = 60
    ) -> Self:
        """With the nearest weights that meet the limits."""
        return replace(
            self, state=tilt(log_weights, self.features, self.demands.limits, theta, tol, steps)
        )

    def extended(self, g: Array, share: float) -> Self:
        """With those of ``g`` that are new, which together get about ``share`` of the weight."""
        pool = np.vstack([self.g, g ^ g[:, :1] if self.demands.paired else g])
        first = np.sort(distinct(pool)[0])
        new = pool[first[first >= len(self.g)]]
        logs = np.append(self.state.log_weights, np.full(len(new), np.log(share / max(len(g), 1))))
        features = np.vstack([self.features, self.demands.features(new)])
        return replace(
            self,
            g=np.vstack([self.g, new]),
            features=features,
            state=replace(self.state, log_weights=logs),
        )

    def pruned(self, length: int) -> Self:
        """With the ``length`` heaviest assignments, less any that weigh next to nothing."""
        logs = self.state.log_weights
        keep = np.sort(np.argsort(-logs, kind="stable")[:length])
        keep = keep[logs[keep] > logs.max() + np.log(1e-9)]
        state = replace(self.state, log_weights=logs[keep])
        return replace(self, g=self.g[keep], features=self.features[keep], state=state)

    def settled(self) -> Self:
        """With the limits met to full precision. The prices θ stay as they were."""
        exact = self.tilted(self.state.log_weights, 0 * self.state.theta)
        return replace(exact, state=replace(exact.state, theta=self.state.theta))


def list_length(demands: Demands) -> int:
    """How many assignments a block's list may hold."""
    return max(25 * min(demands.size, 60), 8 * demands.size) + min(demands.limits.shape[1], 2000)


def optimize(
    blocks: Sequence[Block],
    stacks: Sequence[Array],
    relaxed: Sequence[Array],
    q: float,
    p: float,
    c: Array,
    n_jobs: int | None,
    *,
    move_c: bool,
) -> list[Mixture]:
    """A list for each block, from the ``relaxed`` factors. One that is not feasible came closest.

    All blocks share c, so they advance a round at a time while it follows them.
    """
    sizes = np.array([len(block.shocks) for block in blocks], float)
    rows = np.array([len(block.limits or ()) for block in blocks]) + sizes
    memory.require(
        np.sum(3 * rows * (25 * sizes + np.minimum(rows, 2000))),
        f"Lists of assignments for {sizes.sum():,.0f} units",
        "Use method='gaussian' (--method gaussian), or a standard design.",
    )

    def each(function: partial[list[Mixture]], items: Sequence[object]) -> list[Mixture]:
        batches = [items[span] for span in slices(len(items), 1 if sizes.max() > 200 else 20)]
        done = parallel.run(function, batches, n_jobs, "Listing assignments")
        return [mixture for batch in done for mixture in batch]

    mixtures = each(partial(_begin_all, q=q), list(zip(blocks, stacks, relaxed, strict=True)))
    if not all(mixture.feasible for mixture in mixtures):
        return mixtures
    if not (move_c and len(c)):
        return each(partial(_improve_all, rounds=range(_ROUNDS), c=c, p=p), mixtures)

    # Steps at a stale c can overshoot, so a round that does not pay is taken back and slowed.
    best, pace = _optimum(mixtures, p), 1.0
    for number in range(max(map(_rounds, mixtures))):
        trial = each(partial(_improve_all, rounds=[number], c=c, p=p, pace=pace), mixtures)
        found = _optimum(trial, p)
        if found.value > best.value:
            mixtures, best, pace = trial, found, min(1.2 * pace, 1.0)
        else:
            pace /= 2
        c = (best.c + found.c + c) / 3
    return mixtures


def _rounds(mixture: Mixture) -> int:
    size = mixture.demands.size
    affordable = 1 + int(_WORK / (list_length(mixture.demands) * size**2))
    return min(max(affordable, 3), _ROUNDS) if size > 1 else 0


def _optimum(mixtures: Sequence[Mixture], p: float) -> Optimum:
    return optimal_instrument([Cell.closed(m.factors @ m.factor()) for m in mixtures], p)


def _begin_all(items: Sequence[tuple[Block, Array, Array]], q: float) -> list[Mixture]:
    return [_within_nonlinear(_made_feasible(_begin(*item, q))) for item in items]


def _improve_all(
    mixtures: Sequence[Mixture], rounds: Sequence[int], c: Array, p: float, pace: float = 1.0
) -> list[Mixture]:
    improved = []
    for mixture in mixtures:
        for number in rounds:
            if number < _rounds(mixture):
                trial = _within_nonlinear(
                    _improve(mixture, number, combine(mixture.factors, c), p, pace)
                )
                mixture = trial if trial.feasible else mixture
        improved.append(mixture)
    return improved


def _begin(block: Block, factors: Array, relaxed: Array, q: float) -> Mixture:
    """All assignments of a small block, or else Gaussian draws that are mended to the counts.

    If none meets the counts, the list is of those that do not, to show how near they come.
    """
    demands = Demands.of(block, q)
    g = _candidates(demands, relaxed)
    if len(g) <= (0 if demands.size <= _ENUMERATED else list_length(demands) // 20):
        demands = Demands.of(block, q, null_as_counts=False)
        g = _candidates(demands, relaxed)
    if not len(g):
        demands = Demands.of(replace(block, counts=None), q, null_as_counts=False)
        g = _candidates(demands, relaxed)
    features = np.zeros((0, demands.limits.shape[1]))
    state = Tilt(np.zeros(0), np.zeros(features.shape[1]), np.inf)
    return Mixture(block, factors, demands, g[:0], features, state).extended(g, 1.0)


def _candidates(demands: Demands, relaxed: Array) -> Array:
    size, counts = demands.size, demands.counts
    if size <= _ENUMERATED:
        g = assignments.all_assignments(size)
        return g[assignments.meets(g, counts)]
    numbers = uniforms(0, slice(0, list_length(demands)), 2 * size + len(counts))
    normals, jitter = ndtri(numbers[:, :size]), ndtri(numbers[:, size : 2 * size])
    # A little noise varies the draws even where the relaxed matrix has a low rank.
    latent = round_factor(np.arange(size), relaxed, demands.q).latent(normals) + 0.02 * jitter
    return assignments.round_to_counts(
        latent + ndtri(demands.q), counts, demands.q, numbers[:, 2 * size :]
    )


def _made_feasible(mixture: Mixture) -> Mixture:
    """Add the assignments that the limits call for, until they are met or no nearer."""
    history: list[float] = []
    while True:
        mixture = mixture.tilted(np.zeros(len(mixture.g)), 0 * mixture.state.theta, steps=40)
        history.append(mixture.state.violation)
        stalled = len(history) > 4 and history[-1] > 0.9 * history[-5]
        if mixture.feasible or stalled or mixture.demands.size <= _ENUMERATED:
            return mixture
        quadratic, linear = mixture.demands.penalty(mixture.state.theta)
        everyone = np.full(len(mixture.g), 1 / len(mixture.g))
        found = _search(
            mixture, (mixture.weights + everyone) / 2, -quadratic, -linear, len(history)
        )
        mixture = mixture.extended(found, 1.0)


def _within_nonlinear(mixture: Mixture) -> Mixture:
    """Add rows that cut off the list's correlation matrix until the nonlinear constraints hold."""
    for _ in range(200 if mixture.block.nonlinear else 0):
        factor = mixture.factor()
        broken = [n for n in mixture.block.nonlinear if n.violation(factor) > 1e-7]
        if not broken or not mixture.feasible:
            return mixture
        demands = mixture.demands.with_row(*cut(broken[0], factor @ factor.T))
        mixture = replace(
            mixture,
            demands=demands,
            features=demands.features(mixture.g),
            state=replace(mixture.state, theta=np.append(mixture.state.theta, 0.0)),
        ).settled()
        mixture = mixture if mixture.feasible else _made_feasible(mixture)
    if mixture.block.nonlinear:
        return replace(mixture, state=replace(mixture.state, violation=np.inf))
    return mixture


def _improve(mixture: Mixture, number: int, exposure: Array, p: float, pace: float) -> Mixture:
    """One round: new assignments, some steps on the weights, and the limits met again."""
    demands, rate = mixture.demands, pace * min(p + 0.8, 4.0)
    if number == 0:
        mixture = replace(mixture, state=replace(mixture.state, theta=0 * mixture.state.theta))
    elif demands.size > _ENUMERATED:
        loadings = demands.standardize(mixture.g) @ exposure.T
        root = _gradient_root(loadings, mixture.weights, p).T @ exposure
        quadratic, linear = demands.penalty(mixture.state.theta / rate)
        found = _search(mixture, mixture.weights, root.T @ root - quadratic, -linear, number)
        mixture = mixture.extended(found, 0.3 * pace / number)

    loadings = demands.standardize(mixture.g) @ exposure.T
    for _ in range(_STEPS):
        weights, theta = mixture.weights / mixture.weights.sum(), mixture.state.theta
        price = mixture.features @ theta
        gain = np.sum((loadings @ _gradient_root(loadings, weights, p)) ** 2, axis=1) - price / rate
        step = rate * np.log1p(np.maximum(gain - weights @ gain, -0.9))
        mixture = mixture.tilted(mixture.state.log_weights + step + price, theta, 1e-3, 5)
    return mixture.pruned(list_length(demands)).settled()


def _gradient_root(loadings: Array, weights: Array, p: float) -> Array:
    """R with RR' = S^(a−1)/tr Sᵃ for S = Σᵢ wᵢ·yᵢyᵢ', so that ‖R'y‖² averages 1."""
    scaled = loadings * np.sqrt(weights)[:, None]
    values, vectors = np.linalg.eigh(scaled.T @ scaled)
    if not values.max(initial=0) > 0:
        return 0 * vectors
    values = np.maximum(values, 1e-10 * values[-1])
    return vectors * np.sqrt(values ** (exponent(p) - 1) / np.sum(values ** exponent(p)))


def _search(mixture: Mixture, weights: Array, quadratic: Array, linear: Array, seed: int) -> Array:
    """Assignments with a high x'Hx + h'x, from starts that are drawn with ``weights``."""
    demands = mixture.demands
    count = min(list_length(demands) // 4, 1000)
    places = (np.arange(count) + uniforms(seed, slice(0, 1), 1)[0, 0]) / count
    starts = mixture.g[np.searchsorted(np.cumsum(weights)[:-1], places)]
    quadratic, linear, _ = demands.in_terms_of_g(quadratic, linear)
    return assignments.climb(starts, quadratic, linear, demands.counts, min(demands.size, 30))
