"""Fixed counts at any size: in each stratum, treat the shocks that are furthest over threshold.

That is rounding with the threshold moved a little, by the same amount for the whole stratum. To
first order the move takes the count's own variation out of the covariance, by a projection Π.
What it does to the probabilities, and in small strata to the covariance, is simulated beside plain
rounding of the same fields, so that only the few shocks that change add noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from conicdesign import memory, progress
from conicdesign.constraints.count import expected_count
from conicdesign.covariance import RELATED
from conicdesign.designs.field import Field
from conicdesign.designs.stream import uniforms
from conicdesign.linalg import Array, Sparse, indicator, slices
from conicdesign.operators import Matrix, Product, entries_by_rows
from conicdesign.tolerances import NEGLIGIBLE, TINY

_SEED = 3
_PILOT = 32

_LOOSE = 0.08
"""Past this share of the variance in shocks that change, the projection alone is not enough."""

_NOISE = 0.014, 0.005
"""The relative error that the simulation may leave in an estimate, and in its standard error."""

_MOST_DRAWS, _MOST_BITS = 16_384, 3e8
"""Past either the simulation of loose strata is cut short, though not below that of the drift."""

_JITTER = 1e-6
"""Enough to break ties at random, whatever rounding has done to them."""


@dataclass(frozen=True, eq=False)
class Ranked(Field):
    """Each of the ``strata``, and the whole, gets the count below or above its mean."""

    strata: Array

    @property
    def width(self) -> int:
        return self.factor.shape[1] + len(self.shocks) + len(self._expected) + 1

    def assign(self, numbers: Array) -> Array:
        return self._both(numbers)[0]

    def possible(self, g: Array) -> bool:
        counts, expected = self._with_total(self._members.double @ g), self._mean_counts
        return bool(np.all((np.floor(expected) <= counts) & (counts <= np.ceil(expected))))

    @cached_property
    def drift(self) -> Array:
        """By symmetry there is none where every probability is 0, 1/2 or 1."""
        if np.isin(self.q, (0, 0.5, 1)).all():
            return np.zeros(len(self.shocks))
        return self._simulated[0]

    @property
    def sure_drift(self) -> Array:
        """The drift, shrunk towards zero by the share of it that is the simulation's noise."""
        if not (size := self.drift @ self.drift):
            return self.drift
        noise = self._changing * self._variances.sum() / self._draws
        return self.drift * (1 - noise / size if size > 1.5 * noise else 0)

    @property
    def loose(self) -> bool:
        """Whether the strata are so small that the covariance is simulated."""
        return self._changing > _LOOSE

    def prepare(self) -> None:
        super().prepare()
        _ = self._simulated if self.loose else self.drift

    def multiply(self, vectors: Array) -> Array:
        if not self.loose:
            return self.multiply_smoothly(vectors)
        return self._by_simulation(vectors, slice(None))

    def multiply_twice(self, vectors: Array) -> list[Array]:
        if not self.loose:
            return super().multiply_twice(vectors)
        return [self._by_simulation(vectors, slice(half, None, 2)) for half in (0, 1)]

    def multiply_smoothly(self, vectors: Array) -> Array:
        return self._projected(super().multiply_smoothly, vectors, 0)

    def multiply_roughly(self, vectors: Array) -> Array:
        """Ranking also splits shocks that are nearly tied, as if by noise of their own."""
        return self._projected(super().multiply_roughly, vectors, min(self._changing**2, 0.5))

    def covariance(self) -> Array:
        return self.multiply(np.eye(len(self.shocks)))

    def entries(self, first: Array, second: Array) -> Array:
        def rows_of(rows: Array) -> Array:
            return self.multiply(indicator(rows, len(self.shocks)).T.toarray()).T

        return entries_by_rows(rows_of, len(self.shocks), first, second)

    def variances(self, weights: Sparse) -> tuple[Array, Array]:
        """Those of a stratum's count, and of the total, are known exactly."""
        random = self._variances > 0
        local = sparse.csr_array(weights[:, self.shocks] * random)
        local.eliminate_zeros()
        sizes, links = self._with_total(np.bincount(self.strata, random)), np.diff(local.indptr)
        inside = sparse.csr_array((local == 1) @ self._members.double.T)
        which = np.where(links == sizes[-1], -1, inside.argmax(axis=1))
        whole = np.where(which < 0, inside.sum(axis=1), inside.max(axis=1).toarray())
        fraction = self._mean_counts[which] % 1
        values = fraction * (1 - fraction)
        (others,) = np.nonzero((whole != links) | (links != sizes[which]))
        for span in slices(len(others), 4_000_000 // len(self.shocks)):
            columns = local[others[span]].toarray().T
            values[others[span]] = np.sum(columns * self.multiply(columns), axis=0)
        return np.arange(len(values)), values

    def related(self, variances: Array) -> tuple[Array, Array, Array]:
        if not self.loose:
            return super().related(variances)
        small = self._members.double[np.bincount(self.strata) <= 1 + 1 / RELATED]
        down, across = (abs(self._strong[1]) + small.T @ small).nonzero()
        ranked, values = self._simulated[1], np.empty(len(down))
        means = np.bitwise_count(ranked).sum(axis=1) / self._draws
        for at in slices(len(down), 10_000):
            values[at] = np.bitwise_count(ranked[down[at]] & ranked[across[at]]).sum(axis=1)
        values = values / self._draws - means[down] * means[across]
        values = np.where(down == across, variances[down], values)
        near = np.abs(values) > RELATED * np.sqrt(variances[down] * variances[across]) + NEGLIGIBLE
        return down[near], across[near], values[near]

    def _both(self, numbers: Array) -> tuple[Array, Array]:
        """The ranked assignments, and those that rounding makes of the same fields."""
        ends = np.cumsum([self.factor.shape[1], len(self.shocks), len(self._expected)])
        field, jitter, turns, start = np.split(numbers, ends, axis=1)
        margins = self.latent(ndtri(field)) + self._thresholds[0].T

        # Systematic rounding of the counts, with the strata in a random order.
        turn, fractions = np.argsort(turns, axis=1), self._expected % 1
        passed = np.cumsum(fractions[turn], axis=1)
        passed[:, -1] = expected_count(1.0, fractions.sum())
        counts = np.empty_like(passed)
        np.put_along_axis(counts, turn, np.diff(np.floor(passed + start), prepend=0), axis=1)
        counts += np.floor(self._expected)

        order = np.argsort(128.0 * self.strata - margins - _JITTER * jitter, axis=1)
        sizes, ranked = np.bincount(self.strata), np.empty(margins.shape, bool)
        places = np.arange(len(self.shocks)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        np.put_along_axis(ranked, order, places < np.repeat(counts, sizes, axis=1), axis=1)
        return ranked, margins > 0

    def _trials(self, draws: int) -> Iterator[tuple[Array, Array]]:
        spans = list(slices(draws, 8 * (1 + 250_000 // self.width)))
        for span in progress.steps(iter(spans), "simulating the counts", len(spans)):
            yield self._both(uniforms(_SEED, span, self.width))

    @cached_property
    def _changing(self) -> float:
        """The number of shocks that ranking changes, over the sum of their variances."""
        changed = sum(np.count_nonzero(a != b) for a, b in self._trials(_PILOT))
        return float(changed / _PILOT / self._variances.sum())

    @property
    def _draws(self) -> int:
        enough, precise = (self._changing / noise**2 for noise in _NOISE)
        affordable = min(_MOST_DRAWS, _MOST_BITS / len(self.shocks)) * self.loose
        return 8 * (1 + int(max(enough, min(precise, affordable)) / 8))

    @cached_property
    def _simulated(self) -> tuple[Array, Array, Array]:
        """The drift, and a row of bits for each shock: as ranked, and as rounded."""
        memory.require(
            len(self.shocks) * self._draws / 16,
            f"Fixing counts in {len(self._expected):,} strata of a large network",
            "Use fewer and larger strata.",
        )
        packed = (np.packbits(pair, axis=1).swapaxes(1, 2) for pair in self._trials(self._draws))
        ranked, rounded = np.concatenate(list(packed), axis=2)
        treated, plain = (np.bitwise_count(b).sum(axis=1, dtype=int) for b in (ranked, rounded))
        moved = (treated - plain)[:, None] / self._draws
        return (moved - self._shares @ (self._members @ moved))[:, 0], ranked, rounded

    def _projected(self, rounded: Product, vectors: Array, own: float) -> Array:
        """Π·Σ·Π'·V for the ``rounded`` Σ, with a share that is each shock's ``own``."""
        inner, scale = self._project(vectors, back=True), self._restored.astype(vectors.dtype)
        product = (1 - own) * scale * rounded(scale * inner)
        product += (own * self._variances[:, None]).astype(vectors.dtype) * inner
        return self._project(product) + self._of_counts(vectors)

    @cached_property
    def _restored(self) -> Array:
        """Where a stratum's shocks move together Π leaves little, and ranking gives that back."""
        if not self.loose:
            return np.ones(())
        bits, totals = self._simulated[2], self._members @ self._variances
        squares, sizes = 0 * totals, np.bincount(self.strata, self._variances > 0).clip(2)
        for span in slices(bits.shape[1], 1 + 1_000_000 // len(bits)):
            counts = self._members @ np.unpackbits(bits[:, span], axis=1).astype(np.float32)
            squares += np.sum((counts - self._expected[:, None]) ** 2, axis=1)
        left = (sizes - squares / self._draws / totals.clip(TINY)) / (sizes - 1)
        return left.clip(0.05, 1)[self.strata, None] ** -0.5

    def _by_simulation(self, vectors: Array, draws: slice) -> Array:
        inner, (ranked, rounded) = self._project(vectors, back=True), self._simulated[1:]
        product = super().multiply_smoothly(inner) - self._sample_product(
            rounded[:, draws], inner, 0
        )
        return self._project(product) + self._sample_product(ranked[:, draws], vectors, self.drift)

    def _sample_product(self, bits: Array, vectors: Array, drift: Array | float) -> Array:
        """The covariance of simulated assignments, times V."""
        product, single = np.zeros_like(vectors), vectors.astype(np.float32)
        means = np.full(len(bits), self.q + drift, np.float32)[:, None]
        for span in slices(bits.shape[1], 1 + 1_000_000 // len(bits)):
            centred = np.unpackbits(bits[:, span], axis=1) - means
            product += centred @ (centred.T @ single)
        return product / (8 * bits.shape[1])

    def _project(self, vectors: Array, *, back: bool = False) -> Array:
        """Π·V or Π'·V, at the scale that is exact for independent shocks."""
        scale = self._stretch.astype(vectors.dtype, copy=False)
        first, second = (self._members.T, self._shares.T) if back else (self._shares, self._members)
        return scale * (vectors - first @ (second @ vectors))

    def _of_counts(self, vectors: Array) -> Array:
        """The part of Σ·V from counts that are rounded up or down."""
        if not (fractions := self._expected[:, None] % 1).any():
            return np.zeros((), vectors.dtype)
        spread = (fractions * (1 - fractions)).astype(vectors.dtype)
        return self._shares @ (spread * (self._shares.T @ vectors))

    @cached_property
    def _members(self) -> Matrix:
        return Matrix(sparse.csr_array(indicator(self.strata).T))

    @cached_property
    def _shares(self) -> Matrix:
        """How likely each shock is to be the one that makes up its stratum's count."""
        density = self._thresholds[1]
        totals = (self._members @ density)[self.strata] + TINY
        return Matrix(sparse.csr_array(indicator(self.strata).multiply(density / totals)))

    @cached_property
    def _stretch(self) -> Array:
        sizes = np.bincount(self.strata, self._variances > 0).clip(2)[self.strata, None]
        return np.sqrt(sizes / (sizes - 1))

    @cached_property
    def _expected(self) -> Array:
        return expected_count(1.0, self._members @ np.full(len(self.shocks), self.q))

    @property
    def _mean_counts(self) -> Array:
        return expected_count(1.0, self._with_total(self._expected))

    @staticmethod
    def _with_total(counts: Array) -> Array:
        return np.append(counts, counts.sum())
