"""A number treated that every draw meets."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from conicdesign.constraints.base import Constraint, Measurement, blame
from conicdesign.constraints.rows import Counts, Rows
from conicdesign.constraints.scope import Scope
from conicdesign.covariance import Covariance
from conicdesign.errors import InputError, check_count, listing
from conicdesign.exposure.units import Units
from conicdesign.linalg import Array, Sparse, indicator
from conicdesign.tolerances import TIE


@dataclass(frozen=True, eq=False, repr=False)
class FixedCount(Constraint):
    """Treat q·n units in every draw, overall or in each stratum of n units.

    Where q·n is no whole number, a draw treats the one below or above, with the right mean. The
    constraint's value is the variance of the count, which is then f·(1−f) for the fraction f.

    Parameters
    ----------
    strata
        A label per intervention unit, or lists of ids. Units that are left out are not counted.
    count
        The total that every draw treats, among all K units. It sets q = count/K for any strata.
        Or a count for each stratum, by its label, which sets q there. Beside a :class:`Budget` by
        unit, a count sets the probabilities that are left blank.
    """

    strata: Any = None
    _: KW_ONLY
    count: int | Mapping[Any, int] | pd.Series | None = None
    label: str = "FixedCount"
    _fixed_on = "count"
    _quantity = "the variance of the number treated"

    def __post_init__(self) -> None:
        with blame(self.label):
            if isinstance(self.strata, Number):
                raise InputError(f"The first argument is the strata. Write count={self.strata}.")
            if self._by_stratum and self.strata is None:
                raise InputError("A count for each stratum needs the strata. Give them first.")
            if self.count is not None and not self._by_stratum:
                check_count("count", self.count)

    @property
    def _by_stratum(self) -> bool:
        return isinstance(self.count, Mapping | pd.Series | list | tuple)

    def _totals(self, units: Units) -> tuple[Array, pd.Series]:
        """Each unit's stratum or −1, and the count that is stated for each."""
        if not self._by_stratum:
            return np.zeros(len(units), int), pd.Series([self.count], ["all"], float)
        codes, counts = units.by_group(self.strata, self.count, "The count")
        if (odd := (counts % 1 != 0) | (counts < 0)).any():
            raise InputError(f"The count of {listing(counts.index[odd])} is no whole number.")
        return codes, counts

    def rows(self, scope: Scope) -> Rows:
        strata = self._strata(scope)
        fraction = _expected(scope, strata) % 1
        return Rows.of_vectors(strata, fraction * (1 - fraction), fraction * (1 - fraction))

    def _counts(self, scope: Scope) -> Counts:
        strata = self._strata(scope)
        mean = _expected(scope, strata)
        return Counts(strata, np.floor(mean), np.ceil(mean))

    def _measure(self, covariance: Covariance, scope: Scope) -> Measurement:
        measured = super()._measure(covariance, scope)
        centred = np.allclose(self._strata(scope) @ (covariance.means - scope._q), 0, atol=1e-5)
        return measured._replace(satisfied=measured.satisfied and centred)

    def _strata(self, scope: Scope) -> Sparse:
        everyone = indicator(np.zeros(len(scope.units), int)).T.tocsr()
        if self.strata is None:
            return everyone
        strata = membership(scope._units.groups(self.strata, "The stratum", partial=True))
        alone = self.count is None or self._by_stratum
        return strata if alone else sparse.vstack([everyone, strata], format="csr")


def _expected(scope: Scope, strata: Sparse) -> Array:
    if isinstance(scope._q, np.ndarray):
        return expected_count(1.0, strata @ scope._q)
    return expected_count(scope._q, strata.sum(axis=1))


def fixes_total(constraints: Iterable[Constraint]) -> bool:
    """Whether one of them asks for the same number treated in every draw."""
    return any(isinstance(c, FixedCount) and c.strata is None for c in constraints)


def expected_count(q: float, sizes: Array) -> Array:
    """q·n, made whole where only floating-point error keeps it from being so."""
    mean = q * sizes
    return np.where(np.abs(mean - np.round(mean)) < TIE, np.round(mean), mean)


def membership(codes: Array) -> Sparse:
    """A row of members for each group. Units with code −1 are in none."""
    return indicator(codes + 1).T.tocsr()[1:]
