"""A constraint as a cost."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

from scipy import sparse

from conicdesign.constraints.base import (
    Constraint,
    Convex,
    Measurement,
    blame,
    check_not_negative,
)
from conicdesign.constraints.custom import Custom
from conicdesign.constraints.rows import Rows
from conicdesign.constraints.scope import Scope
from conicdesign.covariance import Covariance
from conicdesign.errors import InputError
from conicdesign.linalg import Sparse


@dataclass(frozen=True, eq=False, repr=False)
class Penalty(Constraint):
    """Minimise the worst-case variance plus ``price`` times the excess over a constraint's limit.

    The excess is in the unit of the constraint's value. With several limits it is the largest.
    The price that matches a shadow price, which is in percent, is that times the variance over 100.

    Parameters
    ----------
    constraint
        Any constraint. Or a function of Σ that returns a convex CVXPY expression, all of which is
        charged, and rewarded where it is negative.
    units
        For a function, the ids of Σ's rows and columns, as for :class:`Custom`.

    Examples
    --------
    >>> W, households = cd.village_network(villages=2, size=10)
    >>> imbalance = cd.Penalty(cd.Balance(households.wealth, 0), price=0.05)
    >>> cd.solve(cd.Problem(W, constraints=[imbalance])).certificate.gap < 1e-6
    True
    """

    constraint: Constraint | Callable[[Any], Any]
    price: float
    _: KW_ONLY
    units: Sequence[Any] | None = None
    label: str = "Penalty"
    _fixed_on = "correlation"
    """Only a penalty on q itself is allowed where q is free."""

    def __post_init__(self) -> None:
        check_not_negative(self.label, "price", self.price)
        with blame(self.label):
            if isinstance(self.constraint, Penalty) or not (
                isinstance(self.constraint, Constraint) or callable(self.constraint)
            ):
                raise InputError(
                    "Penalty takes a constraint such as Balance(x, 0), or a function of Σ."
                )
            if self.units is not None and isinstance(self.constraint, Constraint):
                raise InputError("units= goes with a function. A constraint names its own.")

    @property
    def _inner(self) -> Constraint:
        if isinstance(self.constraint, Constraint):
            return self.constraint
        return Custom(partial(_at_most_zero, self.constraint), units=self.units)

    @property
    def _floor(self) -> float:
        """The least excess that is charged."""
        signed = getattr(self.constraint, "signed", not isinstance(self.constraint, Constraint))
        return -math.inf if signed else 0.0

    def rows(self, scope: Scope) -> list[Rows]:
        return []

    def _links(self, scope: Scope, sharing: bool = False) -> Sparse:
        links = [self._inner._links(scope)]
        links += [self._inner._rows(scope).support()] if self._floor else []
        return sparse.vstack(links, format="csr")

    def _convex(self, scope: Scope, priced: bool = False) -> Convex | None:
        return self._inner._convex(scope, priced=True)

    def _measure(self, covariance: Covariance, scope: Scope) -> Measurement:
        measured = self._inner._measure(covariance, scope)
        excess = self._inner._excess(covariance, scope)
        slack = -excess if math.isfinite(excess) else measured.slack
        return measured._replace(slack=slack, satisfied=True)

    def _charged(self, measured: Measurement) -> float:
        """The excess that the price applies to."""
        return 0.0 if math.isnan(measured.slack) else max(-measured.slack, self._floor)


def _at_most_zero(function: Callable[[Any], Any], sigma: Any) -> Any:
    import cvxpy as cp

    value = function(sigma)
    if not isinstance(value, cp.Expression) or not value.is_scalar():
        raise TypeError("it must return one CVXPY expression of size 1. Wrap constraints in Custom")
    return value <= 0
