"""Linear limits on Σ, the form into which constraints compile."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from conicdesign.covariance import Covariance
from conicdesign.linalg import Array, Sparse, indicator
from conicdesign.tolerances import SATISFIED, TIE


@dataclass(frozen=True, eq=False)
class Rows:
    """Limits lowerⱼ ≤ <Bⱼ, Σ> ≤ upperⱼ, as the methods of :class:`Scope` make them.

    <Bⱼ, Σ> is vⱼ'Σvⱼ, with vⱼ row j of ``vectors``, plus weightₜ·Σ[firstₜ, secondₜ] for each term
    t whose ``owner`` is j. Neither part needs a K×K matrix.
    """

    lower: Array
    upper: Array
    vectors: Sparse
    owner: Array
    first: Array
    second: Array
    weight: Array

    @classmethod
    def of_vectors(cls, vectors: Sparse, lower: Array | float, upper: Array | float) -> Self:
        """One row for the variance of each v'g."""
        count, none = vectors.shape[0], np.zeros(0, int)
        limits = np.full(count, lower, float), np.full(count, upper, float)
        return cls(*limits, sparse.csr_array(vectors), none, none, none, np.zeros(0))

    @classmethod
    def of_terms(
        cls, lower: Array, upper: Array, size: int, terms: tuple[Array, Array, Array, Array]
    ) -> Self:
        """Rows from (owner, first, second, weight) terms. Terms on one pair of units add up."""
        owner, first, second, weight = terms
        pair = np.minimum(first, second).astype(np.int64) * size + np.maximum(first, second)
        summed = sparse.csr_array((weight, (owner, pair)), shape=(len(lower), size * size))
        summed.eliminate_zeros()
        kept = summed.tocoo()
        vectors = sparse.csr_array((len(lower), size))
        first, second = np.divmod(kept.col, size)
        return cls(lower, upper, vectors, kept.row, first, second, kept.data)

    @classmethod
    def stack(cls, parts: Sequence["Rows"], size: int) -> Self:
        """All the rows of ``parts``, in order."""
        parts = [cls.of_vectors(sparse.csr_array((0, size)), 0, 0), *parts]
        starts = np.cumsum([0, *map(len, parts)])
        return cls(
            np.concatenate([part.lower for part in parts]),
            np.concatenate([part.upper for part in parts]),
            sparse.vstack([part.vectors for part in parts], format="csr"),
            np.concatenate([part.owner + at for part, at in zip(parts, starts, strict=False)]),
            np.concatenate([part.first for part in parts]),
            np.concatenate([part.second for part in parts]),
            np.concatenate([part.weight for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.lower)

    @cached_property
    def norms(self) -> Array:
        """The Frobenius norm of each Bⱼ, or 1 where it is zero."""
        squares = self.weight**2 * np.where(self.first == self.second, 1.0, 0.5)
        norms = np.sqrt(np.bincount(self.owner, squares, len(self)))
        norms = norms + self.vectors.multiply(self.vectors).sum(axis=1)
        return np.where(norms == 0, 1.0, norms)

    @cached_property
    def separable(self) -> Array:
        """Whether each row is about one covariance and lets it be zero, and so joins no blocks."""
        single = np.bincount(self.owner, minlength=len(self)) == 1
        return single & (self.lower <= 0) & (self.upper >= 0) & (np.diff(self.vectors.indptr) == 0)

    @cached_property
    def shareable(self) -> Array:
        """Whether each row only caps a variance, above zero, so that blocks can share it out."""
        plain = np.bincount(self.owner, minlength=len(self)) == 0
        return plain & (self.lower <= 0) & (self.upper > TIE * self.norms)

    def support(self) -> Sparse:
        """A row for each limit, with an entry for each unit in it."""
        at = (np.tile(self.owner, 2), np.concatenate([self.first, self.second]))
        terms = sparse.csr_array((np.ones(len(at[0])), at), shape=self.vectors.shape)
        return terms + abs(self.vectors)

    def values(self, covariance: Covariance) -> Array:
        """<Bⱼ, Σ> for each row."""
        terms = self.weight * covariance.entries(self.first, self.second)
        return np.bincount(self.owner, terms, len(self)) + covariance.variances(self.vectors)

    def loosened(self, by: float) -> Self:
        """With every limit moved outward."""
        return replace(self, lower=self.lower - by, upper=self.upper + by)

    def scaled(self, scale: Array) -> Self:
        """The same limits on M, where Σ = diag(scale)·M·diag(scale)."""
        weight, vectors = self.weight * scale[self.first] * scale[self.second], self.vectors * scale
        vectors, kept = sparse.csr_array(vectors), weight != 0
        vectors.eliminate_zeros()
        terms = (values[kept] for values in (self.owner, self.first, self.second, weight))
        return type(self)(self.lower, self.upper, vectors, *terms)

    def merged(self, source: Array) -> Self:
        """The same limits on the shocks, where unit k takes shock ``source[k]``."""
        return replace(
            self,
            vectors=sparse.csr_array(self.vectors @ indicator(source)),
            first=source[self.first],
            second=source[self.second],
        )


@dataclass(frozen=True, eq=False)
class Counts:
    """Limits lower ≤ matrix·g ≤ upper that every single assignment must meet."""

    matrix: Sparse
    lower: Array
    upper: Array

    @classmethod
    def stack(cls, parts: Sequence["Counts"], size: int) -> Self:
        """All the limits of ``parts``, in order."""
        return cls(
            sparse.vstack([sparse.csr_array((0, size)), *(c.matrix for c in parts)], format="csr"),
            np.concatenate([np.zeros(0), *(part.lower for part in parts)]),
            np.concatenate([np.zeros(0), *(part.upper for part in parts)]),
        )

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def symmetric(self) -> bool:
        """Whether the complement of an assignment that meets them does so too."""
        return bool(np.allclose(self.lower + self.upper, self.matrix.sum(axis=1), rtol=TIE))

    def excess(self, totals: Array) -> Array:
        """How far ``totals`` (with limits along the last axis) lie outside the limits, in all."""
        outside = np.maximum(totals - self.upper, self.lower - totals)
        return np.where(outside > SATISFIED, outside, 0.0).sum(axis=-1)
