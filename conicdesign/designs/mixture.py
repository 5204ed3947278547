"""Mixtures: for each block, a weighted list of assignments that keeps the constraints exactly.

Weights follow the multiplicative rule w ← w·(x'∇J x / mean)^η, tilted back onto the limits at
each step. Between such steps, the list gains assignments that climb x'∇J x less the limits' price.
Single precision steers all that, and the limits are met in double.
"""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from conicdesign import memory, parallel, progress
from conicdesign.criterion.objective import Cell, optimal_instrument, trace_power
from conicdesign.designs.seeding import kept_within
from conicdesign.designs.weighted import ENUMERATED, Mixture, list_length
from conicdesign.linalg import Array, exponent, slices, tall_qr
from conicdesign.problem.model import combine

logger = logging.getLogger(__name__)

_ROUNDS = 16

_WORK = 3e10
"""Large blocks get fewer rounds, so that their products stay near this number."""

_LARGE = 300
"""Past this many shocks and rows, a round takes three steps on the weights, and not six."""

_WORTHWHILE = 1e-4, 8e-4
"""The share of the variance that a round must save for there to be another: from the first in a
problem of up to 500 units, and more in step with its size, up to the second."""


class Effort(NamedTuple):
    """The workers and the time that may go into a design."""

    n_jobs: int | None
    deadline: float

    @property
    def expired(self) -> bool:
        """Whether the time limit has passed."""
        return time.time() > self.deadline


class Seed(NamedTuple):
    """How large a block is, and what makes its first list by a deadline."""

    size: int
    rows: int
    first_list: Callable[[float], Mixture]


def optimize(
    seeds: Sequence[Seed], p: float, c: Array, effort: Effort, *, move_c: bool
) -> list[Mixture]:
    """A list for each block. One that is infeasible came closest."""
    sizes, rows = np.array([(seed.size, seed.size + seed.rows) for seed in seeds], float).T
    memory.require(
        np.sum(3 * rows * (25 * sizes + np.minimum(rows, 2000))),
        f"Lists of assignments for {sizes.sum():,.0f} units",
        "Use method='gaussian' (--method gaussian), or a standard design.",
    )
    begin = partial(_begin, deadline=effort.deadline)
    mixtures = _each(begin, seeds, n_jobs=effort.n_jobs)
    if not all(mixture.feasible for mixture in mixtures):
        return mixtures
    if move_c and len(c):
        return _ascend(mixtures, c, p, effort)
    alone = [[replace(m, factors=combine(m.factors, c)[None])] for m in mixtures]
    ascend = partial(_ascend, c=c[:0], p=p, effort=effort)
    found = _each(ascend, alone, n_jobs=effort.n_jobs)
    return [replace(m, factors=first.factors) for (m,), first in zip(found, mixtures, strict=True)]


def _begin(seed: Seed, deadline: float) -> Mixture:
    return seed.first_list(deadline)


def _each(function: Callable[..., Any], *columns: Sequence[Any], n_jobs: int | None) -> list[Any]:
    """``map``, in at most 50 batches."""
    rows = list(zip(*columns, strict=True))
    batches = [rows[span] for span in slices(len(rows), 1 + len(rows) // 50)]
    done = parallel.run(partial(_apply, function), batches, n_jobs, "lists")
    return [result for batch in done for result in batch]


def _apply(function: Callable[..., Any], batch: Sequence[tuple[Any, ...]]) -> list[Any]:
    return [function(*arguments) for arguments in batch]


def _ascend(anchors: list[Mixture], c: Array, p: float, effort: Effort) -> list[Mixture]:
    """Improve lists that share c a round at a time, while c follows them.

    Steps at a stale c can overshoot, so a round that does not pay is taken back and slowed.
    """
    mixtures, (best, best_c), pace = anchors, _optimum(anchors, c, p), 1.0
    worthwhile = np.clip(_WORTHWHILE[0] * sum(m.demands.size for m in anchors) / 500, *_WORTHWHILE)
    for number in progress.steps(range(max(map(_rounds, anchors))), "round"):
        if effort.expired:
            break
        improve = partial(_round, number=number, c=c, p=p, pace=pace, effort=effort)
        trial = _each(improve, mixtures, anchors, n_jobs=effort.n_jobs)
        value, own_c = _optimum(trial, c, p)
        gain = (value - best) / (best or 1.0) / exponent(p)
        logger.debug("Mixtures, round %d: %.2g saved at a pace of %.2g", number, gain, pace)
        if gain > 0:
            mixtures, best, best_c = trial, value, own_c
        if number > 1 and abs(gain) <= worthwhile * pace:
            break
        pace, c = min(1.2 * pace, 1.0) if gain > 0 else pace / 2, (best_c + own_c + c) / 3
    return mixtures


def _rounds(mixture: Mixture) -> int:
    size = mixture.demands.size
    rows, marginals = len(mixture.demands.lower), 0 if mixture.demands.paired else size
    work = list_length(mixture.demands) * (size**2 + 1500 * rows + 2 * marginals**2)
    affordable = 1 + int(_WORK / work)
    return min(max(affordable, 3), _ROUNDS) if size > 1 else 0


def _optimum(mixtures: Sequence[Mixture], near: Array, p: float) -> tuple[float, Array]:
    """J and its c."""
    cells = [Cell.closed(m.factors @ m.factor()) for m in mixtures]
    if not len(near):
        return sum(trace_power(cell.loadings[0], p) for cell in cells), near
    found = optimal_instrument(
        cells, p, near, 1e-2 if max(m.demands.size for m in mixtures) > _LARGE else 1e-3
    )
    return found.value, found.c


def _round(
    mixture: Mixture, anchor: Mixture, number: int, c: Array, p: float, pace: float, effort: Effort
) -> Mixture:
    """New assignments, some steps on the weights, and the limits met again."""
    exposure = combine(mixture.factors, c)
    if number >= _rounds(mixture) or effort.expired or not exposure.any():
        return mixture
    exposure = tall_qr(exposure, False)[1] if len(exposure) > exposure.shape[1] else exposure
    exposure = (exposure / np.abs(exposure).max()).astype(np.float32)
    trial, demands, rate = mixture, mixture.demands, pace * min(p + 0.8, 4.0)
    loadings = demands.standardize(trial.g, np.float32) @ exposure.T
    if number == 0:
        trial = replace(trial, state=replace(trial.state, theta=0 * trial.state.theta))
    elif demands.size > ENUMERATED:
        root = _gradient_root(loadings, trial.weights, p).T @ exposure
        found = trial.climbed(trial.starts(trial.weights, number), root.T @ root, 1 / rate)
        trial = trial.extended(found, 0.3 * pace / number)
        new = demands.standardize(trial.g[len(loadings) :], np.float32)
        loadings = np.vstack([loadings, new @ exposure.T])

    for _ in range(3 if demands.size + len(demands.lower) > _LARGE else 6):
        weights, theta = trial.weights / trial.weights.sum(), trial.state.theta
        price, whitened = trial.features @ theta, loadings @ _gradient_root(loadings, weights, p)
        gain = np.einsum("ij,ij->i", whitened, whitened) - price / rate
        step = rate * np.log1p(np.maximum(gain - weights @ gain, -0.9))
        trial = trial.tilted(trial.state.log_weights + step + price, theta, 1e-3, 5)
    trial = kept_within(trial.pruned(list_length(demands)).settled(), anchor)
    return trial if trial.feasible else mixture


def _gradient_root(loadings: Array, weights: Array, p: float) -> Array:
    """R with RR' = S^(a−1)/tr Sᵃ for S = Σᵢ wᵢ·yᵢyᵢ', so that ‖R'y‖² averages 1."""
    # Products of smaller weights would be subnormal numbers, which are very slow.
    scaled = loadings * np.sqrt(np.maximum(weights, 1e-20), dtype=np.float32)[:, None]
    values, vectors = scipy.linalg.eigh(scaled.T @ scaled, driver="evd", check_finite=False)
    if not values.max(initial=0) > 0:
        return 0 * vectors
    values = np.maximum(values, 1e-6 * values[-1])
    return vectors * np.sqrt(values ** (exponent(p) - 1) / np.sum(values ** exponent(p)))
