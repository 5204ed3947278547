"""The strong entries of R = FF' for a sparse factor, in time linear in their number.

Estimates depend on which are found, so the result must not depend on the machine.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from conicdesign import memory, progress
from conicdesign.certificates.factors import SparseFactor
from conicdesign.linalg import Array, Sparse
from conicdesign.operators import Matrix
from conicdesign.tolerances import TINY

STRONG = 0.05 + 1e-9

_WORK = 400
"""The terms per shock that a product may take. Past that, the faintest are left out."""

_ANY_WORK = 2e7
_STRIPE = 5e6

_CUTS = np.append(0, np.e ** np.arange(-9, -4, 1 / np.pi))
"""Scores below which to thin, at most. None is a round number, with which weights could tie."""

_KEPT = 0.5
"""A row that thinning leaves less of is not scaled up in full."""


def strong_correlations(factor: SparseFactor) -> Iterator[tuple[Array, Array, Array]]:
    """The rows, columns and values of R above ``STRONG`` in size, off the diagonal, in stripes."""
    outer, inner, *thin = factor.steps
    left, front, back = (step.double for step in (outer, *thin))
    if inner is not None:
        left, right = _thinned(left, sparse.csr_array(inner.double.T))
        left = sparse.vstack([stripe for _, stripe in _product(left, right, 1e-3)], format="csr")
    left, _ = _thinned(left, left)

    # What the covariates take from R is H·front' + front·H'. The diagonal is then put right.
    half = left @ back.T - front @ (back @ back.T) / 2
    lengths = left.power(2).sum(axis=1) - 2 * np.sum(half * front, axis=1) + factor.idle**2
    scale = np.maximum(lengths, _KEPT) ** -0.5
    for start, stripe in _product(left, left, STRONG * _KEPT):
        found = stripe.tocoo()
        down, across = found.row + start, found.col
        rho = found.data - np.einsum("nl,nl->n", half[down], front[across])
        rho -= np.einsum("nl,nl->n", front[down], half[across])
        rho *= scale[down] * scale[across]
        strong = (np.abs(rho) > STRONG) & (down != across)
        yield down[strong], across[strong], rho[strong].clip(-1, 1)


def _thinned(first: Sparse, second: Sparse) -> tuple[Sparse, Sparse]:
    """Both, less the entries that add least to first·second' for the work that they cause."""
    size, scores = first.shape[0], [_scores(first), _scores(second)]
    for cut in _CUTS:
        kept = [score >= cut for score in scores]
        counts = [
            np.bincount(m.indices[at], minlength=m.shape[1]).astype(float)
            for m, at in zip((first, second), kept, strict=True)
        ]
        if counts[0] @ counts[1] <= _WORK * size + _ANY_WORK:
            break
    return _only(first, kept[0]), _only(second, kept[1])


def _scores(matrix: Sparse) -> Array:
    lengths = np.repeat(np.sqrt(matrix.power(2).sum(axis=1)), np.diff(matrix.indptr))
    crowds = np.bincount(matrix.indices, minlength=matrix.shape[1]) ** 0.25
    return np.abs(matrix.data) / (lengths * crowds[matrix.indices] + TINY)


def _product(first: Sparse, second: Sparse, least: float) -> Iterator[tuple[int, Sparse]]:
    """The entries of first·second' above ``least``, in stripes that follow their first rows."""
    across, step = Matrix(sparse.csr_array(second.T)).double, 1 + first.shape[0] // 100
    memory.require(
        3.0 * step * _above(first[::step] @ across, least).nnz,
        f"Listing the strongly correlated pairs among {first.shape[0]:,} units",
        "Units with the same neighbours, as around a hub, make them many. Merge those with "
        "Together (--together), or thin out the network.",
    )
    done = np.append(0, np.cumsum(np.diff(across.indptr)[first.indices]))[first.indptr[:-1]]
    starts = np.unique(done // _STRIPE, return_index=True)[1].tolist()
    for start, stop in progress.steps(
        zip(starts, [*starts[1:], None], strict=True), "correlated pairs", len(starts)
    ):
        yield start, _above(first[start:stop] @ across, least)


def _above(matrix: Sparse, size: float) -> Sparse:
    return _only(matrix, np.abs(matrix.data) > size)


def _only(matrix: Sparse, kept: Array) -> Sparse:
    ends = np.append(0, np.cumsum(kept))[matrix.indptr]
    entries = matrix.data[kept], matrix.indices[kept], ends
    return Matrix(sparse.csr_array(entries, matrix.shape)).double
