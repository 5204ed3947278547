"""Convex limits as plain numbers, and the half-spaces that they provably imply.

The limits hold if s = b + M·vec(Σ) + N·u + g·t lies in a product of cones for some helpers u, where
t is what a penalty allows. Any y in the dual cones with N'y = 0 has y's ≥ 0, which is a row on Σ.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import factorized

from conicdesign.linalg import Array, Sparse
from conicdesign.tolerances import NEGLIGIBLE, ROUNDING

_MARGINS = (1e-11, 1e-9, 1e-7, 1e-5)
"""How far inside its cones a multiplier is put, each in turn, for it to stay there."""


@dataclass(frozen=True, eq=False)
class Cones:
    """b, M, N and g, with the rows in the order of SCS.

    That is ``zero`` equalities, ``nonneg`` inequalities, second-order cones of the lengths ``soc``,
    semidefinite ones of the orders ``psd``, then triples: ``exp`` exponential cones and ``powers``.
    """

    offset: Array
    on_sigma: Sparse
    on_helpers: Sparse
    give: Array
    zero: int
    nonneg: int
    soc: Sequence[int] = ()
    psd: Sequence[int] = ()
    exp: int = 0
    powers: Sequence[float] = ()

    def __post_init__(self) -> None:
        counts = [self.zero, self.nonneg, *self.soc, *(n * (n + 1) // 2 for n in self.psd)]
        counts.append(3 * (self.exp + len(self.powers)))
        if not all(isinstance(n, Integral) and n >= 0 for n in counts) or sum(counts) != len(
            self.offset
        ):
            raise ValueError("the cones do not fit their rows")

    @classmethod
    def of(cls, constraints: list[Any], sigma: Any, allowance: Any) -> Self:
        """CVXPY's own conic form. A mock objective numbers the columns of Σ and of t."""
        import cvxpy as cp

        size = sigma.shape[0]
        numbers = np.triu(1.0 + np.arange(size**2).reshape(size, size))
        marker = cp.Minimize(cp.sum(cp.multiply(numbers, sigma)) - allowance)
        data = cp.Problem(marker, constraints).get_problem_data("SCS", canon_backend="SCIPY")[0]
        matrix, marks, dims = -sparse.csc_array(data["A"]), data["c"].round(), data["dims"]
        (own,) = np.nonzero(marks > 0)
        entries = sparse.coo_array(matrix[:, own])
        at = entries.row, marks[own][entries.col].astype(int) - 1
        return cls(
            data["b"],
            sparse.csr_array((entries.data, at), (len(data["b"]), size**2)),
            sparse.csr_array(matrix[:, marks == 0]),
            matrix @ (marks < 0),
            *(dims.zero, dims.nonneg, dims.soc, dims.psd, dims.exp, dims.p3d),
        )

    @classmethod
    def of_rows(cls, flat: Sparse, lower: Array, upper: Array, give: Array) -> Self:
        """lower − give·t ≤ flat·vec(Σ) ≤ upper + give·t."""
        tops, floors = np.isfinite(upper), np.isfinite(lower)
        offset = np.append(upper[tops], -lower[floors])
        matrix = sparse.vstack([-flat[tops], flat[floors]], format="csr")
        nothing = sparse.csr_array((len(offset), 0))
        return cls(offset, matrix, nothing, np.append(give[tops], give[floors]), 0, len(offset))

    @property
    def symmetric(self) -> bool:
        """Whether all are their own duals, as only exponential and power cones are not."""
        return not self.exp and not len(self.powers)

    def compile(self, sigma: Any, allowance: Any) -> tuple[list[Any], Callable[[], Array]]:
        """CVXPY constraints, and what reads y off them once they are solved."""
        import cvxpy as cp

        s = self.offset + self.on_sigma @ cp.vec(sigma, "C") + allowance * self.give
        if self.on_helpers.shape[1]:
            s += self.on_helpers @ cp.Variable(self.on_helpers.shape[1])
        flat = self.zero + self.nonneg
        links = [-s[: self.zero] == 0] if self.zero else []
        links += [-s[self.zero : flat] <= 0] if self.nonneg else []
        cones = []
        if flat < len(self.offset):
            slack = cp.Variable(len(self.offset) - flat)
            links.append(slack == s[flat:])
            cones += [cp.SOC(slack[at[0] - flat], slack[at[1:] - flat]) for at in self._round]
            cones += [cp.PSD(cp.multiply(w, slack[at - flat])) for at, w in self._square()]
            first = slack.size - 3 * np.arange(self.exp + len(self.powers), 0, -1)
            if self.exp:
                cones.append(cp.ExpCone(*(slack[first[: self.exp] + i] for i in range(3))))
            if len(self.powers):
                triples = (slack[first[self.exp :] + i] for i in range(3))
                cones.append(cp.PowCone3D(*triples, np.array(self.powers)))
        return [*links, *cones], lambda: np.concatenate([np.ravel(c.dual_value) for c in links])

    def halfspace(self, y: Array) -> tuple[Array, float, float]:
        """D, d and m of the row <D, Σ> ≤ d + m·t."""
        matrix = -(y @ self.on_sigma).reshape((math.isqrt(self.on_sigma.shape[1]),) * 2)
        return (matrix + matrix.T) / 2, float(self.offset @ y), float(self.give @ y)

    def proves(self, y: Array) -> bool:
        """Whether y is in the dual cones with N'y = 0, to rounding, so that its row holds."""
        noise = ROUNDING * np.abs(y).max(initial=0)
        unchecked = y[len(y) - 3 * (self.exp + len(self.powers)) :]
        return bool(
            not unchecked.any()
            and np.all(np.abs(self._projected(y) - y) <= noise)
            and np.all(np.abs(y @ self.on_helpers) <= noise * abs(self.on_helpers).sum(axis=0))
        )

    def repaired(self, y: Array) -> Array:
        """A y nearby that proves its row, by projecting on the cones and N'y = 0 in turn, or 0."""
        helpers = self.on_helpers
        if not helpers.nnz:
            return self._projected(y)
        ridge = NEGLIGIBLE * sparse.eye_array(helpers.shape[1])
        solve = factorized(sparse.csc_array(helpers.T @ helpers + ridge))
        for margin in np.repeat(_MARGINS, 40) * np.abs(y).max():
            y = self._projected(y - margin * self._axis) + margin * self._axis
            for _ in range(2):
                y = y - helpers @ solve(y @ helpers)
            if self.proves(y):
                return y
        return 0 * y

    @cached_property
    def _round(self) -> list[Array]:
        """For each length of second-order cone, a column of positions for each such cone."""
        lengths = np.array(self.soc, int)
        starts = self.zero + self.nonneg + np.cumsum(lengths) - lengths
        return [np.add.outer(np.arange(n), starts[lengths == n]) for n in np.unique(lengths)]

    def _square(self) -> Iterator[tuple[Array, Array]]:
        """For each semidefinite cone, the position and the weight of each of its entries."""
        start = self.zero + self.nonneg + sum(self.soc)
        for order in self.psd:
            places, (down, across) = np.zeros((order, order), int), np.triu_indices(order)
            places[down, across] = places[across, down] = start + np.arange(len(down))
            yield places, np.where(np.eye(order), 1, 0.5**0.5)
            start += len(down)

    @cached_property
    def _axis(self) -> Array:
        """A point in the middle of the cones."""
        axis = np.zeros(len(self.offset))
        axis[self.zero : self.zero + self.nonneg] = 1
        for at in (*(at[0] for at in self._round), *(np.diag(at) for at, _ in self._square())):
            axis[at] = 1
        return axis

    def _projected(self, y: Array) -> Array:
        y, signed = y.copy(), slice(self.zero, self.zero + self.nonneg)
        y[signed] = np.maximum(y[signed], 0)
        for at in self._round:
            top, length = y[at[0]], np.linalg.norm(y[at[1:]], axis=0)
            y[at[0]] = np.maximum(top, np.maximum(top + length, 0) / 2)
            y[at[1:]] *= np.minimum(y[at[0]], length) / np.where(length > 0, length, 1)
        for at, weights in self._square():
            values, vectors = np.linalg.eigh(y[at] * weights)
            y[at] = (vectors * np.maximum(values, 0)) @ vectors.T / weights
        return y
