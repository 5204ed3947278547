"""What an archive keeps of a constraint that was written as code."""

import math
from dataclasses import dataclass, replace
from typing import Any, NoReturn

from conicdesign.constraints.base import Constraint, Measurement
from conicdesign.constraints.rows import Rows
from conicdesign.constraints.scope import Scope
from conicdesign.covariance import Covariance
from conicdesign.errors import InputError
from conicdesign.linalg import Array, Sparse


@dataclass(frozen=True, eq=False)
class _Lost:
    """Nonlinear limits on these ``units``, whose function is not stored."""

    units: Array

    def compile(self, sigma: Any) -> NoReturn:
        raise InputError(
            "An archive holds no code, so a nonlinear constraint cannot be used again. State it "
            "anew, with problem.replace(constraints=...)."
        )

    violation = compile


@dataclass(frozen=True, eq=False, repr=False)
class Recorded(Constraint):
    """The linear rows that a constraint stated at the design's q, and the units of any others."""

    stated: Rows
    q: float
    nonlinear_units: Array | None
    label: str = "Recorded"

    def rows(self, scope: Scope) -> Rows:
        if not math.isclose(scope.q, self.q, rel_tol=1e-5):
            raise InputError(
                f"An archive holds no code, so it is known only at q = {self.q:g}. "
                "State it anew, with problem.replace(constraints=...)."
            )
        return self.stated

    def _links(self, scope: Scope, sharing: bool = False) -> Sparse:
        return super()._links(replace(scope, q=self.q), sharing)

    def _convex(self, scope: Scope) -> _Lost | None:
        return None if self.nonlinear_units is None else _Lost(self.nonlinear_units)

    def _measure(self, covariance: Covariance, scope: Scope) -> Measurement:
        if lost := self._convex(scope):
            lost.compile(None)
        return super()._measure(covariance, scope)
