"""A design in the words of somebody who runs it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from conicdesign.constraints.balance import Balance
from conicdesign.constraints.base import Constraint, Measurement
from conicdesign.constraints.correlation import CorrelationBounds, Independent, Together
from conicdesign.constraints.count import FixedCount, expected_count, fixes_total
from conicdesign.constraints.penalty import Penalty
from conicdesign.constraints.share import sets_share
from conicdesign.constraints.spending import Spending
from conicdesign.constraints.variance import MaxVariance
from conicdesign.designs.design import Design
from conicdesign.display import span
from conicdesign.exposure.exposure import Exposure
from conicdesign.exposure.units import id_text
from conicdesign.linalg import Array
from conicdesign.tolerances import AUDITED

_FRACTIONS = {1 / 2: "half", 1 / 3: "a third", 2 / 3: "two thirds", 1 / 4: "a quarter"}

_STANDARD = {
    "bernoulli": "Each is assigned by a coin flip of its own.",
    "complete": "They are chosen completely at random.",
    "stratified": "They are chosen completely at random within each stratum.",
    "cluster": "The groups are chosen at random.",
    "saturation": "Each cluster gets a share to treat at random, and its members are then chosen.",
    "listed": "One assignment is chosen at random from a list.",
}


@dataclass(frozen=True, eq=False)
class Words:
    """``units`` is the plural by which the intervention units are known."""

    design: Design
    units: str

    @property
    def summary(self) -> str:
        """Who is treated, in a sentence or two."""
        means, arms, size = self._chances, self.design.problem.arms, len(self._chances)
        random = means[(means > 0) & (means < 1)]
        fixed = self.strata is not None or self._total_is_fixed
        whom = f"the {len(random):,} {'eligible ' * (len(random) < size)}{self.units}"
        if self.strata is not None:
            where = f"in each of {len(self.strata):,} {plural(str(self.strata.index.name))}"
            whom = f"the {'eligible ' * (len(random) < size)}{self.units} {where}"
        if arms:
            shares = ", ".join(f"{_share(share)} to “{name}”" for name, share in arms.items())
            text = f"Of {whom}, {'every draw' if fixed else 'the design'} assigns {shares}"
        elif np.ptp(random) > AUDITED:
            text = f"Each of {whom} is treated with a probability of its own, from {span(random)}"
        elif self.strata is None and fixed and expected_count(1.0, random.sum()) % 1 == 0:
            text = f"Exactly {random.sum():,.0f} of {whom} are treated"
        else:
            text = f"{_share(random[0]).capitalize()} of {whom} are treated"
        text += "." if fixed or np.ptp(random) > AUDITED else ", on average."
        certain = {"never": np.sum(means == 0), "always": np.sum(means == 1)}
        text += "".join(f" Another {n:,} are {how} treated." for how, n in certain.items() if n)
        groups = len(np.unique(self.design._moments.source[:size]))
        return text + f" They are assigned in {groups:,} groups, each as a whole." * (groups < size)

    @property
    def standard(self) -> str:
        """How a standard design draws."""
        method = self.design.method
        return _STANDARD.get(method, f"It is the standard design “{method}”.")

    @cached_property
    def strata(self) -> pd.DataFrame | None:
        """The number of units in each stratum, and that treated in every draw."""
        if (labels := self._stratum_labels()) is None:
            return None
        arms, means = self.design.problem.arms, self._chances
        chances = {str(k): share + 0 * means for k, share in (arms or {}).items()} or {
            "treated": means
        }
        certain = {"never treated": means == 0, "always treated": means == 1}
        columns = {self.units: 1 + 0 * means} | {k: v for k, v in certain.items() if v.any()}
        sums = pd.DataFrame(columns | chances, labels.index).groupby(labels, observed=True).sum()
        order = np.lexsort((ids := sums.index.map(id_text), ids.str.len() * ids.str.isdigit()))
        return sums.iloc[order].map(_count).rename_axis(labels.name or "stratum")

    @property
    def equation(self) -> str:
        """The one that is estimated."""
        problem = self.design.problem
        arms = [f":{arm}" for arm in [*(problem.arms or ())][1:]] or [""]
        names = [name + arm for name in ("spillover", *problem.other) for arm in arms]
        terms = [f"β{_below(j)}·{name}ᵢ" for j, name in enumerate(names, 1)]
        return f"yᵢ = {' + '.join(terms + ['controlsᵢ·γ'] * bool(self.controls))} + εᵢ"

    @property
    def controls(self) -> str:
        """Those in the equation, if any."""
        listed = self.design.problem._facts()["covariates"]
        return "" if listed == "none" else listed

    def exposures(self) -> Iterator[tuple[str, str]]:
        """Each one's name, and how it is defined."""
        problem = self.design.problem
        for name, exposure in {"spillover": problem.exposure, **problem.other}.items():
            own = exposure._weights - problem._own_treatment._weights
            yield name, _defined(exposure, self.units) if own.nnz else "Its own treatment, 0 or 1."

    def constraints(self) -> Iterator[tuple[str, str, str, bool]]:
        """Each one's label, what it asks, what the design achieves, and whether that meets it."""
        for label, measured in self.design._measured.items():
            asked, achieved = self._constraint(self.design.problem._constraints[label], measured)
            yield label, asked, achieved, measured.satisfied

    def _constraint(self, constraint: Constraint, m: Measurement) -> tuple[str, str]:
        value, limit = number(round(m.value, 9)), _limit(m)
        match constraint:
            case Penalty():
                asked, achieved = self._constraint(constraint._inner, m)
                return f"{asked}, or a price of {constraint.price:g} for the excess", achieved
            case FixedCount():
                where = "in all" if constraint.strata is None else "in each stratum"
                kept = (
                    "in every draw" if m.satisfied else f"varies, with an sd of {m.value**0.5:.3g}"
                )
                return f"A fixed number treated {where}", kept
            case Balance():
                return f"Imbalance with {limit} times its variance under coin flips", value
            case Spending():
                when = "in every draw" if constraint.every_draw else "on average"
                return f"A cost of at most {m.upper:,.7g} {when}", f"{m.value:,.7g}"
            case CorrelationBounds():
                return f"Correlations between assignments of {limit}", value
            case Together() | Independent():
                how = (
                    "share one assignment"
                    if isinstance(constraint, Together)
                    else "are independent"
                )
                return f"Groups that {how}", "yes" if m.satisfied else f"a correlation of {value}"
            case MaxVariance():
                return f"A worst-case variance of {limit} for the {constraint.effect} effect", value
        if sets_share(constraint):
            by_unit = np.ptp(self._chances) > AUDITED
            stated = "as stated for each" if by_unit else f"of {limit}"
            return f"A probability of treatment {stated}", span(self._chances)
        return f"A value of {limit}", value

    @cached_property
    def _chances(self) -> Array:
        return self.design._by_arm[:2][-1].means.round(12)

    @property
    def _total_is_fixed(self) -> bool:
        asked = fixes_total(self.design.problem.constraints) and not self.design._broken
        return asked or self.design.method == "complete"

    def _stratum_labels(self) -> pd.Series | None:
        design, units = self.design, self.design.problem._units
        for label, c in design.problem._constraints.items():
            if isinstance(c, FixedCount) and c.strata is not None and label not in design._broken:
                labels = units._labels(c.strata, "The stratum", True)
                return units.column(labels, "The stratum", partial=True)
        if design.method != "stratified":
            return None
        return pd.Series(1 + design._moments.block_of[: len(units)], units.canonical_ids)


def plural(noun: str) -> str:
    """That of a column's name, as far as a rule can tell."""
    noun = noun.replace("_", " ").removesuffix(" id")
    if len(noun) < 3:
        return f"strata (by {noun})"
    if noun.endswith(("um", "s")):
        return (
            noun.removesuffix("um") + "a"
            if noun.endswith("um")
            else noun + "es" * noun.endswith("ss")
        )
    return noun[:-1] + "ies" if noun.endswith(("ty", "ry", "ly")) else f"{noun}s"


def number(value: float, digits: int = 4) -> str:
    """For a page."""
    return f"{value:,.{digits}g}".replace("inf", "∞") if not math.isnan(value) else "–"


def _share(q: float) -> str:
    named = (words for value, words in _FRACTIONS.items() if abs(q - value) < AUDITED)
    return next(named, f"{100 * q:.3g}%")


def _count(mean: float) -> str:
    mean = float(expected_count(1.0, np.array(mean)))
    return f"{math.floor(mean):,}" + f" or {math.ceil(mean):,}" * (mean % 1 > 0)


def _below(index: int) -> str:
    return str(index).translate(str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉"))


def _limit(m: Measurement) -> str:
    sides = {"at least": m.lower, "at most": m.upper}
    finite = [f"{side} {number(value)}" for side, value in sides.items() if math.isfinite(value)]
    return number(m.upper) if m.lower == m.upper else " and ".join(finite) or "any size"


def _defined(exposure: Exposure, units: str) -> str:
    weights = exposure._weights
    links = np.diff(weights.indptr)
    totals, counts = weights.sum(axis=1)[links > 0], links[links > 0]
    if np.all(weights.data == 1) and counts.max() == 1:
        return f"1 if it belongs to one of the treated {units}, and else 0."
    if np.all(weights.data == 1):
        what = "The number of its neighbours that are treated"
    elif np.allclose(totals, 1) and weights.data.min() > 0:
        equal = np.allclose(weights.data, 1 / np.repeat(links, links))
        what = f"The {'weighted ' * (not equal)}share of its neighbours that are treated"
    else:
        what = f"The sum of its treated neighbours’ weights, which run from {span(weights.data)}"
    alone = f", and {np.sum(links == 0):,} have none" * bool(np.any(links == 0))
    return (
        f"{what}. Its neighbours are the {units} that it is linked to. The median unit has "
        f"{np.median(links):g}, the most is {links.max():,}{alone}."
    )
