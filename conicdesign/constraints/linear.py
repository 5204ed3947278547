"""A limit on any linear function of Σ."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from conicdesign.constraints.base import Constraint, blame
from conicdesign.constraints.rows import Rows
from conicdesign.constraints.scope import Scope, check_limits


@dataclass(frozen=True, eq=False, repr=False)
class Linear(Constraint):
    """lower ≤ <matrix, Σ> ≤ upper, an equality where the limits are equal.

    Parameters
    ----------
    matrix
        Symmetric: a DataFrame over any of the units, or a dense or sparse array.
    units
        The ids of an array's rows and columns, needed if the exposure is labelled.
    """

    matrix: Any
    lower: float | None = None
    upper: float | None = None
    _: KW_ONLY
    units: Sequence[Any] | None = None
    label: str = "Linear"
    _fixed_on = "covariance"

    def __post_init__(self) -> None:
        with blame(self.label):
            check_limits(self.lower, self.upper)

    def rows(self, scope: Scope) -> Rows:
        return scope.inner(self.matrix, self.lower, self.upper, units=self.units)
