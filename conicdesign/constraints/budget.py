"""Constraints on the share of units that is treated."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from conicdesign.constraints.base import Constraint, Measurement, blame, check_not_negative
from conicdesign.constraints.count import FixedCount
from conicdesign.constraints.penalty import Penalty
from conicdesign.constraints.rows import Rows
from conicdesign.constraints.scope import Scope
from conicdesign.covariance import Covariance
from conicdesign.errors import InfeasibleError, InputError, check_number
from conicdesign.tolerances import NEGLIGIBLE


@dataclass(frozen=True, eq=False)
class Budget(Constraint):
    """Treat every unit with probability ``q``, or with ``at_most=True`` no more than that."""

    q: float
    _: KW_ONLY
    at_most: bool = False
    label: str = "Budget"
    _fixed_on = "correlation"

    def __post_init__(self) -> None:
        with blame(self.label):
            check_number("q", self.q, 0, 1)

    def rows(self, scope: Scope) -> list[Rows]:
        return []

    def _measure(self, covariance: Covariance, scope: Scope) -> Measurement:
        ones = np.ones(len(scope.units))
        lower = -math.inf if self.at_most else self.q
        return Measurement.tightest(covariance.means, lower * ones, self.q * ones, ones)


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


class Share(NamedTuple):
    """The probability of treatment: ``q`` if ``fixed``, else the best one up to ``q``."""

    q: float
    fixed: bool
    cost: float = 0.0
    penalties: tuple[tuple[Budget, float], ...] = ()

    @property
    def priced(self) -> bool:
        """Whether anything is charged for q."""
        return bool(self.cost or self.penalties)

    def charge(self, q: Any, scale: float) -> Any:
        """What each q costs, in variance. ``scale`` is K·N^(1/p)."""
        return self.cost * scale * q + sum(
            price * np.maximum(q - budget.q, 0 if budget.at_most else budget.q - q)
            for budget, price in self.penalties
        )


def treated_share(constraints: Mapping[str, Constraint], size: int) -> Share:
    """What the constraints together say of q. Left alone, it is 1/2."""
    exact: dict[str, float] = {}
    caps: dict[str, float] = {}
    costs: dict[str, float] = {}
    penalties, others = [], []
    for label, constraint in constraints.items():
        if isinstance(constraint, Penalty):
            with blame(label):
                _check_priceable(constraint._inner)
            if isinstance(constraint.constraint, Budget):
                penalties.append((constraint.constraint, float(constraint.price)))
                costs[label] = 0.0
            else:
                others.append(label)
        elif isinstance(constraint, Budget):
            (caps if constraint.at_most else exact)[label] = float(constraint.q)
        elif isinstance(constraint, SoftBudget):
            costs[label] = float(constraint.cost)
        elif isinstance(constraint, FixedCount) and constraint.count is not None:
            with blame(label):
                exact[label] = check_number("count", constraint.count, 0, size) / size
    if not exact:
        if others and (free := [*caps, *costs]):
            raise InputError(
                f"The penalty {others[0]!r} needs a fixed q, and {free[0]!r} leaves it to be "
                "chosen. Use Budget(q) (--budget)."
            )
        most = max([0.5, *(budget.q for budget, _ in penalties if not budget.at_most)])
        fixed = not caps and not costs
        return Share(min([most, *caps.values()]), fixed, sum(costs.values()), tuple(penalties))

    first, q = next(iter(exact.items()))
    if costs:
        raise InputError(
            f"Constraint {first!r} fixes q, which leaves {next(iter(costs))!r} nothing to choose. "
            "Remove one, or use Budget(q, at_most=True) (--max-budget)."
        )
    for label, other in (exact | caps).items():
        if other < q - NEGLIGIBLE or (label in exact and other > q + NEGLIGIBLE):
            raise InfeasibleError(
                f"The constraints {first!r} (q = {q:g}) and {label!r} (q = {other:g}) conflict. "
                "Remove one.",
                (first, label),
            )
    return Share(q, True)


def sets_share(constraint: Constraint) -> bool:
    """Whether the constraint is about q and nothing else."""
    inner = constraint.constraint if isinstance(constraint, Penalty) else constraint
    return isinstance(inner, Budget | SoftBudget)


def _check_priceable(constraint: Constraint) -> None:
    if isinstance(constraint, SoftBudget):
        raise InputError("SoftBudget is a price already. Use it by itself.")
    if isinstance(constraint, FixedCount) and constraint.count is not None:
        raise InputError(
            "A count that may be missed cannot set q. Leave out count= (--count), and set q with "
            "Budget (--budget)."
        )
