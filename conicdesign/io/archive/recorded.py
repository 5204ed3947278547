"""What an archive keeps of a constraint that was written as code."""

from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from conicdesign.constraints.base import Constraint, Measurement
from conicdesign.constraints.cones import Cones
from conicdesign.constraints.rows import Rows
from conicdesign.constraints.scope import Scope
from conicdesign.covariance import Covariance
from conicdesign.display import span
from conicdesign.errors import InputError
from conicdesign.linalg import Array, Shares, Sparse


def _refuse(*_: Any) -> NoReturn:
    raise InputError(
        "An archive holds no code, so a nonlinear constraint cannot be used again. State it "
        "anew, with problem.replace(constraints=...)."
    )


@dataclass(frozen=True, eq=False)
class _Lost:
    """Nonlinear limits on these ``units``. Their cones serve a proof, but the code is gone."""

    units: Array
    stored: Cones | None

    @property
    def cones(self) -> Cones:
        return self.stored or _refuse()

    def worst(self, sigma: Array, allowance: float = 0.0) -> NoReturn:
        _refuse()


@dataclass(frozen=True, eq=False, repr=False)
class Recorded(Constraint):
    """The linear rows that a constraint stated at the design's q, and the units of any others."""

    stated: Rows
    q: Shares
    nonlinear_units: Array | None
    label: str = "Recorded"
    cones: Cones | None = None
    at_any_q: bool = False
    signed: bool = False
    """Whether it stands for a penalty's function."""

    def __post_init__(self) -> None:
        if not isinstance(self.cones, Cones | None):
            raise TypeError("a constraint's cones are of the wrong kind")

    @property
    def _fixed_on(self) -> str | None:  # type: ignore[override]
        return "covariance" if self.at_any_q else None

    def rows(self, scope: Scope) -> Rows:
        if not self.at_any_q and not np.allclose(scope._q, self.q, rtol=1e-5, atol=0):
            raise InputError(
                f"An archive holds no code, so it is known only at q = {span(self.q)}. "
                "State it anew, with problem.replace(constraints=...)."
            )
        return self.stated

    def _links(self, scope: Scope, sharing: bool = False) -> Sparse:
        return super()._links(replace(scope, _q=self.q), sharing)

    def _convex(self, scope: Scope, priced: bool = False) -> _Lost | None:
        return None if self.nonlinear_units is None else _Lost(self.nonlinear_units, self.cones)

    def _measure(self, covariance: Covariance, scope: Scope) -> Measurement:
        if self._convex(scope):
            _refuse()
        return super()._measure(covariance, scope)
