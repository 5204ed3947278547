"""Entrywise products of Gram matrices, without the dense squares that hubs would put in them.

An outcome unit with d neighbours puts d² entries in W'W. But entry k of (U'A ∘ A'A)·v is also a sum
over the pairs (i, j) of outcome units that shock k reaches, of uᵢₖ·aⱼₖ·(A·diag(v)·A')ᵢⱼ. The pairs
with a hub in them are summed that way, which takes far fewer terms.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from conicdesign import memory
from conicdesign.linalg import Array, Sparse, slices
from conicdesign.operators import Matrix
from conicdesign.problem.model import Model

_PAIR_COST = 6
"""About how many entries of a Gram matrix take the time and memory of one listed pair."""

_CHUNK = 10_000_000


class Hubs:
    """Which outcome units count as hubs, and for each shock the pairs that hold one."""

    def __init__(self, model: Model) -> None:
        self._reach = reach = sparse.csc_array(model.reach, dtype=float).sorted_indices()
        degrees, reached = np.diff(model.reach.indptr).astype(float), np.diff(reach.indptr)
        order = np.argsort(degrees, kind="stable")
        squares = np.minimum(np.cumsum(np.append(0, degrees[order] ** 2)), len(reached) ** 2.0)
        pairs = np.cumsum(np.append(reach @ (1.0 * reached), 0)[[*order, -1]][::-1])[::-1]
        cut = int(np.argmin(squares + _PAIR_COST * pairs))
        self.light = np.isin(np.arange(len(order)), order[:cut])
        self.entries = float(squares[cut])
        memory.require(
            len(model.names) * (2 * self.entries + 2 * _PAIR_COST * pairs[cut]),
            f"The sparse route at p = 2 on {len(reached):,} units with so many hubs",
            "Choose p = 1, or thin out the network.",
        )

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Sparse]:
        """Places of a hub's link and of any link of the same shock, and which pair that is."""
        reach = self._reach
        reached, heavy = np.diff(reach.indptr), ~self.light[reach.indices]
        shock = np.repeat(np.arange(len(reached)), reached)[heavy]
        counts = reached[shock]
        first = np.repeat(np.flatnonzero(heavy), counts)
        second = np.arange(len(first)) + np.repeat(
            reach.indptr[shock] - np.cumsum(counts) + counts, counts
        )
        keys = reach.indices[first] * np.int64(reach.shape[0]) + reach.indices[second]
        distinct, pair = np.unique(keys, return_inverse=True)
        ends = np.append(0, np.cumsum(np.bincount(shock, counts, len(reached)))).astype(int)
        shape = len(reached), len(distinct)
        return first, second, sparse.csr_array((np.ones(len(pair), bool), pair, ends), shape)

    def paired(self, U: Sparse, A: Sparse) -> tuple[Matrix, Matrix]:
        """Z and Y, with Z·Y' the part of U'A ∘ A'A that involves a hub."""
        first, second, pattern = self._pairs
        u, a = self._on_links(U), self._on_links(A)
        mirrored = self.light[self._reach.indices[second]]
        own = u[first] * a[second] + mirrored * a[first] * u[second]
        left, right = (
            Matrix(sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape))
            for values in (own, a[first] * a[second])
        )
        return left, right

    def _on_links(self, matrix: Sparse) -> Array:
        """Its weights in the order of the links, zeros included."""
        return sparse.csc_array(matrix + 1j * self._reach).sorted_indices().data.real


class Gram:
    """U'MA, which is U'A less the product of two thin matrices."""

    def __init__(self, U: Sparse, A: Sparse, basis: Sparse) -> None:
        self.U, self.A = U, A
        self.raw_diagonal = U.multiply(A).sum(axis=0)
        self.left, self.right = (U.T @ basis).toarray(), (A.T @ basis).toarray()

    def diagonal(self) -> Array:
        """Its diagonal."""
        return self.raw_diagonal - np.sum(self.left * self.right, axis=1)

    def raw_times(self, vectors: Array) -> Array:
        """U'A·V."""
        return self.U.T @ (self.A @ vectors)


class Entrywise:
    """U'MA ∘ A'MA as an operator."""

    def __init__(self, first: Gram, second: Gram, hubs: Hubs) -> None:
        self._grams, self._pairs = (first, second), hubs.paired(first.U, first.A)
        u, a = (Matrix(sparse.csr_array(w)[hubs.light]).double for w in (first.U, first.A))
        ut, at, size = u.T.tocsr(), a.T.tocsr(), a.shape[1]
        self._stripes = []
        for rows in slices(size, int(size * _CHUNK / (hubs.entries + _CHUNK))):
            stripe = at[rows] @ a
            stripe = stripe.power(2) if first is second else stripe.multiply(ut[rows] @ a)
            self._stripes.append(stripe)

    def __matmul__(self, vector: Array) -> Array:
        (a, b), (left, right), v = self._grams, self._pairs, vector[:, None]
        raw = np.concatenate([s @ vector for s in self._stripes]) + left @ (right.T @ vector)
        mixed = a.left * b.raw_times(v * a.right)
        thin = (a.left @ (a.right.T @ (v * b.right)) - a.raw_times(v * b.right)) * b.left
        return raw - mixed.sum(axis=1) + thin.sum(axis=1)
