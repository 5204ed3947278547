"""One block's share in a Newton step on the dual.

The variables are y, which is λ and then a multiplier for each side of each row, and c. With
N = Λ^(−1/2)·A'A·Λ^(−1/2), the function and the matrix that must stay definite are

    tr(Nᵖ)/p + b'y  and  S = Λ,        or at p = ∞        b'y  and  S = Λ − A'A.

If Z is the multiplier of S ⪰ 0, then C = Λ^(−1/2)·Nᵖ·Λ^(−1/2) + Z, or Z alone at p = ∞.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import sparse

from conicdesign.certificates.bounds import Multipliers
from conicdesign.linalg import Array, cholesky, divided_differences, psd_solver, slices
from conicdesign.problem.limits import Limits
from conicdesign.problem.model import combine
from conicdesign.tolerances import EPSILON, TINY

_NODES = 6
"""The most powers of N between which the Hessian is interpolated."""


class Dual:
    """A block's data. On a face, matrices are projected onto it and padded to be definite."""

    def __init__(self, limits: Limits, stack: Array, p: float) -> None:
        size, ones = limits.size, np.ones(limits.size)
        lower, upper = np.append(ones, limits.lower), np.append(ones, limits.upper)
        tops, floors = np.isfinite(upper), np.isfinite(lower) & (lower < upper)
        rows = sparse.eye_array(len(upper), format="csr")
        self.sides = sparse.vstack([rows[tops], -rows[floors]], format="csr")
        self.gathered = self.sides.T.tocsr()
        self.bounds = np.append(upper[tops], -lower[floors])
        self.signed = (lower < upper)[self.sides.indices]
        self.two_sided = (tops & floors)[self.sides.indices]
        self.limits, self.size, self.p = limits, size, p
        self.pad = limits.normals @ limits.normals.T
        self.stack = stack - stack @ limits.normals @ limits.normals.T
        self.order = size - limits.normals.shape[1] + int(self.signed.sum())

    def multipliers(self, y: Array) -> Multipliers:
        return Multipliers(y[: self.size], (self.gathered @ y)[self.size :])

    def matrix(self, y: Array) -> Array:
        """Λ."""
        whole = self.limits.combine(y[: self.size], (self.gathered @ y)[self.size :])
        return self.limits.project(self.limits.project(whole).T) if self.limits.null.size else whole

    def values(self, matrix: Array) -> Array:
        """<B, matrix> for each of y."""
        return self.sides @ np.append(np.diag(matrix), self.limits.flat @ matrix.ravel())

    def solve(self, terms: Sequence[tuple[Array, Array]], diagonal: Array, right: Array) -> Array:
        """Solve with the ``diagonal`` plus the matrix of <Bᵢ, L·Bⱼ·R>, summed over ``terms``.

        The two sides of a row are first made one, which halves the order of a box of limits.
        """
        rows, two = self.sides.indices, self.two_sided
        total = np.where(two, np.bincount(rows, diagonal)[rows], 1.0)
        other = np.zeros_like(diagonal)
        other[two] = np.roll(diagonal[two], two.sum() // 2)
        share = np.where(two, other / total, 1.0)[:, None]
        hessian = self._kronecker(terms)
        hessian[np.diag_indices_from(hessian)] += np.bincount(rows, share[:, 0] ** 2 * diagonal)
        joint = self.sides @ psd_solver(hessian)(self.gathered @ (share * right))
        return share * joint + (two / total)[:, None] * (abs(self.gathered) @ right)[rows]

    def _kronecker(self, terms: Sequence[tuple[Array, Array]]) -> Array:
        (vectors, weights), n = self.limits.squares, self.size
        whole = np.zeros((n + len(self.limits),) * 2)
        whole[:n, :n] = sum(left * right for left, right in terms)
        if count := vectors.shape[0]:
            halves = [(vectors @ left, vectors @ right) for left, right in terms]
            whole[n:, :n] = weights @ sum(left * right for left, right in halves)
            whole[:n, n:] = whole[n:, :n].T
            for at in slices(len(self.limits), 100_000 * len(self.limits) // count**2):
                own = weights[at]
                used = slice(own.indices.min(initial=count), own.indices.max(initial=0) + 1)
                among = sum((vectors @ a[used].T) * (vectors @ b[used].T) for a, b in halves)
                whole[n:, n:][at] = own[:, used] @ (weights @ among).T
        return whole

    def inside(self, diagonal: Array, c: Array) -> "Point":
        """A point to start from, near this λ.

        A small limit on a variance v'Cv needs a vast μ, which Newton's steps would only creep up
        to. By Sherman and Morrison, μ divides that variance by about (1 + μ·v'S⁻¹v)².
        """
        y = np.where(self.signed, 0.1 / max(1, self.signed.sum()) ** 0.5, 0.0)
        y[: self.size] = diagonal
        while (point := self.at(y, c)) is None:
            y[: self.size] *= 2
        weights = self.limits.squares[1]
        single = (np.diff(weights.indptr) == 1) * np.sign(weights.sum(axis=1))
        (at,) = np.nonzero((self.sides[:, self.size :] @ single > 0) & (self.bounds > 0))
        if not len(at):
            return point
        excess = np.maximum(
            self.values(point.smooth + 0.1 * point.inverse)[at] / self.bounds[at], 1
        )
        raised = np.bincount(
            at, (np.sqrt(excess) - 1) / (self.values(point.inverse)[at] + EPSILON), len(y)
        )
        return self.at(y + raised, c) or point

    def at(self, y: Array, c: Array) -> "Point | None":
        """The point, or None if it is outside the domain."""
        columns, finite = combine(self.stack, c), math.isfinite(self.p)
        slack = self.matrix(y) + self.pad - (0 if finite else columns.T @ columns)
        if (y[self.signed] <= 0).any() or (root := cholesky(slack)) is None:
            return None
        axes, values = scipy.linalg.lapack.dtrtri(root, lower=True)[0].T, np.zeros(0)
        if finite:
            scaled = columns @ axes
            values, vectors = np.linalg.eigh(scaled.T @ scaled)
            if values[-1] >= 1e50 ** (1 / self.p):
                return None
            axes, values = axes @ vectors, np.maximum(values, EPSILON * values[-1] + TINY**0.5)
        logs = 2 * np.log(np.diag(root)).sum() + np.log(y[self.signed]).sum()
        return Point(self, y, columns, slack, axes, values, logs)


@dataclass(frozen=True, eq=False)
class Point:
    """S⁻¹ = PP' for P = ``axes``, in which N has the diagonal ``values``.

    ``logs`` is log det S, plus the logarithms of the multipliers that have a sign.
    """

    dual: Dual
    y: Array
    columns: Array
    slack: Array
    axes: Array
    values: Array
    logs: float

    def merit(self, tau: float) -> float:
        """The function with its barrier."""
        return (
            np.sum(self.values**self.dual.p) / self.dual.p
            + float(self.dual.bounds @ self.y)
            - tau * self.logs
        )

    @cached_property
    def inverse(self) -> Array:
        """S⁻¹ on the face."""
        return self.axes @ self.axes.T - self.dual.pad

    @cached_property
    def reciprocal(self) -> Array:
        """1/y where y has a sign, and else 0."""
        return np.divide(1, self.y, out=np.zeros_like(self.y), where=self.dual.signed)

    @cached_property
    def smooth(self) -> Array:
        """C less Z."""
        return self._power(self.dual.p) if len(self.values) else 0 * self.slack

    @cached_property
    def moves(self) -> Array:
        """The derivative of S in each of c."""
        others = self.dual.stack[1:] if math.isinf(self.dual.p) else self.dual.stack[:0]
        half = others.swapaxes(1, 2) @ self.columns
        return half + half.swapaxes(1, 2)

    def hessian(self, z: Array) -> list[tuple[Array, Array]]:
        """That in y, as terms L ⊗ R. Its kernel (xᵖ⁺¹ − yᵖ⁺¹)/(x − y) is no short sum of those.

        Terms xᵗ·yᵖ⁻ᵗ stand in for it, and are exact at x = y and for a small whole p.
        """
        terms = [(self.inverse, z + 2 * self.smooth)]
        for power, weight in _nodes(self.dual.p):
            left = self._power(power)
            right = left if 2 * power == self.dual.p else self._power(self.dual.p - power)
            terms.append((left, weight * right))
        return terms

    def in_c(self, z: Array) -> tuple[Array, Array, Array]:
        """The function's gradient in c, and the Hessian in c with y and with itself."""
        dual, others, p = self.dual, self.dual.stack[1:], self.dual.p
        if not len(others):
            return np.zeros(0), np.zeros((len(self.y), 0)), np.zeros((0, 0))
        if math.isinf(p):
            gradient, pulls = np.zeros(len(others)), z @ self.moves @ self.inverse
            own = _inner(self.moves, pulls) + 2 * _inner(others @ z, others)
        else:
            turned, powers = others @ self.axes, self.values ** (p - 1)
            half = turned.swapaxes(1, 2) @ (self.columns @ self.axes)
            changes, kernel = half + half.swapaxes(1, 2), divided_differences(self.values, p - 1)
            gradient = -np.diagonal(changes, axis1=1, axis2=2) @ powers
            own = _inner(changes, kernel * changes) + 2 * _inner(turned * powers, turned)
            pulls = self.axes @ ((self.values * kernel + powers[:, None]) * changes) @ self.axes.T
        return gradient, np.column_stack([*map(dual.values, pulls)]), own

    def _power(self, power: float) -> Array:
        factor = self.axes * self.values ** (power / 2)
        return factor @ factor.T


def _inner(first: Array, second: Array) -> Array:
    return first.reshape(len(first), -1) @ second.reshape(len(second), -1).T


def _nodes(p: float) -> Iterator[tuple[float, float]]:
    """Each t up to p/2, with the weight of its term and of the mirror image."""
    count = 0 if math.isinf(p) else min(math.ceil(p - 1), _NODES)
    for i in range((count + 1) // 2):
        middle = 2 * i + 1 == count
        yield p / 2 if middle else 1 + i * (p - 2) / (count - 1), (p - 1) / count * (2 - middle)
