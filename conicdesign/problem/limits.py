"""One block's linear limits, on its correlation matrix C."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
import scipy.linalg
from scipy import sparse

from conicdesign.linalg import Array, Sparse, column_basis
from conicdesign.tolerances import RANK, ROUNDING, TIE

_TIGHT = 1e-11
"""How near a limit must be to the edge of what is possible to count as on it."""


@dataclass(frozen=True, eq=False)
class Limits:
    """lower ≤ flat·vec(C) ≤ upper, and C·v = 0 for each of the ``null`` vectors.

    A limit that can only be met with C·v = 0 leaves the feasible set without an interior, which
    stalls solvers and has no finite multiplier. It is restated as that v (facial reduction).

    Attributes
    ----------
    flat
        A symmetric matrix in each row, scaled to about unit norm.
    origin
        The position of each row among those of the whole problem.
    null_origin
        The positions of the rows that became null vectors.
    wall
        λ, and μ on those rows, that cost no budget and give a Λ ⪰ 0 whose range is the null
        vectors.
    """

    flat: Sparse
    lower: Array
    upper: Array
    origin: Array
    null: Array
    null_origin: Array
    wall: tuple[Array, Array]

    @classmethod
    def none(cls, size: int) -> Self:
        """No limits at all."""
        empty, no_rows = np.zeros(0), np.zeros(0, int)
        flat, wall = sparse.csr_array((0, size * size)), (np.zeros(size), empty)
        return cls(flat, empty, empty, no_rows, np.zeros((size, 0)), no_rows, wall)

    @classmethod
    def reduced(
        cls, flat: Sparse, lower: Array, upper: Array, origin: Array, owners: Array
    ) -> Self:
        """Leave out the rows that always hold or that another implies, and find the null vectors.

        ``owners`` says which constraint each row is from.
        """
        size = int(np.sqrt(flat.shape[1]))
        identity = np.eye(size).ravel()
        trace = flat @ identity
        constant = abs(flat) @ (1 - identity) <= _TIGHT
        keep = ~(constant & (lower - TIE <= trace) & (trace <= upper + TIE))
        keep &= _tightest(flat, lower, upper)

        null, forcing = [np.zeros((size, 0))], np.zeros(len(keep), bool)
        diagonal, weights = np.zeros(size), np.zeros(len(keep))
        for sign, limit in ((1, upper), (-1, -lower)):
            live = keep & ~constant & np.isfinite(limit)
            one_pair = np.diff(flat.indptr) == 2
            suspects = live & (~one_pair | (np.abs(abs(flat).sum(axis=1) + limit) <= _TIGHT))
            groups = [np.array([j]) for j in np.flatnonzero(suspects)]
            # Rows may force a face only together, as those of Σ·1 = 0 do.
            groups += [
                np.flatnonzero(live & (owners == owner)) for owner in np.unique(owners[live])
            ]
            for rows in groups:
                if not forcing[rows].all():
                    vectors, shift = _forced_null(sign * flat[rows], limit[rows].sum(), size)
                    null.append(vectors)
                    forcing[rows] |= vectors.size > 0
                    weights[rows] += sign * (vectors.size > 0)
                    diagonal -= shift
        null_vectors = np.hstack(null)
        if forcing.any():
            keep &= ~_implied(flat, lower, upper, null_vectors)
        kept, wall = (
            (flat[keep], lower[keep], upper[keep], origin[keep]),
            (diagonal, weights[forcing]),
        )
        return cls(*kept, null_vectors, origin[forcing], wall)

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def size(self) -> int:
        """The order of C."""
        return len(self.null)

    @cached_property
    def normals(self) -> Array:
        """An orthonormal basis of the null vectors."""
        return column_basis(self.null)

    @cached_property
    def face(self) -> Array:
        """An orthonormal basis V of their complement, so that C = V·X·V'."""
        return (
            scipy.linalg.qr(self.normals)[0][:, self.normals.shape[1] :]
            if self.null.size
            else np.eye(self.size)
        )

    @cached_property
    def squares(self) -> tuple[Sparse | Array, Sparse]:
        """The rows as sums of squares, by :func:`as_squares`."""
        return as_squares(self.flat)

    def project(self, factor: Array) -> Array:
        """Remove the null vectors from the columns."""
        return factor - self.normals @ (self.normals.T @ factor)

    def restrict(self, matrix: Array) -> Array:
        """V'·matrix·V."""
        return self.face.T @ matrix @ self.face if self.null.size else matrix

    def excess(self, correlation: Array) -> Array:
        """How far each row is above its upper limit, or (negative) below its lower one."""
        values = self.flat @ correlation.ravel()
        return values - np.clip(values, self.lower, self.upper)

    def room(self, correlation: Array) -> Array:
        """How far each row is within its limits."""
        values = self.flat @ correlation.ravel()
        return np.minimum(self.upper - values, values - self.lower)

    def only(self, kept: Array) -> Self:
        """With these rows, and all the null vectors."""
        own = {name: getattr(self, name)[kept] for name in ("flat", "lower", "upper", "origin")}
        return self if kept.all() else replace(self, **own)

    def violation(self, factor: Array) -> float:
        """The largest breach by C = FF'."""
        leak = np.sum((self.normals.T @ factor) ** 2)
        return float(np.abs(self.excess(factor @ factor.T)).max(initial=np.sqrt(leak)))

    def combine(self, diagonal: Array, weights: Array) -> Array:
        """Λ = diag(λ) + Σⱼ μⱼ·Bⱼ."""
        return np.diag(diagonal) + (weights @ self.flat).reshape(self.size, self.size)

    def support(self, weights: Array) -> float:
        """μ'b, the most that Σⱼ μⱼ·<Bⱼ, C> can be within the limits."""
        used = weights != 0
        return float(weights[used] @ np.where(weights > 0, self.upper, self.lower)[used])


def _tightest(flat: Sparse, lower: Array, upper: Array) -> Array:
    """Among rows with the same matrix, the ones that set the highest floor and the lowest cap."""
    fingerprints = flat @ np.random.default_rng(0).normal(size=(flat.shape[1], 2))
    matrix = np.unique(fingerprints.round(12), axis=0, return_inverse=True)[1].ravel()
    tightest = np.zeros(len(lower), bool)
    for order in (np.lexsort((upper, -lower)), np.lexsort((-lower, upper))):
        tightest[order[np.unique(matrix[order], return_index=True)[1]]] = True
    return tightest


def as_squares(flat: Sparse) -> tuple[Sparse | Array, Sparse]:
    """V and H, such that flattened matrix j is Σₜ Hⱼₜ·vₜvₜ' over the rows vₜ of V."""
    size = math.isqrt(flat.shape[1])
    vectors, weights = [np.zeros((0, size))], [np.zeros(0)]
    for start, end in pairwise(flat.indptr):
        units, matrix = _compact(flat.indices[start:end], flat.data[start:end], size)
        values, axes = _spectrum(matrix)
        vectors.append(np.zeros((len(values), size)))
        vectors[-1][:, units] = axes.T
        weights.append(values)
    stacked, ends = np.vstack(vectors), np.cumsum([*map(len, weights)])
    owned = np.concatenate(weights), np.arange(len(stacked)), ends
    dense = np.count_nonzero(stacked) > 0.1 * stacked.size
    shape = flat.shape[0], len(stacked)
    return stacked if dense else sparse.csr_array(stacked), sparse.csr_array(owned, shape)


def _compact(places: Array, entries: Array, size: int) -> tuple[Array, Array]:
    """The shocks that a flattened symmetric matrix involves, and its dense entries on those."""
    down, across = np.divmod(places, size)
    used = np.bincount(down, minlength=size) > 0
    local, order = np.cumsum(used) - 1, int(used.sum())
    matrix = np.bincount(local[down] * order + local[across], entries, order**2)
    return np.flatnonzero(used), matrix.reshape(order, order)


def _spectrum(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues that are not zero, and their vectors. Most large rows are one square."""
    if not matrix.any():
        return np.zeros(0), matrix[:, :0]
    axis = matrix[np.abs(matrix).max(axis=1).argmax()]
    axis = axis / np.linalg.norm(axis)
    value = axis @ matrix @ axis
    if np.linalg.norm(matrix - value * np.outer(axis, axis)) <= ROUNDING * abs(value):
        return np.array([value]), axis[:, None]
    values, vectors = np.linalg.eigh(matrix)
    kept = np.abs(values) > ROUNDING * np.abs(values).max()
    return values[kept], vectors[:, kept]


def _forced_null(rows: Sparse, upper: float, size: int) -> tuple[Array, Array]:
    """Vectors that every C with <B, C> ≤ upper sends to zero, and d. B is the sum of ``rows``.

    If B − diag(d) ⪰ 0 and Σd = upper, then <B − diag(d), C> ≤ 0, and C annihilates its range.
    Three choices of d cover squares, correlations of ±1, and extreme sums of correlations.
    """
    units, matrix = _compact(rows.indices, rows.data, size)
    diagonal = np.diag(matrix)
    off = matrix - np.diag(diagonal)
    tight = _TIGHT * max(1.0, float(np.linalg.norm(matrix)))
    if not off.any():
        return np.zeros((size, 0)), np.zeros(size)
    for shift in (
        0 * diagonal,
        diagonal - np.abs(off).sum(axis=1),
        diagonal + np.linalg.eigvalsh(off)[0],
    ):
        if abs(shift.sum() - upper) <= tight:
            values, vectors = np.linalg.eigh(matrix - np.diag(shift))
            if values[0] >= -tight:
                kept = vectors[:, values > 1e-8 * values[-1]]
                null = np.zeros((size, kept.shape[1]))
                null[units] = kept / np.abs(kept).max(axis=0)
                return null, np.bincount(units, shift, size)
    return np.zeros((size, 0)), np.zeros(size)


def _implied(flat: Sparse, lower: Array, upper: Array, null: Array) -> Array:
    """Which rows hold for every matrix that has a unit diagonal and these null vectors.

    Such a row is constant on that affine set, so two generic points of the set reveal it.
    """
    size, normals = len(null), column_basis(null)
    projector = np.eye(size) - normals @ normals.T
    inverse = np.linalg.pinv(projector**2, rcond=RANK, hermitian=True)
    generic = np.sin(np.add.outer(*2 * [np.arange(1.0, size + 1) ** 1.5]) ** 2)
    points = [np.zeros((size, size)), projector @ generic @ projector]
    first, second = (
        flat @ (point + (projector * (inverse @ (1 - np.diag(point)))) @ projector).ravel()
        for point in points
    )
    return (np.abs(first - second) <= TIE) & (lower - TIE <= first) & (first <= upper + TIE)
