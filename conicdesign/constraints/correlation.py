"""Constraints on the correlations of pairs of units."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from conicdesign.constraints.base import Constraint, Measurement, blame
from conicdesign.constraints.count import membership
from conicdesign.constraints.rows import Rows
from conicdesign.constraints.scope import Scope, check_limits, pairs_within, split_pairs
from conicdesign.covariance import Covariance
from conicdesign.errors import check_number
from conicdesign.linalg import Sparse


@dataclass(frozen=True, eq=False, repr=False)
class CorrelationBounds(Constraint):
    """Keep the correlation of every pair of units, or of the listed ``pairs``, within limits."""

    lower: float | None = None
    upper: float | None = None
    pairs: Any = None
    _: KW_ONLY
    label: str = "CorrelationBounds"
    _fixed_on = "correlation"

    def __post_init__(self) -> None:
        with blame(self.label):
            for name, limit in zip(("lower", "upper"), self._limits(), strict=True):
                if math.isfinite(limit):
                    check_number(name, limit, -1, 1, closed=True)
            if self.pairs is not None:
                object.__setattr__(self, "pairs", list(zip(*split_pairs(self.pairs), strict=True)))

    def rows(self, scope: Scope) -> Rows:
        return scope.correlation(self.pairs, self.lower, self.upper)

    def _limits(self) -> tuple[float, float]:
        return check_limits(self.lower, self.upper)

    def _measure(self, covariance: Covariance, scope: Scope) -> Measurement:
        return _or_uncorrelated(super()._measure(covariance, scope), *self._limits())


@dataclass(frozen=True, eq=False, repr=False)
class Together(Constraint):
    """Give all units of a group the same assignment. They are merged, so the problem shrinks.

    ``groups`` is a label per unit, or lists of ids. Units that are left out stay on their own.
    """

    groups: Any
    _: KW_ONLY
    label: str = "Together"
    _fixed_on = "correlation"

    def rows(self, scope: Scope) -> Rows:
        groups = self._merges(scope)
        leaders = np.repeat(groups.indices[groups.indptr[:-1]], np.diff(groups.indptr))
        others = leaders != groups.indices
        return scope._correlations(leaders[others], groups.indices[others], 1.0, math.inf)

    def _merges(self, scope: Scope) -> Sparse:
        return membership(scope._units.groups(self.groups, "The group", partial=True))


@dataclass(frozen=True, eq=False, repr=False)
class Independent(Constraint):
    """Make units in different groups uncorrelated.

    ``groups`` is a label per unit, or lists of ids. Units that are left out are not restricted.
    """

    groups: Any
    _: KW_ONLY
    label: str = "Independent"
    _fixed_on = "correlation"

    def rows(self, scope: Scope) -> Rows:
        group = scope._units.groups(self.groups, "The group", partial=True)
        first, second = pairs_within(scope._labels)
        apart = (group[first] != group[second]) & (group[first] >= 0) & (group[second] >= 0)
        return scope._correlations(first[apart], second[apart], 0.0, 0.0)

    def _measure(self, covariance: Covariance, scope: Scope) -> Measurement:
        return _or_uncorrelated(super()._measure(covariance, scope), 0.0, 0.0)


def _or_uncorrelated(measured: Measurement, lower: float, upper: float) -> Measurement:
    """Pairs in different blocks get no row. Where that is all of them, the value is 0."""
    if math.isnan(measured.value):
        return Measurement(0.0, lower, upper, min(upper, -lower), True)
    return measured
