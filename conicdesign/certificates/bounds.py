"""Both bounds on one block's J, from its data alone. No solver's word is taken."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.linalg

from conicdesign.linalg import Array, exponent, power_norm, spectrum
from conicdesign.problem.block import Block
from conicdesign.tolerances import EPSILON, ROUNDING


@dataclass(frozen=True, eq=False)
class Multipliers:
    """λ and μ, which make Λ = diag(λ) + Σⱼ μⱼ·Bⱼ.

    Each nonlinear constraint adds the row that its multiplier in ``conic`` stands for. The exact
    method adds <assumed, C> ≤ assumed_limit, as nonlinear constraints do in archives of version 1.
    """

    diagonal: Array
    rows: Array
    assumed: Array | None = None
    assumed_limit: float = 0.0
    conic: Sequence[Array] = ()

    @classmethod
    def on_diagonal(cls, block: Block, diagonal: Array) -> Self:
        """Multipliers that ignore the block's constraints."""
        return cls(diagonal, np.zeros(len(block.limits or ())))

    def __mul__(self, factor: float) -> Self:
        assumed = None if self.assumed is None else factor * self.assumed
        limit, conic = factor * self.assumed_limit, [factor * y for y in self.conic]
        return type(self)(factor * self.diagonal, factor * self.rows, assumed, limit, conic)

    def halfspaces(self, block: Block) -> list[tuple[Array, float, float]]:
        """Each nonlinear constraint's, by :meth:`Nonlinear.halfspace`."""
        pairs = zip(block.nonlinear, self.conic, strict=False)
        return [nonlinear.halfspace(y, len(self.diagonal)) for nonlinear, y in pairs]

    def implied(self, block: Block) -> tuple[Array | None, float]:
        """The sum of all rows but the block's linear ones, and its limit."""
        halfspaces = self.halfspaces(block)
        matrices = [h[0] for h in halfspaces] + ([] if self.assumed is None else [self.assumed])
        limit = self.assumed_limit + sum(h[1] for h in halfspaces)
        return np.sum(matrices, axis=0) if matrices else None, limit

    def spread(self, kept: Array) -> Self:
        """Those of the ``kept`` rows, as multipliers of all."""
        return replace(self, rows=np.bincount(np.flatnonzero(kept), self.rows, len(kept)))

    def shifted(self, amount: float) -> Self:
        """With a multiple of I added to Λ."""
        return replace(self, diagonal=self.diagonal + amount)

    def budget(self, block: Block) -> float:
        """Σλ + μ'b, the most that <Λ, C> can be for a feasible C.

        Large multipliers that cancel are charged for the rounding error that they put in Λ.
        """
        largest = np.abs(self.diagonal).max() + np.abs(self.rows).sum()
        rounding = 2 * EPSILON * len(self.diagonal) * largest
        rows = 0.0 if block.limits is None else block.limits.support(self.rows)
        return float(self.diagonal.sum() + rows + self.implied(block)[1] + rounding)

    def matrix(self, block: Block) -> Array | None:
        """Λ on the feasible face, or None where it is just diag(λ)."""
        limits, (implied, _) = block.limits, self.implied(block)
        if implied is None and (limits is None or not (self.rows.any() or limits.null.size)):
            return None
        whole = (
            np.diag(self.diagonal) if limits is None else limits.combine(self.diagonal, self.rows)
        )
        whole = whole if implied is None else whole + implied
        return whole if limits is None else limits.restrict(whole)

    def scale_columns(self, block: Block, factor: Array) -> Array:
        """A·Λ^(−1/2), for one A or a stack. Raises LinAlgError unless Λ is positive definite."""
        matrix = self.matrix(block)
        if matrix is None:
            if not np.all(self.diagonal > 0):
                raise np.linalg.LinAlgError("a multiplier is not positive")
            return factor / np.sqrt(self.diagonal)
        root = scipy.linalg.lapack.dtrtri(np.linalg.cholesky(matrix), lower=True)[0].T
        return factor @ (root if block.limits is None else block.limits.face @ root)


def holder_bound(norm: float, budget: float, p: float) -> float:
    """J(C) ≤ (‖AΛ⁻¹A'‖ₚ·<Λ, C>)ᵃ, by Hölder's inequality for Schatten norms."""
    return (norm * budget) ** exponent(p) * (1 + ROUNDING) if budget >= 0 else math.inf


def upper_bound(block: Block, factor: Array, multipliers: Multipliers, p: float) -> float:
    """The bound that the multipliers prove on every feasible C, or ∞ if they prove nothing."""
    try:
        scaled = multipliers.scale_columns(block, factor)
    except np.linalg.LinAlgError:
        return math.inf
    return holder_bound(power_norm(spectrum(scaled), p), multipliers.budget(block), p)


def best_bound(
    block: Block, factor: Array, multipliers: Multipliers, p: float
) -> tuple[Multipliers, float]:
    """The best bound after adding a small multiple of I, which a nearly singular Λ needs.

    The multipliers are rescaled so that their budget equals the bound. On that scale those of
    separate blocks combine into one proof for the whole problem.
    """
    matrix = multipliers.matrix(block)
    values = multipliers.diagonal if matrix is None else np.linalg.eigvalsh(matrix)
    typical = float(np.abs(values).mean())
    shifts = np.zeros(1)
    if values.min() < 1e-4 * typical:
        shifts = max(0.0, -values.min()) + typical * np.logspace(-13, -5, 9)
    best, bound = multipliers, math.inf
    for shift in shifts:
        trial = upper_bound(block, factor, multipliers.shifted(shift), p)
        if trial > bound:
            break
        best, bound = multipliers.shifted(shift), trial
    return (best * (bound / best.budget(block)) if 0 < bound < math.inf else best), bound
