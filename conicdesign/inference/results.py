"""Estimates with their intervals, as users get them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from conicdesign.display import ByOutcome, Summarized
from conicdesign.errors import InputError, check_number, warn
from conicdesign.inference.experiments import Experiments
from conicdesign.inference.intervals import Intervals
from conicdesign.inference.subgroups import Subgroups
from conicdesign.linalg import Array


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Summarized):
    """The effect of each exposure on one outcome.

    Attributes
    ----------
    n_units
        The number of outcome units used.
    mean
        The outcome's mean over them.
    first_stage
        With ``takeup``, the effects of the assignment on each exposure to the treatment received.
    notes
        Units that were left out, and any reason not to trust the estimates or their intervals.
    """

    n_units: int
    mean: float
    notes: tuple[str, ...]
    _names: tuple[str, ...]
    _coefficients: Array
    _covariance: Array
    _intervals: Intervals
    _vcov: str
    _doubts: tuple[str, ...]
    _data: tuple[Experiments, Array] | None = None
    _outcome: Hashable = "y"
    first_stage: "Estimates | None" = None
    _contrasts: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_data": None}

    @property
    def coef(self) -> pd.Series:
        """The estimates, by exposure."""
        return pd.Series(self._coefficients, self._index, name="coef", copy=True)

    @property
    def se(self) -> pd.Series:
        """Their standard errors, which allow any correlation among the errors."""
        return pd.Series(self._intervals.se, self._index, name="se", copy=True)

    def covariance(self) -> pd.DataFrame:
        """That of the estimates: their correlation over the design, at the scale of ``se``."""
        own = np.sqrt(np.abs(np.diag(self._covariance)))
        scale = np.divide(self._intervals.se, own, out=np.ones_like(own), where=own > 0)
        return pd.DataFrame(self._covariance * np.outer(scale, scale), self._index, self._index)

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """The intervals, as columns ``lower`` and ``upper``. Unbounded ones have infinite ends."""
        return self.tidy(level)[["lower", "upper"]]

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row per exposure: ``coef``, ``se``, ``z``, ``pvalue``, ``lower`` and ``upper``.

        The p-value is below 1 − level exactly when the interval excludes zero.
        """
        for doubt in self._doubts:
            warn(doubt)
        return self._table(level)

    def combine(self, named: Mapping[str, Mapping[str, float]]) -> "Estimate":
        """Named linear combinations of the effects, with intervals of the same kind.

        An example is ``fit.combine({"total": {"spillover": 1, "direct": 1}})``.
        """
        observed, y = self._observed
        if not named or not all(isinstance(w, Mapping) for w in named.values()):
            raise InputError(
                "Give each combination a name, as in {'sum': {'spillover': 1, 'direct': 1}}."
            )
        weights = np.zeros((len(named), len(self._names)))
        for row, (name, stated) in zip(weights, named.items(), strict=True):
            for effect, weight in stated.items():
                row[observed.analysis.effects.place(effect)] = check_number(
                    f"The weight of {effect!r}", weight
                )
            if not row.any():
                raise InputError(f"The combination {name!r} has no weight but 0. Give it one.")
        each = [observed.combined(y[:, None], self._vcov, row) for row in weights]
        return replace(
            self,
            _names=tuple(named),
            _coefficients=weights @ self._coefficients,
            _covariance=weights @ self._covariance @ weights.T,
            _intervals=Intervals(*np.concatenate(each, axis=1)),
            _data=None,
            first_stage=None,
            _contrasts={},
        )

    def contrasts(self) -> "Estimate":
        """The differences between subgroups, and between treated arms, for each exposure."""
        if not self._contrasts:
            raise InputError(
                "Contrasts need subgroups, or at least two treated arms. Use combine for others."
            )
        return self.combine(self._contrasts)

    @property
    def _observed(self) -> tuple[Experiments, Array]:
        if self._data is None:
            raise InputError(
                "This estimate no longer has its data. Combine those of estimate itself."
            )
        return self._data

    @property
    def _samples(self) -> pd.DataFrame:
        """By effect, its subgroup if any, and that one's size and mean outcome."""
        rows = []
        if self._data is not None and isinstance(by := self._data[0].analysis, Subgroups):
            outcomes = dict(zip(by.groups, by.split(self._data[1]), strict=True))
            rows = [
                (own[-1], len(y := outcomes[str(own[-1])]), y.mean()) for own in by.effects.traits
            ]
        return pd.DataFrame(rows, self._index[: len(rows)], ["subgroup", "n_units", "outcome_mean"])

    def _own_stages(self, level: float = 0.95) -> pd.DataFrame:
        """The first stage of each exposure received on the same one assigned."""
        assert self.first_stage is not None
        tables = [fit._table(level) for fit in self.first_stage.values()]
        step = len(self._names) // len(tables)
        return pd.concat([t.iloc[j * step : (j + 1) * step] for j, t in enumerate(tables)])

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._names, name="exposure")

    def _table(self, level: float = 0.95) -> pd.DataFrame:
        below, above = self._intervals.reach(check_number("level", level, 0, 1))
        columns = {
            "z": self.coef / self.se,
            "pvalue": self._intervals.pvalue(self._coefficients),
            "lower": self.coef - below,
            "upper": self.coef + above,
        }
        return pd.DataFrame({"coef": self.coef, "se": self.se, **columns})

    def _facts(self) -> dict[str, str]:
        facts = {"outcome units": f"{self.n_units:,}", "interval": self._kind}
        if self.first_stage is None:
            return facts
        stages = (
            f"{k} {row.coef:.3g} (se {row.se:.2g})" for k, row in self._own_stages().iterrows()
        )
        return facts | {"first stage": ", ".join(stages)}

    @property
    def _kind(self) -> str:
        return "95%, robust" if self._vcov == "robust" else "95%, normal"

    def _unbounded(self, level: float = 0.95) -> tuple[str, ...]:
        return tuple(
            f"The {100 * level:g}% interval of the {name} effect is unbounded: in this draw its "
            "exposure varies too little to rule out any size. The standard error does not show "
            "that."
            for name, below in zip(self._names, self._intervals.reach(level)[0], strict=True)
            if np.isinf(below)
        )

    def _notes(self) -> tuple[str, ...]:
        return self.notes


class Estimates(ByOutcome[Estimate]):
    """An :class:`Estimate` for each outcome, by its column name."""

    @property
    def coef(self) -> pd.DataFrame:
        """The estimates, with a column per outcome."""
        return pd.DataFrame({name: fit.coef for name, fit in self.items()})

    @property
    def se(self) -> pd.DataFrame:
        """The standard errors, with a column per outcome."""
        return pd.DataFrame({name: fit.se for name, fit in self.items()})

    def combine(self, named: Mapping[str, Mapping[str, float]]) -> "Estimates":
        """:meth:`Estimate.combine` for each outcome."""
        return Estimates({name: fit.combine(named) for name, fit in self.items()})

    def contrasts(self) -> "Estimates":
        """:meth:`Estimate.contrasts` for each outcome."""
        return Estimates({name: fit.contrasts() for name, fit in self.items()})

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """The intervals, with a row per outcome and exposure."""
        return self.tidy(level)[["lower", "upper"]]

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The tables of all outcomes, one below the other."""
        for doubt in self._by_outcome(lambda fit: fit._doubts):
            warn(doubt)
        return self._table(level)

    def _table(self, level: float = 0.95) -> pd.DataFrame:
        return pd.concat({name: fit._table(level) for name, fit in self.items()}, names=["outcome"])

    def _facts(self) -> dict[str, str]:
        return {"outcomes": f"{len(self):,}", "interval": next(iter(self.values()))._kind}
