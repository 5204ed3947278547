"""The results of randomisation tests, for one outcome or several."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from conicdesign.display import ByOutcome, Summarized
from conicdesign.errors import check_number
from conicdesign.inference.inversion import Statistics, extreme, kept_distances
from conicdesign.linalg import Array
from conicdesign.tolerances import TIE


@dataclass(frozen=True, eq=False, repr=False)
class RandomizationTest(Summarized):
    """A two-sided test of one effect, or of all at once.

    Attributes
    ----------
    estimate
        The observed β̂.
    null
        β₀.
    hypothesis
        What is tested, in words, and whether the test is exact.
    notes
        Any reason not to trust the test.
    """

    estimate: float
    null: float
    hypothesis: str
    notes: tuple[str, ...]
    _name: str
    _lines: Array
    """A row (a, b) per draw, with β̂* − β₀ = a + b·(β̂ − β₀). a is ∞ if there is no β̂*."""
    _draws: Statistics
    _observed: Statistics
    _studentized: bool
    _joint: bool = False
    _outcome: Hashable = "y"

    @property
    def draws(self) -> int:
        """The number of new assignments."""
        return len(self._lines)

    @property
    def pvalue(self) -> float:
        """The share of assignments, the observed one included, at least as far from the null."""
        count = extreme(self._draws, self._observed, self.estimate - self.null).sum()
        return float(1 + count) / (1 + self.draws)

    @property
    def _all_pvalues(self) -> Array:
        """The observed assignment's, and what each draw's would be in its place."""
        distance = self.estimate - self.null
        values = np.vstack([s.at(distance) for s in (self._observed, self._draws)])[:, 0]
        values = np.nan_to_num(values, nan=0.0)
        return 1 - np.searchsorted(np.sort(values), values * (1 - TIE) ** 2) / len(values)

    @property
    def distribution(self) -> Array:
        """The estimate under the null for each draw. It is infinite where the first stage is 0."""
        return self.null + self._lines[:, 0] + self._lines[:, 1] * (self.estimate - self.null)

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """The least and the greatest β₀ that is not rejected, infinite where there is none.

        In a joint test the other effects stay as stated. If every β₀ is then rejected, both ends
        are NaN.
        """
        alpha = 1 - check_number("level", level, 0, 1)
        needed = math.floor(alpha * (1 + self.draws) + TIE)
        least, greatest = kept_distances(self._draws, self._observed, needed)
        ends = {"lower": self.estimate - greatest, "upper": self.estimate - least}
        return pd.DataFrame(ends, index=pd.Index([self._name], name="exposure"))

    def _facts(self) -> dict[str, str]:
        return {
            "estimate": f"{self.estimate:.4g}",
            "p-value": f"{self.pvalue:.3g}, from {self.draws:,} draws",
            "95% interval": interval_text(*self.confint().iloc[0]),
        }

    def _notes(self) -> tuple[str, ...]:
        return (self.hypothesis, *self.notes)


def interval_text(lower: float, upper: float) -> str:
    """The ends of an interval that may be empty or unbounded."""
    if math.isnan(lower):
        return "empty, since the other effects are not as stated"
    return f"{lower:.4g} to {upper:.4g}{' (unbounded)' * math.isinf(upper - lower)}"


class RandomizationTests(ByOutcome[RandomizationTest]):
    """A :class:`RandomizationTest` for each outcome, by its column name, all on the same draws."""

    @property
    def adjusted(self) -> pd.Series:
        """P-values that hold the chance of any false rejection among the outcomes to their level.

        They are Westfall and Young's step-down ones, which allow for the outcomes' correlation.
        """
        own = np.column_stack([test._all_pvalues for test in self.values()])
        order = np.argsort(-own[0], kind="stable")
        least = np.minimum.accumulate(own[:, order], axis=1)
        shares = np.mean(least <= own[0, order], axis=0)
        adjusted = np.maximum.accumulate(shares[::-1])[::-1][np.argsort(order)]
        return pd.Series(adjusted, pd.Index([*self], name="outcome"), name="adjusted")

    def tidy(self) -> pd.DataFrame:
        """A row per outcome: ``estimate``, ``pvalue`` and ``adjusted``."""
        rows, adjusted = [(test.estimate, test.pvalue) for test in self.values()], self.adjusted
        return pd.DataFrame(rows, adjusted.index, ["estimate", "pvalue"]).assign(adjusted=adjusted)

    def _facts(self) -> dict[str, str]:
        first = next(iter(self.values()))
        return {"effect": first._name, "draws": f"{first.draws:,}"}

    def _table(self) -> pd.DataFrame:
        return self.tidy()
