"""The random variables in which an analysis is linear."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from conicdesign.covariance import Covariance, DenseBlock
from conicdesign.designs.design import Design
from conicdesign.designs.stream import Stream
from conicdesign.errors import TooLargeError
from conicdesign.inference.formula import NonlinearExposure
from conicdesign.linalg import Array, Sparse, densify, indicator
from conicdesign.problem.model import DENSE_ORDER, Model
from conicdesign.tolerances import TINY

_FULL_WEIGHT = 0.5
"""The correlation from which a pair counts in full."""


class RelatedPairs(NamedTuple):
    """The weight of each pair of shocks in a realised variance, and that times their covariance.

    A weight falls with the pair's correlation. Were all the faint pairs of a block to count in
    full, its realised variance would be the square of its score, and say nothing.
    """

    weights: Array | Sparse
    sigma: Array | Sparse

    @classmethod
    def of(cls, covariance: Covariance) -> "RelatedPairs":
        """As dense matrices where that is quicker."""
        related, scale = covariance.related, np.sqrt(covariance.shock_variances)
        limits = _FULL_WEIGHT * np.repeat(scale, np.diff(related.indptr)) * scale[related.indices]
        weights = np.minimum(np.abs(related.data) / limits.clip(TINY), 1)
        matrices = [
            sparse.csr_array((values, related.indices, related.indptr), related.shape)
            for values in (weights, weights * related.data)
        ]
        return cls(*(map(densify, matrices) if len(scale) ** 2 < 16 * related.nnz else matrices))


@dataclass(frozen=True, eq=False)
class Shocks:
    """The design's own shocks, for linear exposures."""

    design: Design

    @property
    def covariance(self) -> Covariance:
        """Their mean and covariance."""
        return self.design._moments

    @cached_property
    def pairs(self) -> RelatedPairs:
        """Those that are related."""
        return RelatedPairs.of(self.covariance)

    def values(self, g: Array) -> Array:
        """A column of shocks for each column of assignments."""
        return self._average @ g

    def centred(self, g: Array) -> Array:
        """The same, less their means."""
        return self.values(g) - self.covariance.centres[:, None]

    def express(self, model: Model) -> Model:
        """A model of units, in terms of the shocks."""
        return model.merged(self.design._moments.source)

    @cached_property
    def _average(self) -> Sparse:
        source = self.design._moments.source
        return sparse.csr_array(indicator(source).T.multiply(1 / np.bincount(source)[:, None]))


@dataclass(frozen=True, eq=False)
class FormulaShocks(Shocks):
    """A nonlinear exposure on ``rows``, taken as shocks of its own so that one theory serves both.

    The assignment itself follows them if ``others``, the linear exposures, need it.
    """

    formula: NonlinearExposure
    rows: Array
    others: bool

    @cached_property
    def covariance(self) -> Covariance:
        size, width = len(self.rows), self._width
        if size > DENSE_ORDER or width > 2 * DENSE_ORDER:
            raise TooLargeError(
                f"A nonlinear exposure takes up to {DENSE_ORDER:,} units on each side, since its "
                "covariance is simulated and dense. Use a linear exposure."
            )
        draws = self.formula.draws or max(20_000, 50 * size)
        total, squares = np.zeros(width), np.zeros((width, width))
        origin = self.values(self.design._draws(0, slice(0, 1), Stream.INTERNAL).T)[:, 0]
        for span in self.design._batches(draws):
            shocks = self.values(self.design._draws(0, span, Stream.INTERNAL).T)
            shocks -= origin[:, None]
            total, squares = total + shocks.sum(axis=1), squares + shocks @ shocks.T
        mean, everything = total / draws, np.arange(width)
        block = DenseBlock(everything, squares / draws - np.outer(mean, mean))
        return Covariance(everything, mean + origin, [block])

    def values(self, g: Array) -> Array:
        exposures = self.formula._values(self.design.problem, g)[self.rows]
        return np.vstack([exposures, g]) if self.others else exposures

    def express(self, model: Model) -> Model:
        size = len(self.rows)
        blank = sparse.csc_array((size, size))
        others = [sparse.hstack([blank, u], format="csc") for u in model.exposures[1:]]
        return replace(
            model, exposures=(sparse.eye_array(size, self._width, format="csc"), *others)
        )

    @property
    def _width(self) -> int:
        return len(self.rows) + len(self.design._moments.source) * self.others
