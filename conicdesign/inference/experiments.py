"""The IV fit and its variance, for one assignment or many at once.

The estimate misses by a *score* z'ε = b'g̃, with b = B'ε. Theorem 2 takes its variance to be b'Σb,
which is right only if ε does not depend on the assignment. A *realised* variance puts the products
that were drawn in place of their means, among the terms that can depend on each other:

    by shock   b'Σb + Σ wₖₗ·bₖbₗ·(g̃ₖg̃ₗ − Σₖₗ)     with weights w on the related pairs
    by unit    b'Σb + Σ εᵢ²·(zᵢ² − Var zᵢ)

The first sees effects that are shared by neighbours, and the second noise that moves with exposure.
"""

import operator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from conicdesign.inference.instruments import Scores
from conicdesign.inference.intervals import Intervals
from conicdesign.inference.subgroups import Regression
from conicdesign.linalg import Array, dots
from conicdesign.tolerances import NEGLIGIBLE, TIE, TINY

VCOVS = ("robust", "design")


class Fits(NamedTuple):
    """The coefficients, Theorem 2's covariance, and the intervals, with a row for each draw."""

    coefficients: Array
    covariance: Array
    intervals: Intervals


@dataclass(frozen=True, eq=False)
class Experiments:
    """Some assignments, each a column of g, the centred shocks, the regressors and the instruments.

    ``stages`` holds Z'X for each, or I where that is not ``regular``. The regressors are
    exposures to the treatment ``received``, where that is not the one assigned.
    """

    analysis: Regression
    g: Array
    centred: Array
    x: Array
    z: Array
    stages: Array
    regular: Array
    received: Array | None

    @classmethod
    def of(
        cls, analysis: Regression, g: Array, z: Array | None = None, received: Array | None = None
    ) -> "Experiments":
        """Those of the columns of ``g``, whose instruments ``z`` may be known already."""
        x, centred = analysis.realize(g)
        if received is not None:
            x = np.array([*map(analysis.residualize, analysis.exposures(received))])
        z = analysis.instruments.apply(centred) if z is None else z
        products = np.einsum("ind,jnd->dij", z, x)
        rows, columns = (np.sqrt(np.einsum("ind,ind->di", v, v)) for v in (z, x))
        cosines = products / np.maximum(rows[:, :, None] * columns[:, None, :], TINY)
        regular = np.linalg.svd(cosines, compute_uv=False)[:, -1] > TIE
        stages = np.where(regular[:, None, None], products, np.eye(len(z)))
        return cls(analysis, g, centred, x, z, stages, regular, received)

    def solve(self, y: Array) -> tuple[Array, Array]:
        """θ̂ = (Z'X)⁻¹Z'y for each draw's column of outcomes, and the residuals."""
        y = self.analysis.residualize(y)
        scores = np.einsum("jnd,nd->dj", self.z, y)
        coefficients = np.linalg.solve(self.stages, scores[..., None])[..., 0]
        return coefficients, y - np.einsum("jnd,dj->nd", self.x, coefficients)

    def fit(self, y: Array, vcov: str) -> Fits:
        """The estimates with their intervals.

        Theorem 2 is the sandwich H⁻¹·Var(z'ε)·H⁻ᵀ. With one exposure H is the expected first stage,
        as in the theorem, where that is known. With several it is the realised one: that covers
        much better in small experiments, and gives the coverage that the paper reports for its
        schools.
        """
        coefficients, residuals = self.solve(y)
        scores = self.analysis.instruments.scores(residuals)
        meat, expected = scores.covariance(), self.analysis.instruments.first_stage
        covariance = realised = self._inverse @ meat @ self._inverse.swapaxes(1, 2)
        if expected is not None and len(expected) == 1 and self.received is None:
            covariance = meat / expected**2
        variances = np.abs(np.einsum("djj->dj", covariance))
        if vcov == "design":
            return Fits(coefficients, covariance, Intervals.normal(np.sqrt(variances)))
        each = [
            self._robust(j, residuals, scores, realised[:, j], variances[:, j])
            for j in range(len(self.x))
        ]
        return Fits(coefficients, covariance, Intervals(*np.stack(each, axis=-1)))

    def combined(self, y: Array, vcov: str, weights: Array) -> Intervals:
        """Those of weights'θ, which is a coefficient itself once the regressors are recombined."""
        j, change = int(np.argmax(np.abs(weights))), np.eye(len(weights))
        change[j] = weights / (size := weights[j])
        back = np.linalg.inv(change)
        other = replace(self, x=np.tensordot(back.T, self.x, 1), stages=self.stages @ back)
        se, dof, variance, slope, curvature = (v[:, j] for v in other.fit(y, vcov).intervals)
        return Intervals(abs(size) * se, dof, size**2 * variance, size * slope, curvature)

    @cached_property
    def sources(self) -> Array:
        """In effect, how many independent terms make up the first stage of each draw and effect.

        With few clusters treated, it is about their number.
        """
        counts = []
        for j, x in enumerate(self.x):
            by_shock = self._own(j, self._regressor_scores[j].weights) * self.centred
            by_unit = self._own(j, self.z) * x
            spread = dots(by_shock, self.analysis.shocks.pairs.weights @ by_shock)
            counts.append(1 / np.maximum(spread, dots(by_unit, by_unit)).clip(NEGLIGIBLE, 1))
        return np.column_stack(counts)

    def _robust(
        self, j: int, residuals: Array, scores: Scores, covariances: Array, floor: Array
    ) -> Intervals:
        """The intervals of effect j, whose ``covariances`` with all are over the design."""
        variance, h = np.abs(covariances[:, j]), self._inverse[:, j]
        b, z, pairs = self._own(j, scores.weights), self._own(j, self.z), self.analysis.shocks.pairs
        terms, squares = b * self.centred, residuals**2
        by_shock = dots(terms, pairs.weights @ terms) - dots(b, pairs.sigma @ b)
        by_unit = dots(squares, z * z) - np.einsum(
            "di,dk,ikd->d", h, h, self.analysis.unit_variances @ squares
        )
        largest = np.maximum(floor, variance + np.maximum(by_shock, by_unit))

        # What is over the design's variance comes from the few sources, and the fit has used one.
        excess = np.maximum(largest - np.maximum(floor, variance), 0)
        spare = np.maximum(self.sources[:, j] - 1, 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            dof = np.where(excess > 0, spare * largest / excess, np.inf)
            # Under another null the other effects move along with this one, as they covary.
            along = np.where(variance > 0, covariances.T / variance, np.eye(len(h.T))[:, [j]])
        lefts = [self._own(j, each.left) for each in self._regressor_scores]
        rights = [self._own(j, each.right) for each in self._regressor_scores]
        left, right = _mix(along, lefts), _mix(along, rights)
        slope = dots(left, self._own(j, scores.right))
        return Intervals(np.sqrt(largest + excess / spare), dof, variance, slope, dots(left, right))

    def _own(self, j: int, stack: Array) -> Array:
        """A stack over the instruments, for the combination of them that estimates effect j."""
        return _mix(self._inverse[:, j].T, stack)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.stages)

    @cached_property
    def _regressor_scores(self) -> list[Scores]:
        return [self.analysis.instruments.scores(x, roughly=True) for x in self.x]


def _mix(weights: Array, layers: Array | list[Array]) -> Array:
    """Σⱼ weightsⱼ·layersⱼ, where each draw has its own weights."""
    return reduce(operator.iadd, map(np.multiply, weights, layers))
