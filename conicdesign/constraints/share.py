"""What the constraints together say of the probabilities of treatment."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from conicdesign.constraints.base import Constraint, blame
from conicdesign.constraints.budget import Budget, SoftBudget
from conicdesign.constraints.count import FixedCount
from conicdesign.constraints.penalty import Penalty
from conicdesign.constraints.spending import Purse, Spending
from conicdesign.errors import InfeasibleError, InputError, check_number, listing
from conicdesign.exposure.units import Units
from conicdesign.linalg import Array, collapsed
from conicdesign.tolerances import NEGLIGIBLE, TIE


class Share(NamedTuple):
    """The probability of treatment: ``q`` if ``fixed``, else the best one up to ``q``.

    With a ``purse`` it is the best that this can buy, and ``q`` is what it buys evenly.
    """

    q: Any
    fixed: bool
    cost: float = 0.0
    penalties: tuple[tuple[Budget, float], ...] = ()
    purse: Purse | None = None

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


def treated_share(constraints: Mapping[str, Constraint], units: Units) -> Share:
    """Left alone, q is 1/2."""
    for label, constraint in constraints.items():
        if isinstance(constraint, Penalty):
            with blame(label):
                _check_priceable(constraint._inner)
    uneven = [label for label, constraint in constraints.items() if _uneven(constraint)]
    return _by_unit(constraints, units, uneven[0]) if uneven else _common(constraints, len(units))


def _uneven(constraint: Constraint) -> bool:
    if isinstance(constraint, Budget):
        return constraint._by_unit
    return (
        constraint._by_stratum
        if isinstance(constraint, FixedCount)
        else isinstance(constraint, Spending)
    )


def _by_unit(constraints: Mapping[str, Constraint], units: Units, cause: str) -> Share:
    """Budgets come first. Then counts fill in their blanks, and money what is left."""
    q, caps, setters = np.full(len(units), np.nan), np.ones(len(units)), []
    for label, c in constraints.items():
        if isinstance(c, SoftBudget) or (isinstance(c, Penalty) and sets_share(c)):
            raise InputError(
                f"{label!r} chooses one q for all, which {cause!r} does not leave to it. Remove "
                "one."
            )
        if isinstance(c, Budget):
            with blame(label):
                stated = c._probabilities(units)
            setters.append(label)
            caps = np.fmin(caps, stated)
            clash = np.abs(stated - q) > NEGLIGIBLE if not c.at_most else stated < q
            _require_agreement(setters, clash, units)
            q = q if c.at_most else np.where(np.isnan(q), stated, q)
    counted = {
        k: c for k, c in constraints.items() if isinstance(c, FixedCount) and c.count is not None
    }
    for label in sorted(counted, key=lambda label: not counted[label]._by_stratum):
        with blame(label):
            q = _filled(q, *counted[label]._totals(units), [*setters, label])
        setters.append(label)
    _require_agreement(setters, q > caps + NEGLIGIBLE, units)

    spending = {k: c for k, c in constraints.items() if isinstance(c, Spending)}
    if spending:
        return _bought(spending, constraints, q, caps, units)
    if np.isnan(q).any():
        raise InputError(
            f"Nothing sets the probability of {listing(units.canonical_ids[np.isnan(q)])}. Give "
            "it, and not just an upper limit, or add a count or Spending (--spend) to set it."
        )
    if not (q % 1).any():
        raise InputError("Every probability is 0 or 1, so nothing is random. Check them.")
    return Share(collapsed(q), True)


def _require_agreement(labels: list[str], clash: Array, units: Units) -> None:
    if clash.any():
        raise InfeasibleError(
            f"The constraints {listing(labels)} conflict in the probability of "
            f"{listing(units.canonical_ids[clash])}. Remove one.",
            labels,
        )


def _filled(q: Array, codes: Array, counts: Any, labels: list[str]) -> Array:
    """Each stratum's blanks share evenly what its count leaves."""
    known, blanks = (np.bincount(codes + 1, w)[1:] for w in (np.nan_to_num(q), np.isnan(q)))
    left = counts.to_numpy() - known
    if (wrong := (left < -TIE) | (left > blanks + TIE)).any():
        at = wrong.argmax()
        raise InfeasibleError(
            f"The count of {labels[-1]!r} cannot be met in {listing(counts.index[wrong])}. In "
            f"{counts.index[at]!r} it is {counts.iloc[at]:g}, and the units' probabilities allow "
            f"{known[at]:g} to {known[at] + blanks[at]:g}. Change the count, or leave more of them "
            "blank.",
            labels,
        )
    shares = np.append(np.clip(left / np.maximum(blanks, 1), 0, 1), np.nan)
    return np.where(np.isnan(q), shares[codes], q)


def _bought(
    spending: Mapping[str, Spending],
    constraints: Mapping[str, Constraint],
    q: Array,
    caps: Array,
    units: Units,
) -> Share:
    (label, money), *more = spending.items()
    if more:
        raise InputError(f"Only one budget can be in money. Remove {more[0][0]!r}.")
    with blame(label):
        costs, free = money._costs(units), np.isnan(q)
    high = np.where(free, np.minimum(caps, 0.5), q)
    low = np.where(free, np.minimum(max(money.min_probability, TIE), high), q)
    purse = Purse(costs, low, high, float(money.total), money.equal, money.every_draw)
    if not free.any() and costs @ q > purse.total * (1 + NEGLIGIBLE):
        setters = [k for k, c in constraints.items() if isinstance(c, Budget | FixedCount)]
        raise InfeasibleError(
            f"The probabilities that {listing(setters)} set cost {costs @ q:g}, and the total of "
            f"{label!r} is {purse.total:g}. Raise it, or leave them to be chosen.",
            [*setters, label],
        )
    if costs @ low > purse.total * (1 + NEGLIGIBLE):
        raise InfeasibleError(
            f"The total of {label!r} is {purse.total:g}, but the least probabilities cost "
            f"{costs @ low:g}, most of all that of "
            f"{listing(units.canonical_ids[[np.argmax(costs * low)]])}. Raise the total, or lower "
            "min_probability (--min-probability).",
            [label],
        )
    dear = (high > 0) & (low < 1) & (costs + costs @ (low == 1) > purse.total)
    if money.every_draw and dear.any():
        raise InfeasibleError(
            f"No draw within the total of {label!r} can treat "
            f"{listing(units.canonical_ids[dear])}. Raise the total, or give them a probability of "
            "0 with Budget (--probability).",
            [label],
        )
    if not free.any() or (money.equal and not money.every_draw):
        return Share(collapsed(purse.evenly()), True)
    if priced := [k for k, c in constraints.items() if isinstance(c, Penalty)]:
        raise InputError(
            f"The penalty {priced[0]!r} needs fixed probabilities, and {label!r} leaves them to be "
            "chosen. State it as a constraint."
        )
    return Share(collapsed(purse.evenly()), False, purse=purse)


def _common(constraints: Mapping[str, Constraint], size: int) -> Share:
    exact: dict[str, float] = {}
    caps: dict[str, float] = {}
    costs: dict[str, float] = {}
    penalties, others = [], []
    for label, constraint in constraints.items():
        if isinstance(constraint, Penalty):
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
    return (
        not inner.every_draw
        if isinstance(inner, Spending)
        else isinstance(inner, Budget | SoftBudget)
    )


def _check_priceable(constraint: Constraint) -> None:
    if isinstance(constraint, SoftBudget):
        raise InputError("SoftBudget is a price already. Use it by itself.")
    if isinstance(constraint, Budget | Spending) and _uneven(constraint):
        raise InputError("Probabilities by unit cannot have a price. State them as a constraint.")
    if isinstance(constraint, FixedCount) and constraint.count is not None:
        raise InputError(
            "A count that may be missed cannot set q. Leave out count= (--count), and set q with "
            "Budget (--budget)."
        )
