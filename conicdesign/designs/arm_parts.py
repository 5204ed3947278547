"""Parts that choose among several arms, or among several levels of saturation."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from conicdesign.constraints.count import expected_count
from conicdesign.designs.gaussian import Gaussian
from conicdesign.designs.parts import Part
from conicdesign.linalg import Array, indicator, slices


def dealt_counts(sizes: Array, shares: Array, numbers: Array) -> Array:
    """How many of each size go to each arm, on a last axis: its share, rounded up or down."""
    ends = expected_count(1.0, sizes[..., None] * np.cumsum(shares) / shares.sum())
    return np.diff(np.floor(ends + numbers[..., None]), prepend=0).astype(int)


def ranks_within(groups: Array, keys: Array) -> Array:
    """For each row of keys, each unit's place in its group, from 0."""
    order = np.lexsort((keys, np.broadcast_to(groups, keys.shape)))
    sizes = np.bincount(groups)
    return np.argsort(order, axis=1) - (np.cumsum(sizes) - sizes)[groups]


def as_indicators(codes: Array, arms: int) -> Array:
    """Rows of arms' numbers, as the indicators of all but arm 0."""
    return (codes[:, None] == np.arange(1, arms)[:, None]).reshape(len(codes), -1)


def _count_table(size: int, shares: Array) -> tuple[Array, Array]:
    """Every outcome of :func:`dealt_counts`, and its probability."""
    edges = np.union1d(-expected_count(1.0, size * np.cumsum(shares) / shares.sum()) % 1, [0, 1])
    return dealt_counts(np.array(size), shares, (edges[1:] + edges[:-1]) / 2), np.diff(edges)


def _pair_covariance(size: int, shares: Array) -> Array:
    """That of the arms' indicators for two of ``size`` units that are dealt together."""
    counts, chances = _count_table(size, shares)
    both = ((counts.T * chances) @ counts - np.diag(chances @ counts)) / max(size * (size - 1), 1)
    return both - np.outer(shares, shares)


def _deal(groups: Array, shares: Array, numbers: Array) -> Array:
    """Each unit's arm. A row of numbers has one for each group, then one for each unit."""
    sizes = np.bincount(groups)
    ends = dealt_counts(sizes, shares, numbers[:, : len(sizes)]).cumsum(axis=2)
    ranks = ranks_within(groups, numbers[:, len(sizes) :])
    return np.sum(ranks[..., None] >= ends[:, groups, :-1], axis=2)


class _ByEntries(Part):
    def covariance(self) -> Array:
        return np.vstack([*self.stripes()])

    def stripes(self) -> Iterator[Array]:
        every = np.arange(len(self.shocks))
        for rows in slices(len(every), 1_000_000 // len(every)):
            yield self.entries(*np.broadcast_arrays(every[rows, None], every))


@dataclass(frozen=True, eq=False)
class Dealt(_ByEntries):
    """Each group's units are dealt to the arms at random, in numbers that follow the ``shares``."""

    shocks: Array
    groups: Array
    shares: Array

    @property
    def width(self) -> int:
        return int(self.groups.max()) + 1 + len(self.groups)

    def assign(self, numbers: Array) -> Array:
        return as_indicators(_deal(self.groups, self.shares, numbers), len(self.shares))

    def entries(self, first: Array, second: Array) -> Array:
        (own, shared), size = self._moments, len(self.groups)
        (a, i), (b, j) = np.divmod(first, size), np.divmod(second, size)
        together = self.groups[i] == self.groups[j]
        return np.where(i == j, own[a, b], together * shared[self.groups[i], a, b])

    def multiply(self, vectors: Array) -> Array:
        (own, shared), groups = self._moments, indicator(self.groups)
        by_arm = vectors.reshape(len(own), len(self.groups), -1)
        others = np.array([groups @ (groups.T @ v) - v for v in by_arm])
        product = np.tensordot(own, by_arm, 1) + np.einsum(
            "kab,bkd->akd", shared[self.groups], others
        )
        return product.reshape(vectors.shape)

    def possible(self, g: Array) -> bool:
        sizes, counts = (
            np.bincount(self.groups),
            g.reshape(-1, len(self.groups)) @ indicator(self.groups),
        )
        counts = np.vstack([sizes - counts.sum(axis=0), counts])
        return bool(np.all(np.abs(counts - expected_count(1.0, np.outer(self.shares, sizes))) < 1))

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        sizes, which = np.unique(np.bincount(self.groups), return_inverse=True)
        shared = np.array([_pair_covariance(size, self.shares) for size in sizes])
        own = np.diag(self.shares) - np.outer(self.shares, self.shares)
        return own[1:, 1:], shared[which, 1:, 1:]


@dataclass(frozen=True, eq=False)
class Staged(_ByEntries):
    """Groups are dealt to ``levels`` by the ``shares``, and that share of each is treated."""

    shocks: Array
    groups: Array
    levels: Array
    shares: Array

    @property
    def width(self) -> int:
        return 1 + 2 * len(self._sizes) + len(self.groups)

    @property
    def mean(self) -> float:
        """Each shock's probability of treatment."""
        return float(self.levels @ self.shares)

    def assign(self, numbers: Array) -> Array:
        dealing, rounding, keys = np.split(numbers, 1 + len(self._sizes) * np.array([1, 2]), axis=1)
        levels = self.levels[_deal(0 * self._sizes, self.shares, dealing)]
        counts = np.floor(expected_count(1.0, levels * self._sizes) + rounding)
        return ranks_within(self.groups, keys) < counts[:, self.groups]

    def entries(self, first: Array, second: Array) -> Array:
        (own, within, between), group = self._moments, self.groups[first]
        shared = np.where(group == self.groups[second], within[group], between)
        return np.where(first == second, own, shared)

    def multiply(self, vectors: Array) -> Array:
        (own, within, between), groups = self._moments, indicator(self.groups)
        sums = groups @ (groups.T @ vectors)
        shared = within[self.groups, None] * (sums - vectors) + between * (
            vectors.sum(axis=0) - sums
        )
        return own * vectors + shared

    def possible(self, g: Array) -> bool:
        off = np.bincount(self.groups, g) - expected_count(1.0, np.outer(self.levels, self._sizes))
        return bool(np.all(np.abs(off).min(axis=0) < 1))

    @property
    def _sizes(self) -> Array:
        return np.bincount(self.groups)

    @cached_property
    def _moments(self) -> tuple[float, Array, float]:
        """A shock's variance, and the covariance of two within each group and of two between."""
        sizes, means = self._sizes, np.outer(self.levels, self._sizes)
        pairs = self.shares @ (means * (means - 1) + means % 1 * (1 - means % 1))
        within = pairs / np.maximum(sizes * (sizes - 1), 1) - self.mean**2
        between = self.levels @ _pair_covariance(len(sizes), self.shares) @ self.levels
        return self.mean * (1 - self.mean), within, float(between)


@dataclass(frozen=True, eq=False)
class Nested(Part):
    """Independent Gaussian fields with one correlation matrix, each of which decides an arm.

    A unit stops at arm l if field l is the first that does not treat it. So second moments are
    products over the fields, and the covariance is exact.
    """

    shocks: Array
    axes: Array
    scales: Array
    shares: Array

    @cached_property
    def fields(self) -> list[Gaussian]:
        """Field l treats with the chance of passing arm l, once there."""
        rest, units = np.cumsum(self.shares[::-1])[::-1], np.arange(len(self.axes))
        return [Gaussian(units, self.axes, self.scales, float(q)) for q in rest[1:] / rest[:-1]]

    @property
    def width(self) -> int:
        return len(self.shocks)

    def assign(self, numbers: Array) -> Array:
        each = zip(self.fields, np.split(numbers, len(self.fields), axis=1), strict=True)
        passed = np.cumprod([field.assign(own) for field, own in each], axis=0)
        return as_indicators(passed.sum(axis=0), len(self.shares))

    def covariance(self) -> Array:
        return self._dense

    def possible(self, g: Array) -> bool:
        return self.fields[0].possible(g.reshape(len(self.fields), -1).sum(axis=0) > 0)

    @cached_property
    def _dense(self) -> Array:
        arms, size = np.arange(1, len(self.shares)), len(self.axes)
        both = np.ones((len(self.shocks),) * 2)
        for level, field in enumerate(self.fields):
            signs = np.sign(arms - level - 0.5) * (arms >= level)
            means = np.repeat(np.choose(signs.astype(int) + 1, [1 - field.q, 1, field.q]), size)
            both *= np.kron(np.outer(signs, signs), field.covariance()) + np.outer(means, means)
        means = np.repeat(self.shares[1:], size)
        return both - np.outer(means, means)
