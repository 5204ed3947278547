"""Matrix powers, ranks and projections."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy import sparse

from conicdesign.tolerances import EPSILON, NEGLIGIBLE, RANK, TINY

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any
Shares: TypeAlias = float | Array
"""Probabilities of treatment: one for all, or one each."""

_SMALL_ORDER = 300
"""Up to this order an SVD is quick. Past it, the Gram matrix is decomposed instead."""


_WELL_CONDITIONED = 1e-3
"""The least pivot of a Cholesky root at which it is as good as a QR decomposition."""


def exponent(p: float) -> float:
    """The power a = p/(p+1) in the objective tr Sᵃ, which is 1 at p = ∞."""
    return 1.0 if math.isinf(p) else p / (p + 1)


def conjugate(p: float) -> float:
    """The order p/(p−1) of the dual norm."""
    return math.inf if p == 1 else 1 / (1 - 1 / p)


def power_norm(values: Array, order: float) -> float:
    """(Σ vᵒʳᵈᵉʳ)^(1/order) of non-negative values, without overflow at any order."""
    top = float(values.max(initial=0.0))
    if top == 0 or math.isinf(order):
        return top
    return top * float(np.sum((values / top) ** order)) ** (1 / order)


def gram(matrix: Array) -> Array:
    """The smaller of X'X and XX', which share their non-zero eigenvalues."""
    return matrix @ matrix.T if matrix.shape[0] <= matrix.shape[1] else matrix.T @ matrix


def dots(first: Array, second: Array) -> Array:
    """The inner product of each column of one matrix with the same column of the other."""
    return np.einsum("nd,nd->d", first, second)


def spectrum(matrix: Array) -> Array:
    """Eigenvalues of XX', free of the rounding noise that a fractional power would magnify.

    Small matrices get an SVD. Large ones get the cheaper eigenvalues, cut at the numerical rank.
    """
    if min(matrix.shape) <= _SMALL_ORDER:
        return np.linalg.svd(matrix, compute_uv=False) ** 2
    values = np.linalg.eigvalsh(gram(matrix))
    return np.where(values > 10 * EPSILON * values[-1], values, 0.0)


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, s, V' with X = U·diag(s)·V', by the slower LAPACK driver where the fast one fails."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def principal_rows(matrix: Array) -> tuple[Array, Array, Array]:
    """U, s and diag(s)·V' of the SVD of a wide matrix, in about half the time if it is large.

    XX' gives the large singular values. It has lost the small ones, which get an SVD of their own.
    """
    if len(matrix) <= _SMALL_ORDER:
        left, values, right = thin_svd(matrix)
        return left, values, values[:, None] * right
    squares, left = np.linalg.eigh(matrix @ matrix.T)
    rows, few = left.T @ matrix, int(np.sum(squares <= 1e-6 * squares[-1]))
    small, large = rows[:few], rows[few:]
    turn, values, right = thin_svd(small - (small @ large.T / squares[few:]) @ large)
    left[:, :few], rows[:few] = left[:, :few] @ turn, values[:, None] * right
    return left, np.linalg.norm(rows, axis=1), rows


def cholesky(matrix: Array) -> Array | None:
    """The lower triangular root, or None if the matrix is not positive definite."""
    root, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    return None if failed or not np.isfinite(root.trace()) else root


def psd_solver(matrix: Array) -> Callable[[Array], Array]:
    """What solves with a positive semidefinite matrix, made definite where rows are redundant."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-24 * np.diag(matrix).max(initial=0) + TINY))
    balanced = matrix / scale / scale[:, None]
    for ridge in np.logspace(-14, 0, 8) if len(scale) else ():
        np.fill_diagonal(balanced, 1 + ridge)
        if (root := cholesky(balanced)) is not None:
            solve = partial(scipy.linalg.cho_solve, (root, True), check_finite=False)
            return lambda right: (solve((right.T / scale).T).T / scale).T
    return np.zeros_like


def tall_qr(matrix: Array, with_basis: bool = True) -> tuple[Array | None, Array]:
    """Orthonormal Q, if wanted, and R with X = QR.

    A large X goes through the pivoted Cholesky root of its Gram matrix, which is several times
    quicker, unless that shows it to be ill-conditioned.
    """
    if matrix.shape[1] > _SMALL_ORDER:
        products = matrix.T @ matrix
        norms = np.sqrt(np.diag(products)) + TINY**0.5
        root, order, rank, _ = scipy.linalg.lapack.dpstrf(
            products / norms / norms[:, None], tol=NEGLIGIBLE
        )
        root, order = np.triu(root[:rank]), order - 1
        if rank and root[-1, rank - 1] > _WELL_CONDITIONED:
            kept, basis = order[:rank], None
            if with_basis:
                basis = matrix[:, kept] @ (
                    scipy.linalg.lapack.dtrtri(root[:, :rank])[0] / norms[kept, None]
                )
            return basis, root[:, np.argsort(order)] * norms
    return tuple(np.linalg.qr(matrix)) if with_basis else (None, np.linalg.qr(matrix, mode="r"))  # type: ignore[return-value]


def column_basis(matrix: Array, cut: float = RANK) -> Array:
    """An orthonormal basis of the columns, less directions below ``cut`` times the largest."""
    left, values, _ = thin_svd(matrix)
    return left[:, values > cut * values.max(initial=0.0)]


def positive_part(matrix: Array, cut: float = 0.0) -> tuple[Array, Array]:
    """Eigenvalues of a symmetric matrix above ``cut`` times the largest, and their vectors."""
    values, vectors = np.linalg.eigh(matrix)
    keep = values > max(cut, len(values) * EPSILON) * values.max(initial=0.0)
    return values[keep], vectors[:, keep]


def psd_factor(matrix: Array, cut: float = 0.0) -> Array:
    """F with FF' the positive part of a symmetric matrix."""
    values, vectors = positive_part(matrix, cut)
    return vectors * np.sqrt(values)


def unit_rows(factor: Array) -> Array:
    """F rescaled so that FF' has a unit diagonal. A zero row gets a column of its own."""
    norms = np.linalg.norm(factor, axis=1)
    empty = np.flatnonzero(norms == 0)
    own = np.zeros((len(factor), len(empty)))
    own[empty, np.arange(len(empty))] = 1.0
    return np.hstack([factor / np.where(norms == 0, 1.0, norms)[:, None], own])


def divided_differences(values: Array, power: float) -> Array:
    """Γᵢⱼ = (xᵢᵗ − xⱼᵗ)/(xᵢ − xⱼ) for positive x, with the derivative at a tie."""
    larger = np.maximum.outer(values, values)
    ratio = np.minimum(np.log(np.minimum.outer(values, values) / larger), -1e-100)
    return larger ** (power - 1) * np.expm1(power * ratio) / np.expm1(ratio)


def residualize(basis: Sparse, values: Array) -> Array:
    """(I − QQ')·X for an orthonormal basis Q."""
    return values - basis @ (basis.T @ values)


def indicator(labels: Array, size: int | None = None) -> Sparse:
    """The sparse 0/1 matrix with a one at (i, labels[i])."""
    n = len(labels)
    width = int(labels.max(initial=-1)) + 1 if size is None else size
    return sparse.csr_array((np.ones(n), labels, np.arange(n + 1)), shape=(n, width))


def members(labels: Array, size: int | None = None) -> list[Array]:
    """For each label 0, 1, …, the positions that carry it, in order. Label −1 is nobody's."""
    order = np.argsort(labels, kind="stable")
    count = int(labels.max(initial=-1)) + 1 if size is None else size
    ends = np.searchsorted(labels[order], np.arange(count + 1))
    return [order[ends[i] : ends[i + 1]] for i in range(count)]


def labels_of(groups: Sequence[Array], size: int) -> Array:
    """The inverse of :func:`members`."""
    labels = np.full(size, -1)
    for label, group in enumerate(groups):
        labels[group] = label
    return labels


def components(*links: Sparse) -> Array:
    """Label the columns so that two share a label when a chain of rows connects them."""
    from scipy.sparse.csgraph import connected_components

    stacked = sparse.vstack(links, format="csr")
    size = stacked.shape[1]
    first = stacked.indices[np.repeat(stacked.indptr[:-1], np.diff(stacked.indptr))]
    graph = sparse.coo_array((np.ones(len(first), bool), (first, stacked.indices)), (size, size))
    return connected_components(graph, directed=False)[1]


def blockwise(matrix: Sparse, function: Callable[[Array], Array]) -> Sparse:
    """A function of a sparse symmetric matrix. It is given stacks of the connected blocks."""
    labels = components(abs(matrix) + sparse.eye_array(matrix.shape[0]))
    order, sizes, found = np.argsort(labels, kind="stable"), np.bincount(labels)[labels], []
    for size in np.unique(sizes):
        at = order[sizes[order] == size].reshape(-1, size)
        down, across = (side.ravel() for side in np.broadcast_arrays(at[..., None], at[:, None]))
        found.append((function(matrix[down, across].reshape(-1, size, size)).ravel(), down, across))
    values, down, across = map(np.concatenate, zip(*found, strict=True))
    return sparse.csr_array((values, (down, across)), matrix.shape)


def pooled(labels: Array, size: int) -> Array:
    """The labels, with groups of under half this ``size`` joined into pools of about that."""
    sizes = np.bincount(labels)
    tiny = sizes < size // 2
    pools = np.where(tiny, len(sizes) + np.cumsum(sizes * tiny) // size, np.arange(len(sizes)))
    return np.unique(pools, return_inverse=True)[1][labels]


def slices(total: int, step: int) -> Iterator[slice]:
    """Consecutive slices of at most ``step`` items that cover ``total``."""
    step = max(step, 1)
    return (slice(start, min(start + step, total)) for start in range(0, total, step))


def gather(matrices: Sequence[Sparse], lines: Array) -> tuple[Array, Array]:
    """Some columns of CSC matrices, densely, on just the rows where any has an entry.

    Returns the rows, and an array of shape (matrices, rows, columns). For CSR matrices, swap
    "rows" and "columns". Unlike SciPy's indexing, the cost does not grow with the whole matrix.
    """
    found = []
    for matrix in matrices:
        counts = matrix.indptr[lines + 1] - matrix.indptr[lines]
        line = np.repeat(np.arange(len(lines)), counts)
        at = np.arange(len(line)) + (matrix.indptr[lines] - np.cumsum(counts) + counts)[line]
        found.append((matrix.indices[at], line, matrix.data[at]))
    touched = np.unique(np.concatenate([index for index, _, _ in found]))
    dense = np.zeros((len(matrices), len(touched), len(lines)))
    for layer, (index, line, values) in zip(dense, found, strict=True):
        layer[np.searchsorted(touched, index), line] = values
    return touched, dense


def densify(matrix: Array | Sparse) -> Array:
    """The matrix as an array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def unless_cancelled(matrix: Sparse, terms: Sparse) -> Sparse:
    """A sum of ``terms``, made exactly zero if all that is left of them is rounding noise."""
    cancelled = abs(matrix).max() <= NEGLIGIBLE * abs(terms).max()
    return sparse.csc_array(matrix.shape if cancelled else matrix)


def typical_variance(q: Shares) -> float:
    """q(1−q), or its mean over the units whose treatment is not certain."""
    variances = np.atleast_1d(q * (1 - q))
    return float(variances[variances > 0].mean()) if (variances > 0).any() else 0.25


def collapsed(q: Array) -> Shares:
    """One number, if all are the same."""
    return float(q[0]) if np.ptp(q) == 0 else q
