"""Matrices that are too large to decompose, and are known by their products."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from threading import current_thread, main_thread
from typing import Any, NamedTuple

import numpy as np

from conicdesign import parallel
from conicdesign.linalg import Array, Sparse, dots, slices

Product = Callable[[Array], Array]

_FEW = 2
"""Up to this many columns are worked in double precision."""

_WIDTH = 32
"""The columns that a thread takes at a time, so that they stay in its cache."""

_SHORT = 2_000
"""Up to this length, threads cost more than they save."""

_LONG = 1_000_000
"""Past this many entries, a single vector is worth sharing among threads."""


class Matrix:
    """A dense or sparse matrix that multiplies in the precision of the vectors it is given."""

    def __init__(self, matrix: Array | Sparse) -> None:
        if not isinstance(matrix, np.ndarray) and max(matrix.nnz, *matrix.shape) < 2**31:
            indices = (
                each.astype(np.int32, copy=False) for each in (matrix.indices, matrix.indptr)
            )
            matrix = type(matrix)((matrix.data, *indices), matrix.shape)
        self.double: Any = matrix

    @cached_property
    def _single(self) -> Any:
        if isinstance(whole := self.double, np.ndarray):
            return whole.astype(np.float32)
        return type(whole)(
            (whole.data.astype(np.float32), whole.indices, whole.indptr), whole.shape
        )

    @cached_property
    def T(self) -> "Matrix":
        """The transpose."""
        return Matrix(self.double.T)

    @cached_property
    def _stripes(self) -> list[Sparse]:
        rows = self.double.tocsr()
        return [
            rows[span] for span in slices(rows.shape[0], 1 + rows.shape[0] // parallel.threads())
        ]

    def __matmul__(self, vectors: Array) -> Array:
        matrix = self._single if vectors.dtype == np.float32 else self.double
        if isinstance(matrix, np.ndarray):
            return np.dot(matrix, vectors)
        lone = vectors.size == len(vectors) and current_thread() is main_thread()
        if not (lone and matrix is self.double and matrix.nnz > _LONG):
            return matrix @ vectors
        with ThreadPoolExecutor(len(self._stripes)) as pool:
            return np.concatenate([*pool.map(lambda stripe: stripe @ vectors, self._stripes)])


def by_columns(product: Product, vectors: Array, *, precise: bool = False) -> Array:
    """The product, on all cores. Many columns are simulations, and need only single precision."""
    count = vectors.shape[1]
    if count == 1:
        return product(vectors)
    dtype = float if precise or count <= _FEW else np.float32
    pieces = (
        np.ascontiguousarray(vectors[:, span], dtype)
        for span in slices(count, min(_WIDTH, (count + 1) // 2))
    )
    threads = parallel.threads() if len(vectors) > _SHORT else 1
    with parallel.single_threaded(), ThreadPoolExecutor(threads) as pool:
        return np.hstack(list(pool.map(product, pieces)), dtype=float)


def entries_by_rows(rows_of: Product, size: int, first: Array, second: Array) -> Array:
    """M[first, second], from a few of its rows of this ``size`` at a time."""
    values, (rows, row_of) = np.empty(len(first)), np.unique(first, return_inverse=True)
    for span in slices(len(rows), 4_000_000 // size):
        at = (row_of >= span.start) & (row_of < span.stop)
        values[at] = rows_of(rows[span])[row_of[at] - span.start, second[at]]
    return values


class Quadrature(NamedTuple):
    """Values and weights with tr f(V) ≈ Σ weights·f(values), for a symmetric V."""

    values: Array
    weights: Array

    @classmethod
    def of(cls, times: Product, probes: Array, steps: int) -> "Quadrature":
        """By Lanczos's method. On the probes it is exact for powers below 2·steps."""
        sizes = np.linalg.norm(probes, axis=0)
        before, now, below = 0 * probes, probes / sizes, 0 * sizes
        tridiagonal = np.zeros((len(sizes), steps + 1, steps + 1))
        for step in range(steps):
            rest = times(now) - below * before
            tridiagonal[:, step, step] = dots(rest, now)
            rest -= tridiagonal[:, step, step] * now
            tridiagonal[:, step + 1, step] = below = np.linalg.norm(rest, axis=0)
            before, now = now, rest / np.where(below > 0, below, 1)
        values, vectors = np.linalg.eigh(tridiagonal[:, :steps, :steps])
        return cls(values.ravel(), (sizes[:, None] * vectors[:, 0]).ravel() ** 2 / len(sizes))

    def norm(self, order: float) -> float:
        """The Schatten norm of a positive semidefinite V."""
        top = float(self.values.max())
        shares = np.maximum(self.values / top, 0)
        return top if np.isinf(order) else top * float(self.weights @ shares**order) ** (1 / order)
