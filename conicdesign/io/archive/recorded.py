"""What an archive keeps of a constraint that was written as code."""

from dataclasses import dataclass
from typing import Any, NoReturn

from conicdesign.constraints.base import Constraint, Measurement
from conicdesign.constraints.rows import Rows
from conicdesign.constraints.scope import Scope
from conicdesign.covariance import Covariance
from conicdesign.errors import InputError
from conicdesign.linalg import Array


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
    nonlinear_units: Array | None
    label: str = "Recorded"

    def rows(self, scope: Scope) -> Rows:
        return self.stated

    def _convex(self, scope: Scope) -> _Lost | None:
        return None if self.nonlinear_units is None else _Lost(self.nonlinear_units)

    def _measure(self, covariance: Covariance, scope: Scope) -> Measurement:
        if lost := self._convex(scope):
            lost.compile(None)
        return super()._measure(covariance, scope)
