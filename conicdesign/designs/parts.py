"""The independent parts of a design, each the exact distribution of some shocks."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.special import gammaln, logsumexp

from conicdesign.covariance import RELATED, CovarianceBlock
from conicdesign.designs.stream import uniforms
from conicdesign.linalg import Array, slices

_TRIAL_DRAWS = 512

MOST_VARIETY = math.log(math.comb(_TRIAL_DRAWS, 2))
"""What counting can show: that no two trial draws are equal."""


class Part(CovarianceBlock):
    """Shocks that are drawn together, and independently of all others.

    :meth:`assign` is part of the archive's format.
    """

    adaptive: ClassVar[bool] = False
    """Whether whitening takes only the degree that the spectrum needs. It decides the estimate."""

    @property
    @abstractmethod
    def width(self) -> int:
        """How many uniform numbers one draw takes."""

    @abstractmethod
    def assign(self, numbers: Array) -> Array:
        """A 0/1 row for each row of uniform numbers."""

    @abstractmethod
    def possible(self, g: Array) -> bool:
        """False if the part surely never draws ``g``."""

    def largest(self, weights: Array, means: Array) -> float:
        return float(weights @ (means > 0))

    def multiply_roughly(self, vectors: Array) -> Array:
        """Σ·V for a fixed Σ close to the true one, where that is much quicker."""
        return self.multiply(vectors)

    def log_variety(self) -> float:
        """−log P(two draws are equal), here estimated from below by counting equal pairs."""
        spans = slices(_TRIAL_DRAWS, 4_000_000 // self.width)
        draws = np.vstack([self.assign(uniforms(0, span, self.width)) for span in spans])
        repeats = np.bincount(distinct(draws)[1])
        return MOST_VARIETY - math.log(max(int(repeats @ (repeats - 1)) / 2, 1))


@dataclass(frozen=True, eq=False)
class Listed(Part):
    """Row i of ``assignments`` with probability ``weights[i]``."""

    shocks: Array
    assignments: Array
    weights: Array

    @property
    def width(self) -> int:
        return 1

    @cached_property
    def means(self) -> Array:
        """Each shock's probability of treatment."""
        spans = slices(len(self.weights), 1000)
        return np.clip(np.sum([self.weights[s] @ self.assignments[s] for s in spans], axis=0), 0, 1)

    def assign(self, numbers: Array) -> Array:
        return self.assignments[_pick(self.weights, numbers[:, 0])]

    def covariance(self) -> Array:
        factor = self._factor()
        return factor.T @ factor

    def multiply(self, vectors: Array) -> Array:
        factor = self._factor()
        return factor.T @ (factor @ vectors)

    def stripes(self) -> Iterator[Array]:
        factor, size = self._factor(), len(self.shocks)
        return (factor[:, rows].T @ factor for rows in slices(size, 4_000_000 // size))

    def largest(self, weights: Array, means: Array) -> float:
        return float(np.max(self.assignments @ weights))

    def possible(self, g: Array) -> bool:
        return bool((self.assignments == g).all(axis=1).any())

    def log_variety(self) -> float:
        return -float(np.log(self.weights @ self.weights))

    def _factor(self) -> Array:
        return (self.assignments - self.means) * np.sqrt(self.weights)[:, None]


@dataclass(frozen=True, eq=False)
class Exchangeable(Part):
    """Treat ``counts[i]`` shocks with probability ``weights[i]``, chosen uniformly."""

    shocks: Array
    counts: Array
    weights: Array

    @property
    def width(self) -> int:
        return len(self.shocks) + 1

    @property
    def mean(self) -> float:
        """Each shock's probability of treatment."""
        return float(self.weights @ self.counts) / len(self.shocks)

    def assign(self, numbers: Array) -> Array:
        ranks = np.argsort(np.argsort(numbers[:, 1:], axis=1, kind="stable"), axis=1)
        return ranks < self.counts[_pick(self.weights, numbers[:, 0]), None]

    def covariance(self) -> Array:
        return self.multiply(np.eye(len(self.shocks)))

    def multiply(self, vectors: Array) -> Array:
        own, shared = self._moments()
        return (own - shared) * vectors + shared * vectors.sum(axis=0)

    def entries(self, first: Array, second: Array) -> Array:
        return np.where(first == second, *self._moments())

    def related(self, variances: Array) -> tuple[Array, Array, Array]:
        (own, shared), size = self._moments(), len(self.shocks)
        first = second = np.arange(size)
        if abs(shared) > RELATED * own:
            first, second = np.divmod(np.arange(size**2), size)
        return first, second, self.entries(first, second)

    def largest(self, weights: Array, means: Array) -> float:
        return float(np.sort(weights)[::-1][: self.counts[self.weights > 0].max()].sum())

    def possible(self, g: Array) -> bool:
        return g.sum() in self.counts[self.weights > 0]

    def log_variety(self) -> float:
        size, treated = len(self.shocks), self.counts
        ways = gammaln(size + 1) - gammaln(treated + 1) - gammaln(size - treated + 1)
        return -float(logsumexp(-ways, b=self.weights**2))

    def _moments(self) -> tuple[float, float]:
        """The variance of one shock and the covariance of two, from the variance of their sum."""
        size, own = len(self.shocks), self.mean * (1 - self.mean)
        total = float(self.weights @ (self.counts - size * self.mean) ** 2)
        return own, (total / size - own) / max(size - 1, 1)


@dataclass(frozen=True, eq=False)
class Shifted(Part):
    """Arcs of ``length`` shocks on a circle, turned at random, each treated with probability q.

    ``places`` gives each shock's position on the circle.
    """

    shocks: Array
    places: Array
    length: int
    q: float

    @property
    def width(self) -> int:
        return 1 + len(self.shocks) // self.length

    def assign(self, numbers: Array) -> Array:
        arcs = self._arcs((numbers[:, :1] * self.length).astype(int))
        return np.take_along_axis(numbers[:, 1:], arcs, axis=1) < self.q

    def covariance(self) -> Array:
        return self.entries(*np.indices((len(self.shocks),) * 2))

    def entries(self, first: Array, second: Array) -> Array:
        apart = np.abs(self.places[first] - self.places[second])
        ways = (apart, len(self.shocks) - apart)
        return self.q * (1 - self.q) * np.maximum(1 - np.array(ways) / self.length, 0).sum(axis=0)

    def related(self, variances: Array) -> tuple[Array, Array, Array]:
        circle = np.argsort(self.places)
        (steps,) = np.nonzero(self.entries(circle[:1], circle) > RELATED * variances[0])
        first = np.repeat(circle, len(steps))
        second = circle[np.add.outer(np.arange(len(circle)), steps).ravel() % len(circle)]
        return first, second, self.entries(first, second)

    def multiply(self, vectors: Array) -> Array:
        circle = np.argsort(self.places)
        kernel = np.fft.rfft(self.entries(circle[:1], circle)).real[:, None]
        return np.fft.irfft(kernel * np.fft.rfft(vectors[circle], axis=0), len(circle), 0)[
            self.places
        ]

    def possible(self, g: Array) -> bool:
        around = g[np.argsort(self.places)]
        return len(np.unique(np.flatnonzero(around != np.roll(around, 1)) % self.length)) <= 1

    def log_variety(self) -> float:
        """Draws with different turns are equal only if both treat everybody, or nobody."""
        arcs, both, neither = self.width - 1, self.q**2, (1 - self.q) ** 2
        weights = np.array([1, self.length - 1, self.length - 1]) / self.length
        return -float(logsumexp(arcs * np.log([both + neither, both, neither]), b=weights))

    def _arcs(self, turns: Array) -> Array:
        return (self.places + turns) % len(self.shocks) // self.length


def distinct(assignments: Array) -> tuple[Array, Array]:
    """The first position of each distinct 0/1 row, and for every row which of those it is."""
    packed = np.ascontiguousarray(np.packbits(assignments, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def _pick(weights: Array, numbers: Array) -> Array:
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative[:-1], numbers * cumulative[-1], side="right")
