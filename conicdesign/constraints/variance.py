"""A cap on the variance of an effect."""

from dataclasses import KW_ONLY, dataclass
from typing import NoReturn

import numpy as np

from conicdesign.constraints.base import Constraint, Measurement, blame
from conicdesign.constraints.rows import Rows
from conicdesign.constraints.scope import Scope
from conicdesign.covariance import Covariance
from conicdesign.errors import InputError, check_number


@dataclass(frozen=True, eq=False, repr=False)
class MaxVariance(Constraint):
    """The worst-case variance of ``effect``, as in ``Evaluation.variances``, is at most ``limit``.

    It holds on the 0/1 design, and with arms for each of them.

    Examples
    --------
    >>> W = cd.village_network(villages=2, size=12)[0]
    >>> problem = cd.Problem(W, other="direct", constraints=[cd.MaxVariance("direct", 0.25)])
    >>> bool(cd.evaluate(cd.implement(cd.solve(problem))).variances["direct"] <= 0.25)
    True
    """

    effect: str
    limit: float
    _: KW_ONLY
    label: str = "MaxVariance"

    _quantity = "the worst-case variance"

    def __post_init__(self) -> None:
        with blame(self.label):
            check_number("limit", self.limit, 0)

    def rows(self, scope: Scope) -> list[Rows]:
        return []

    def _at(self, variance: float) -> Measurement:
        limit = np.array([self.limit])
        return Measurement.tightest(np.array([variance]), -np.inf * limit, limit, limit)

    def _measure(self, covariance: Covariance, scope: Scope) -> NoReturn:
        raise InputError("A variance depends on the problem too. Use evaluate(design).variances.")
