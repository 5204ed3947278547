"""Factors F of correlation matrices C = FF': dense, or as a product of sparse matrices."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from conicdesign.linalg import Array, Sparse
from conicdesign.operators import Matrix, entries_by_rows


@dataclass(frozen=True, eq=False)
class SparseFactor:
    """F = [diag(scale)·W'M·T, diag(idle)], where T is I (p = 1) or W·diag(inner) (p = 2).

    ``idle`` is 1 for the shocks that reach nobody, which are independent, and 0 for the others.
    At a kink in c it can lie between. Its zero columns are left out.
    """

    exposure: Sparse
    basis: Sparse
    scale: Array
    inner: Array | None
    idle: Array

    @property
    def shape(self) -> tuple[int, int]:
        """(K, d)."""
        rows, shocks = self.exposure.shape
        return shocks, (rows if self.inner is None else shocks) + len(self._idle)

    @cached_property
    def _idle(self) -> Array:
        return np.flatnonzero(self.idle)

    @cached_property
    def steps(self) -> tuple[Matrix, Matrix | None, Matrix, Matrix]:
        """F's main columns are left·right − front·back, of which the first two are sparse."""
        left = sparse.csr_array(self.exposure.T.multiply(self.scale[:, None]))
        right = None if self.inner is None else sparse.csr_array(self.exposure.multiply(self.inner))
        back = self.basis if right is None else right.T @ self.basis
        thin = Matrix((left @ self.basis).toarray()), Matrix(back.toarray().T)
        return Matrix(left), None if right is None else Matrix(right), *thin

    def __matmul__(self, vectors: Array) -> Array:
        left, right, front, back = self.steps
        main, own = np.split(vectors, [len(vectors) - len(self._idle)])
        product = left @ (main if right is None else right @ main)
        product -= front @ (back @ main)
        product[self._idle] += self.idle[self._idle, None] * own
        return product

    def transposed_times(self, vectors: Array) -> Array:
        """F'·V."""
        left, right, front, back = self.steps
        product = left.T @ vectors if right is None else right.T @ (left.T @ vectors)
        product -= back.T @ (front.T @ vectors)
        own = self.idle[self._idle, None].astype(product.dtype) * vectors[self._idle]
        return np.vstack([product, own]) if len(own) else product


Factor: TypeAlias = Array | SparseFactor


def correlation_rows(factor: Factor, rows: slice | Array, dtype: type = float) -> Array:
    """Some rows of FF'."""
    if isinstance(factor, np.ndarray):
        return factor[rows] @ factor.T
    chosen = np.arange(factor.shape[0])[rows]
    selector: Array = np.zeros((factor.shape[0], len(chosen)), dtype)
    selector[chosen, np.arange(len(chosen))] = 1
    return (factor @ factor.transposed_times(selector)).T


def correlation_times(factor: Factor, vectors: Array) -> Array:
    """FF'·V."""
    if isinstance(factor, np.ndarray):
        return factor @ (factor.T @ vectors)
    return factor @ factor.transposed_times(vectors)


def correlation_entries(factor: Factor, first: Array, second: Array) -> Array:
    """(FF')[first, second]."""
    return entries_by_rows(partial(correlation_rows, factor), factor.shape[0], first, second)


def own_loadings(moments: Array, blur: float) -> Array:
    """The faint independent part of each shock, on the scale of √moments.

    The bound has a kink in c where a column of W − cU passes through zero, and that shock's
    correlations flip their sign. This part, ``blur`` times a typical one, lets them turn smoothly
    instead, which picks the saddle point among the optimal matrices.
    """
    faint = blur * np.sqrt(moments.mean())
    return faint * (faint**2 > 1e-10 * moments)
