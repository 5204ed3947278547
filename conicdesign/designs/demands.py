"""What a block asks of a weighted list of assignments.

With x = (g − q)/√(q(1−q)), the list's correlation matrix is C = Σᵢ wᵢ·xᵢxᵢ'. The marginals and
every linear constraint are thus limits on the mean of some *feature* of x.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from conicdesign.constraints.rows import Counts
from conicdesign.designs import assignments
from conicdesign.linalg import Array, Shares, Sparse, column_basis, residualize
from conicdesign.problem.block import Block, Nonlinear
from conicdesign.problem.limits import as_squares
from conicdesign.tolerances import TIE

_MARGINAL_WEIGHT = 30.0
"""Where not everything can be met, this makes the marginals the last to give way."""

_MARGIN = 1e-3
"""A cut is tighter than it need be by this, so that a finite number of them is enough."""


@dataclass(frozen=True, eq=False)
class Demands:
    """Counts that each assignment must meet, and limits lower ≤ flat·vec(C) ≤ upper."""

    q: Shares
    counts: Counts
    flat: Sparse
    lower: Array
    upper: Array

    @classmethod
    def of(cls, block: Block, q: Shares, *, null_as_counts: bool = True) -> Self:
        """C·v = 0 means v'x = 0 in every draw, so a null vector is best taken as a count."""
        size, limits = len(block.shocks), block.rows
        counts = block.counts or Counts(np.zeros((0, size)), np.zeros(0), np.zeros(0))
        sd = np.sqrt(np.full(size, q * (1 - q)))
        counted = column_basis((counts.matrix[counts.lower == counts.upper] * sd).T)
        null = limits.null.T[np.abs(residualize(counted, limits.null)).max(axis=0) > TIE]
        demands = cls(q, counts, limits.flat, limits.lower, limits.upper)
        if not null_as_counts:
            return demands.with_row(null.T @ null / max(np.sum(null**2), 1), 0.0)
        null = null * (sd.max() / sd)
        totals = np.sum(q * null, axis=1)
        sides = np.append(counts.lower, totals), np.append(counts.upper, totals)
        return replace(demands, counts=Counts(np.vstack([counts.matrix, null]), *sides))

    @property
    def size(self) -> int:
        """The number of shocks."""
        return self.counts.matrix.shape[1]

    @property
    def paired(self) -> bool:
        """Whether each assignment stands for itself and its complement, which settles q = 1/2."""
        return bool(np.all(self.q == 0.5)) and self.counts.symmetric

    @cached_property
    def limits(self) -> Array:
        """The lower and the upper limit on the mean of each feature."""
        marginals = np.zeros((2, 0 if self.paired else self.size))
        return np.hstack([marginals, [self.lower, self.upper]])

    def with_row(self, matrix: Array, upper: float) -> Self:
        """With one more limit, <matrix, C> ≤ upper."""
        return replace(
            self,
            flat=sparse.vstack([self.flat, sparse.csr_array(matrix.reshape(1, -1))], format="csr"),
            lower=np.append(self.lower, -math.inf),
            upper=np.append(self.upper, upper),
        )

    def candidates(self, relaxed: Array, seed: int, count: int) -> Array:
        """Gaussian draws near the ``relaxed`` factor, mended to the counts."""
        random = np.random.Generator(np.random.PCG64(seed))
        margins = latent_draws(relaxed, count, random) + np.float32(ndtri(self.q))
        numbers = random.random((count, len(self.counts)))
        return assignments.round_to_counts(margins, self.counts, self.q, numbers)

    def climb(self, starts: Array, quadratic: Array, linear: Array) -> Array:
        """Assignments within the counts that have a higher x'Hx + h'x."""
        quadratic, linear, _ = self.in_terms_of_g(quadratic, linear)
        return assignments.climb(starts, quadratic, linear, self.counts, min(self.size, 30))

    def standardize(self, g: Array, dtype: type = float) -> Array:
        """x."""
        x = np.subtract(g, self.q, dtype=dtype)
        x /= np.sqrt(self.q * (1 - self.q), dtype=dtype)
        return x

    def features(self, g: Array) -> Array:
        """x itself unless paired, then x'Bⱼx for each row."""
        if self.paired and not self.flat.shape[0]:
            return np.zeros((len(g), 0))
        x, (vectors, weights) = self.standardize(g), self._squares
        rows = weights @ (vectors @ x.T) ** 2
        return np.hstack([x[:, :0] if self.paired else _MARGINAL_WEIGHT * x, rows.T])

    @cached_property
    def _squares(self) -> tuple[Sparse | Array, Sparse]:
        return as_squares(self.flat)

    def penalty(self, theta: Array) -> tuple[Array, Array]:
        """Λ and h with θ'features = x'Λx + h'x."""
        marginals, rows = np.split(theta, [len(theta) - len(self.lower)])
        linear = np.zeros(self.size) if self.paired else _MARGINAL_WEIGHT * marginals
        return (self.flat.T @ rows).reshape(self.size, self.size), linear

    def in_terms_of_g(self, quadratic: Array, linear: Array) -> tuple[Array, Array, float]:
        """x'Hx + h'x as g'H̃g + h̃'g + a constant."""
        origin, step = self.standardize(np.zeros(self.size)), (self.q * (1 - self.q)) ** -0.5
        constant = float(origin @ quadratic @ origin + linear @ origin)
        return (
            np.multiply.outer(step, step) * quadratic,
            step * (linear + 2 * quadratic @ origin),
            constant,
        )


def latent_draws(relaxed: Array, count: int, random: np.random.Generator) -> Array:
    """Rows of normals. A little noise varies them even where the relaxed matrix has a low rank."""
    values, vectors = np.linalg.eigh(relaxed @ relaxed.T)
    root = (vectors * np.sqrt(np.maximum(values, 0) + 0.02**2)).astype(np.float32)
    normals = random.standard_normal((count, len(relaxed)), np.float32)
    return normals @ (root @ vectors.T.astype(np.float32))


def cut(nonlinear: Nonlinear, correlation: Array) -> tuple[Array, float]:
    """A row that parts C from the constraint, through the nearest matrix that meets it."""
    import cvxpy as cp

    from conicdesign.relaxation.routes.solvers import CVXPY_LOCK, SOLVERS

    at = np.ix_(nonlinear.places, nonlinear.places)
    with CVXPY_LOCK:
        nearest = cp.Variable(correlation[at].shape, symmetric=True)
        limits = [cp.diag(nearest) == 1, *nonlinear.compile(nearest)[0]]
        problem = cp.Problem(cp.Minimize(cp.sum_squares(nearest - correlation[at])), limits)
        SOLVERS["scs"].solve(problem, _MARGIN / 1000, math.inf)
    away, row = correlation[at] - nearest.value, np.zeros_like(correlation)
    away /= np.linalg.norm(away)
    np.add.at(row, at, away)
    return row, float(np.sum(away * nearest.value)) - _MARGIN
