"""Shocks that are solved together, with their constraints."""

from dataclasses import dataclass, replace
from typing import Any, Self

from conicdesign.constraints.base import Convex
from conicdesign.constraints.rows import Counts
from conicdesign.linalg import Array
from conicdesign.problem.limits import Limits
from conicdesign.tolerances import AUDITED, FEASIBLE

LISTED_SIZE = 2_000
"""The most shocks in a block that is implemented as a list of assignments."""


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """A convex constraint on the submatrix ``places`` of a block's C."""

    label: str
    convex: Convex
    places: Array
    variance: float

    def compile(self, correlation: Any) -> list[Any]:
        """CVXPY constraints on that submatrix."""
        return self.convex.compile(self.variance * correlation)

    def violation(self, factor: Array) -> float:
        """By how much C = FF' breaks the constraint."""
        return self.convex.violation(self.variance * factor[self.places] @ factor[self.places].T)


@dataclass(frozen=True, eq=False)
class Block:
    """Shocks that are solved together, and independently of the others."""

    shocks: Array
    limits: Limits | None = None
    nonlinear: tuple[Nonlinear, ...] = ()
    counts: Counts | None = None

    @property
    def constrained(self) -> bool:
        """Whether anything but the unit diagonal restricts C."""
        return self.limits is not None or bool(self.nonlinear)

    @property
    def rows(self) -> Limits:
        """The limits, even if there are none."""
        return Limits.none(len(self.shocks)) if self.limits is None else self.limits

    def with_rows(self, kept: Array) -> Self:
        """The block with only some of its rows."""
        return replace(self, limits=None if self.limits is None else self.limits.only(kept))

    def admits(self, factor: Array) -> bool:
        """Whether C = FF' meets the constraints."""
        linear = self.limits is None or self.limits.violation(factor) <= FEASIBLE
        return linear and all(n.violation(factor) <= AUDITED for n in self.nonlinear)
