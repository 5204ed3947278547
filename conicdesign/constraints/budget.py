"""Constraints on the share of units that is treated."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from conicdesign.constraints.base import Constraint, Measurement, blame, check_not_negative
from conicdesign.constraints.rows import Rows
from conicdesign.constraints.scope import Scope
from conicdesign.covariance import Covariance
from conicdesign.errors import InputError, check_number, listing
from conicdesign.exposure.units import Units, finite_numbers
from conicdesign.linalg import Array


@dataclass(frozen=True, eq=False, repr=False)
class Budget(Constraint):
    """Treat every unit with probability ``q``, or with ``at_most=True`` no more than that.

    Parameters
    ----------
    q
        One for all, or a Series by unit, in which 0 is never and 1 is always. A blank (NaN) there
        is set by a :class:`FixedCount`'s count, or by :class:`Spending`.
    strata
        A label per unit. ``q`` is then by stratum.

    Examples
    --------
    >>> W, households = cd.village_network(villages=2, size=10)
    >>> q = pd.Series(0.5, households.index).where(households.wealth < 1, 0)
    >>> design = cd.implement(cd.solve(cd.Problem(W, constraints=[cd.Budget(q)])))
    >>> int(design.draw(seed=1)[q == 0].sum())
    0
    """

    q: Any
    _: KW_ONLY
    at_most: bool = False
    strata: Any = None
    label: str = "Budget"
    _fixed_on = "correlation"

    def __post_init__(self) -> None:
        with blame(self.label):
            if not self._by_unit:
                check_number("q", self.q, 0, 1)
            if not self._by_unit and self.strata is not None:
                raise InputError("With strata, give a q for each. Or leave the strata out.")

    def __repr__(self) -> str:
        return f"Budget(q={'…' if self._by_unit else self.q}, at_most={self.at_most})"

    @property
    def _by_unit(self) -> bool:
        return isinstance(self.q, Mapping) or np.ndim(self.q) > 0

    def _probabilities(self, units: Units) -> Array:
        """In canonical order, with NaN for a blank."""
        if not self._by_unit:
            return np.full(len(units), float(self.q))
        if self.strata is None:
            stated = units.column(self.q, "q")
        else:
            codes, stated = units.by_group(self.strata, self.q, "q")
        values = np.where(stated.isna(), np.nan, finite_numbers(stated.fillna(0), "q"))
        if (outside := (values < 0) | (values > 1)).any():
            raise InputError(
                "A probability must be between 0 and 1, and is "
                f"{listing(values[outside].tolist())} for {listing(stated.index[outside])}. "
                "Correct it."
            )
        return values if self.strata is None else np.append(values, np.nan)[codes]

    def rows(self, scope: Scope) -> list[Rows]:
        return []

    def _measure(self, covariance: Covariance, scope: Scope) -> Measurement:
        stated = self._probabilities(scope._units)
        known = np.flatnonzero(~np.isnan(stated))
        known = known[np.argsort(np.abs(stated[known] - 0.5), kind="stable")]  # Show a typical one.
        lower = np.where(self.at_most, -math.inf, stated[known])
        return Measurement.tightest(
            covariance.means[known], lower, stated[known], np.ones(len(known))
        )


@dataclass(frozen=True, eq=False)
class SoftBudget(Constraint):
    """Choose q to minimise objective^(−(p+1)/p) + cost·q·K.

    The first term is the worst-case variance over N^(1/p)·σ², so ``cost`` is the amount of it
    that one more treated unit must save.
    """

    cost: float
    _: KW_ONLY
    label: str = "SoftBudget"
    _fixed_on = "correlation"

    def __post_init__(self) -> None:
        check_not_negative(self.label, "cost", self.cost)

    def rows(self, scope: Scope) -> list[Rows]:
        return []

    def _measure(self, covariance: Covariance, scope: Scope) -> Measurement:
        return Measurement(float(covariance.means.mean()), -math.inf, math.inf, math.inf, True)
