"""Shocks that are solved together, with their constraints."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from conicdesign.constraints.base import Convex
from conicdesign.constraints.cones import Cones
from conicdesign.constraints.rows import Counts
from conicdesign.linalg import Array, Shares
from conicdesign.problem.limits import Limits
from conicdesign.tolerances import AUDITED, FEASIBLE

LISTED_SIZE = 2_000
"""The most shocks in a block that is implemented as a list of assignments."""


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """A convex constraint on the submatrix ``places`` of a block's C.

    One with a ``price`` is loosened by an ``allowance`` of at least ``floor``, the same for all of
    its label. Each unit of that adds the price to J^(−1/a).
    """

    label: str
    convex: Convex
    places: Array
    variance: Shares
    price: float = 0.0
    floor: float = 0.0
    allowance: float = 0.0

    def compile(
        self, correlation: Any, allowance: Any = None
    ) -> tuple[list[Any], Callable[[], Array]]:
        """CVXPY constraints on that submatrix, and what reads their multiplier."""
        import cvxpy as cp

        allowance = self.allowance if allowance is None else allowance
        return self.convex.cones.compile(cp.multiply(self.variance, correlation), allowance)

    def halfspace(self, y: Array, size: int) -> tuple[Array, float, float]:
        """D, d and m of the row <D, C> ≤ d + m·(t − allowance) that the multiplier y stands for."""
        own, limit, slope = self.convex.cones.halfspace(y)
        matrix = np.zeros((size, size))
        np.add.at(matrix, np.ix_(self.places, self.places), self.variance * own)
        return matrix, limit + slope * self.allowance, slope

    def excess(self, factor: Array) -> tuple[float, float]:
        """By how much C = FF' passes the loosened limits, and their scale."""
        sigma = self.variance * (factor[self.places] @ factor[self.places].T)
        return self.convex.worst(sigma, self.allowance)

    def violation(self, factor: Array) -> float:
        """The same, as a share of that scale."""
        excess, scale = self.excess(factor)
        return max(excess / scale, 0.0)


@dataclass(frozen=True, eq=False)
class PricedRows:
    """Linear limits that a price loosens, which therefore force no face and imply no others."""

    units: Array
    cones: Cones

    def worst(self, sigma: Array, allowance: float = 0.0) -> tuple[float, float]:
        excess = -(self.cones.offset + self.cones.on_sigma @ sigma.ravel()) / self.cones.give
        return float(excess.max()) - allowance, 1 / self.cones.give[excess.argmax()]


@dataclass(frozen=True, eq=False)
class Block:
    """Shocks that are solved together, and independently of the others."""

    shocks: Array
    limits: Limits | None = None
    nonlinear: tuple[Nonlinear, ...] = ()
    counts: Counts | None = None
    hull: Callable[[Any], list[Any]] | None = None
    """For the exact method, CVXPY constraints that hold C to the mixtures of a list."""

    @property
    def constrained(self) -> bool:
        """Whether anything but the unit diagonal restricts C."""
        return self.limits is not None or bool(self.nonlinear or self.hull)

    @property
    def rows(self) -> Limits:
        """The limits, even if there are none."""
        return Limits.none(len(self.shocks)) if self.limits is None else self.limits

    @property
    def unpriced(self) -> Self:
        """The block without its penalties."""
        return replace(self, nonlinear=tuple(n for n in self.nonlinear if not n.price))

    def with_rows(self, kept: Array) -> Self:
        """The block with only some of its rows."""
        return replace(self, limits=None if self.limits is None else self.limits.only(kept))

    def allowing(self, allowed: Mapping[str, float]) -> Self:
        """The block with these allowances for its penalties."""
        loose = (replace(n, allowance=allowed.get(n.label, 0.0)) for n in self.nonlinear)
        return replace(self, nonlinear=tuple(loose))

    def admits(self, factor: Array) -> bool:
        """Whether C = FF' meets the constraints."""
        linear = self.limits is None or self.limits.violation(factor) <= FEASIBLE
        return linear and all(n.violation(factor) <= AUDITED for n in self.nonlinear)


def allowances(blocks: Sequence[Block], factors: Sequence[Array]) -> dict[str, float]:
    """The least that each penalty must allow for these matrices to meet it."""
    found: dict[str, float] = {}
    for block, factor in zip(blocks, factors, strict=True):
        for n in block.nonlinear:
            if n.price:
                found[n.label] = max(found.get(n.label, n.floor), n.allowance + n.excess(factor)[0])
    return found
