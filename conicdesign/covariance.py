"""The covariance of an assignment, held block by block."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from conicdesign import memory
from conicdesign.linalg import Array, Sparse, gather, indicator, labels_of, members

RELATED = 0.05
"""Two shocks are *related* if their correlation is larger than this in size."""

_SEARCHED = 20_000
"""The largest block with no known pattern in which every pair is looked at."""


class CovarianceBlock(ABC):
    """The covariance of some ``shocks`` that are uncorrelated with all the others."""

    shocks: Array

    @abstractmethod
    def covariance(self) -> Array:
        """The dense matrix."""

    def multiply(self, vectors: Array) -> Array:
        """Σ·V."""
        return self.covariance() @ vectors

    def entries(self, first: Array, second: Array) -> Array:
        """Σ[first, second]."""
        return self.covariance()[first, second]

    def variances(self, weights: Sparse) -> tuple[Array, Array]:
        """Some rows v of a CSC matrix over all shocks, and this block's part of Var(v'g)."""
        rows, (local,) = gather([weights], self.shocks)
        return rows, np.sum(local * self.multiply(local.T).T, axis=1) if len(rows) else np.zeros(0)

    @property
    def drift(self) -> Array | float:
        """How far the true probabilities are from the stated ones, without bias."""
        return 0.0

    @property
    def sure_drift(self) -> Array | float:
        """What is known of the drift, for showing to users."""
        return 0.0

    @property
    def loose(self) -> bool:
        """Whether the covariance is simulated."""
        return False

    def largest(self, weights: Array, means: Array) -> float:
        """At least the most that weights'g is in any draw. A relaxed block has only its mean."""
        return float(weights @ means)

    def stripes(self) -> Iterator[Array]:
        """The dense matrix, a few rows at a time."""
        yield self.covariance()

    def related(self, variances: Array) -> tuple[Array, Array, Array]:
        """The rows, columns and values of Σ at the related pairs, given its diagonal."""
        if len(variances) > _SEARCHED:
            return np.arange(len(variances)), np.arange(len(variances)), variances
        found, start, scale = [], 0, np.sqrt(variances)
        for stripe in self.stripes():
            limit = RELATED * np.outer(scale[start : start + len(stripe)], scale)
            down, across = np.nonzero((np.abs(stripe) > limit) & (limit > 0))
            found.append((start + down, across, stripe[down, across]))
            start += len(stripe)
        down, across, values = map(np.concatenate, zip(*found, strict=True))
        return down, across, values


@dataclass(frozen=True, eq=False)
class DenseBlock(CovarianceBlock):
    """A block that is written out."""

    shocks: Array
    matrix: Array

    def covariance(self) -> Array:
        return self.matrix


@dataclass(frozen=True, eq=False)
class _OneArm(CovarianceBlock):
    """A weighted sum of the indicators in a block of several arms."""

    shocks: Array
    whole: CovarianceBlock
    weights: Array

    def covariance(self) -> Array:
        return self.multiply(np.eye(len(self.shocks)))

    def multiply(self, vectors: Array) -> Array:
        product = self.whole.multiply(np.kron(self.weights[:, None], vectors))
        return np.tensordot(self.weights, product.reshape(len(self.weights), *vectors.shape), 1)


@dataclass(frozen=True, eq=False)
class Covariance:
    """The first two moments of an assignment.

    A *shock* is one random 0/1 variable, and unit k takes the value of shock ``source[k]``: units
    that always share their assignment share a shock. A shock in no block is an independent coin.
    """

    source: Array
    shock_means: Array
    blocks: Sequence[CovarianceBlock]

    @property
    def means(self) -> Array:
        """Each unit's probability of treatment."""
        return self.shock_means[self.source]

    @cached_property
    def centres(self) -> Array:
        """The shocks' true means, on which instruments are centred."""
        centres = self.shock_means.copy()
        for block in self.blocks:
            centres[block.shocks] += block.drift
        return centres

    @cached_property
    def block_of(self) -> Array:
        """The block of each shock, or −1 for a coin."""
        return labels_of([block.shocks for block in self.blocks], len(self.shock_means))

    @cached_property
    def place(self) -> Array:
        """The position of each shock within its block."""
        place = np.zeros(len(self.shock_means), int)
        for block in self.blocks:
            place[block.shocks] = np.arange(len(block.shocks))
        return place

    @cached_property
    def coin_variances(self) -> Array:
        """The variance of each coin, and 0 for the shocks in blocks."""
        return np.where(self.block_of < 0, self.shock_means * (1 - self.shock_means), 0.0)

    @cached_property
    def labels(self) -> Array:
        """A label per shock. Shocks with different labels are uncorrelated."""
        coins = self.block_of < 0
        return np.where(coins, len(self.blocks) + np.cumsum(coins) - 1, self.block_of)

    @cached_property
    def shock_variances(self) -> Array:
        """The diagonal of Σ. Only a block that is written out can have shocks that are not 0/1."""
        variances = self.shock_means * (1 - self.shock_means)
        for block in self.blocks:
            if isinstance(block, DenseBlock):
                variances[block.shocks] = np.diag(block.matrix)
        return np.maximum(variances, 0)

    @cached_property
    def related(self) -> Sparse:
        """Σ at the related pairs of shocks, each shock's own variance among them."""
        size, (coins,) = len(self.shock_means), np.nonzero(self.coin_variances)
        found: list[tuple[Array, Array, Array]] = [(coins, coins, self.coin_variances[coins])]
        for block in self.blocks:
            down, across, values = block.related(self.shock_variances[block.shocks])
            shocks = block.shocks.astype(np.int32)
            found.append((shocks[down], shocks[across], values))
        down, across, values = map(np.concatenate, zip(*found, strict=True))
        return sparse.csr_array((values, (down, across)), shape=(size, size))

    def multiply(self, vectors: Array, shocks: Array | None = None) -> Array:
        """Σ·V on all shocks, or on sorted ``shocks`` that hold whole blocks."""
        shocks = np.arange(len(self.shock_means)) if shocks is None else shocks
        product = self.coin_variances[shocks, None] * vectors
        for label in np.unique(self.block_of[shocks]):
            if label >= 0:
                at = np.searchsorted(shocks, self.blocks[label].shocks)
                product[at] = self.blocks[label].multiply(vectors[at])
        return product

    def among(self, shocks: Array) -> Array:
        """The dense Σ of sorted ``shocks`` that hold whole blocks."""
        matrix = np.diag(self.coin_variances[shocks])
        for label in np.unique(self.block_of[shocks]):
            if label >= 0:
                at = np.searchsorted(shocks, self.blocks[label].shocks)
                matrix[np.ix_(at, at)] = self.blocks[label].covariance()
        return matrix

    def dense(self) -> Array:
        """The K×K covariance of the units."""
        size = len(self.source)
        memory.require(5.0 * size**2, f"A dense covariance of {size:,} units", "Use draws instead.")
        return self.among(np.arange(len(self.shock_means)))[np.ix_(self.source, self.source)]

    def entries(self, first: Array, second: Array) -> Array:
        """Cov(g[first], g[second]) for pairs of units."""
        first, second = self.source[first], self.source[second]
        values = np.where(first == second, self.coin_variances[first], 0.0)
        shared = np.where(self.block_of[first] == self.block_of[second], self.block_of[first], -1)
        for block, at in zip(self.blocks, members(shared, len(self.blocks)), strict=True):
            if len(at):
                values[at] = block.entries(self.place[first[at]], self.place[second[at]])
        return values

    def by_arm(self, shares: Array) -> list["Covariance"]:
        """Of the stacked indicators of all arms but the first, the moments of each arm's own."""
        count = len(shares) - 1
        source, size = np.split(self.source, count)[0], len(self.shock_means) // count
        return [
            Covariance(
                source,
                (arm == 0) + weights @ self.shock_means.reshape(count, size),
                [_OneArm(np.split(b.shocks, count)[0], b, weights) for b in self.blocks],
            )
            for arm, weights in enumerate(np.vstack([-np.ones(count), np.eye(count)]))
        ]

    def largest(self, weights: Array) -> float:
        """The same for the whole, with weights of at least zero on the units."""
        summed, means = np.bincount(self.source, weights), self.shock_means
        coins = summed @ ((self.block_of < 0) & (means > 0))
        return float(coins + sum(b.largest(summed[b.shocks], means[b.shocks]) for b in self.blocks))

    def square(self, units: Array) -> Array:
        """The dense covariance of some units."""
        first, second = np.meshgrid(units, units)
        return self.entries(first.ravel(), second.ravel()).reshape(first.shape)

    def variances(self, vectors: Sparse) -> Array:
        """Var(v'g) for each row v of a sparse matrix over the units."""
        weights = sparse.csc_array(vectors @ indicator(self.source, len(self.shock_means)))
        values = weights.multiply(weights) @ self.coin_variances
        for block in self.blocks if weights.nnz else ():
            rows, own = block.variances(weights)
            values[rows] += own
        return values
