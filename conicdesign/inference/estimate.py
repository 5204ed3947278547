"""The recentered IV estimate and its interval."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, overload

import numpy as np
import pandas as pd

from conicdesign.designs.design import Design
from conicdesign.display import Summarized
from conicdesign.errors import InputError, check_choice, check_number, listing, warn
from conicdesign.exposure.units import ByUnit
from conicdesign.inference.analysis import Analysis
from conicdesign.inference.cautions import cautions, few_events
from conicdesign.inference.experiments import VCOVS, Experiments
from conicdesign.inference.intervals import Intervals
from conicdesign.inference.observed import observe, read_assignment, read_outcome
from conicdesign.linalg import Array
from conicdesign.problem.error_models import ErrorModel
from conicdesign.progress import reporting


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Summarized):
    """The effect of each exposure on one outcome.

    Attributes
    ----------
    n_units
        The number of outcome units used.
    notes
        Units that were left out, and any reason not to trust the estimates or their intervals.
    """

    n_units: int
    notes: tuple[str, ...]
    _names: tuple[str, ...]
    _coefficients: Array
    _covariance: Array
    _intervals: Intervals
    _vcov: str
    _doubts: tuple[str, ...]
    _data: tuple[Experiments, Array] | None = None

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
        if self._data is None:
            raise InputError(
                "This estimate no longer has its data. Combine those of estimate itself."
            )
        if not named or not all(isinstance(w, Mapping) for w in named.values()):
            raise InputError(
                "Give each combination a name, as in {'sum': {'spillover': 1, 'direct': 1}}."
            )
        (observed, y), weights = self._data, np.zeros((len(named), len(self._names)))
        for row, (name, stated) in zip(weights, named.items(), strict=True):
            for effect, weight in stated.items():
                row[observed.analysis.place(effect)] = check_number(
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
        )

    def contrasts(self) -> "Estimate":
        """The differences between treated arms, for each kind of effect."""
        pairs = [
            (a, b)
            for a, b in combinations(self._names, 2)
            if a.partition(":")[0] == b.partition(":")[0]
        ]
        if not pairs:
            raise InputError("Contrasts need at least two treated arms. Use combine for others.")
        return self.combine({f"{b} - {a}": {b: 1, a: -1} for a, b in pairs})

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
        return {"outcome units": f"{self.n_units:,}", "interval": self._kind}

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


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Summarized, Mapping[Hashable, Estimate]):
    """An :class:`Estimate` for each outcome, by its column name."""

    _fits: Mapping[Hashable, Estimate]

    def __getitem__(self, outcome: Hashable) -> Estimate:
        return self._fits[outcome]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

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

    def _notes(self) -> tuple[str, ...]:
        return self._by_outcome(lambda fit: fit.notes)

    def _by_outcome(self, notes_of: Callable[[Estimate], tuple[str, ...]]) -> tuple[str, ...]:
        """Each note once, with the outcomes that it is about unless those are all."""
        about: dict[str, list[Hashable]] = {}
        for name, fit in self.items():
            for note in notes_of(fit):
                about.setdefault(note, []).append(name)
        return tuple(
            note if len(names) == len(self) else f"{note} This is about {listing(names)}."
            for note, names in about.items()
        )


def instrument(
    design: Design,
    g: Any,
    *,
    whiten: bool = True,
    covariates: Any = None,
    target: str | None = None,
    exposure: Any = None,
    other: Any = None,
    p: float | tuple[float, float] | None = None,
    expected_exposure: bool | None = None,
    errors: ByUnit | ErrorModel | None = None,
    equal_weights: bool | None = None,
) -> pd.DataFrame:
    """The recentered instruments under the assignment ``g``, with a column per exposure.

    The first is z = (S†)^(1/(p+1))·(W − cU)·(g − E g), with S and c from the design's own
    covariance (Theorems 1 and 1′). The others, and without ``whiten`` the first too, are the
    exposures less their means. All are free of the covariates. The options are those of
    :func:`estimate`.
    """
    analysis = Analysis.of(
        design,
        whiten=whiten,
        exposure=exposure,
        covariates=covariates,
        target=target,
        other=other,
        p=p,
        expected_exposure=expected_exposure,
        errors=errors,
        equal_weights=equal_weights,
    )
    z = analysis.instruments.apply(analysis.shocks.centred(read_assignment(design, g)))
    return design.problem._outcomes.table(z[..., 0].T, analysis.model.names)


@overload
def estimate(design: Design, g: ByUnit, y: pd.DataFrame, **options: Any) -> Estimates: ...
@overload
def estimate(design: Design, g: ByUnit, y: ByUnit, **options: Any) -> Estimate: ...  # type: ignore[overload-cannot-match]
@reporting("Estimating")  # type: ignore[misc]
def estimate(
    design: Design,
    g: ByUnit,
    y: ByUnit | pd.DataFrame,
    *,
    whiten: bool = True,
    covariates: ByUnit | pd.DataFrame | None = None,
    missing: str = "error",
    target: str | None = None,
    exposure: Any = None,
    other: Any = None,
    p: float | tuple[float, float] | None = None,
    expected_exposure: bool | None = None,
    errors: ByUnit | ErrorModel | None = None,
    equal_weights: bool | None = None,
    vcov: str = "robust",
    progress: bool = False,
) -> Estimate | Estimates:
    """Estimate the effects by recentered IV, and warn of what the model may have left out.

    Parameters
    ----------
    g
        The assignment that was drawn: 0 or 1, or the arm, for each intervention unit.
    y
        The outcome of each outcome unit. A DataFrame holds several outcomes.
    whiten
        Use the optimal instrument for the problem's p, or else the plain recentered exposure.
    covariates
        More covariates than the problem's, indexed by outcome unit. They must not be affected
        by the treatment.
    missing
        ``"drop"`` rebuilds the instrument for the units whose outcome is observed. Every
        intervention unit stays.
    target
        ``"spillover"`` or ``"gate"``, if not the problem's.
    exposure
        A :class:`NonlinearExposure`, or any function of the assignment, in place of W·g.
    other, p, expected_exposure, errors, equal_weights
        As for :class:`Problem`, in place of the design's own. The estimate stays valid, since only
        the distribution of ``g`` must be as designed.
    vcov
        ``"robust"`` allows effects and noise that differ by unit or depend on the assignment, and
        weak first stages. ``"design"`` is the paper's Theorem 2 with its normal interval, which
        needs errors that the assignment does not affect. The estimates are the same.
    progress
        As for :func:`solve`.

    Returns
    -------
    An :class:`Estimate`, or for a DataFrame of outcomes :class:`Estimates`.
    """
    check_choice("vcov", vcov, VCOVS)
    assignment = read_assignment(design, g)
    outcomes = design.problem._outcomes.align(y, "The outcome", partial=True)
    table = pd.DataFrame(outcomes)
    if table.columns.has_duplicates or table.columns.empty:
        raise InputError(f"The outcomes need distinct names, not [{listing(table.columns)}].")
    columns = {name: read_outcome(column, missing) for name, column in table.items()}

    samples: dict[bytes | None, Experiments] = {}
    fits = {}
    for name, (values, rows) in columns.items():
        key = None if rows is None else rows.tobytes()
        if key not in samples:
            analysis = Analysis.of(
                design,
                whiten=whiten,
                exposure=exposure,
                covariates=covariates,
                rows=rows,
                target=target,
                other=other,
                p=p,
                expected_exposure=expected_exposure,
                errors=errors,
                equal_weights=equal_weights,
            )
            samples[key] = observe(analysis, assignment)
        fits[name] = _fit(samples[key], values, vcov)
    for note in dict.fromkeys(n for s in samples.values() for n in cautions(s.analysis).model):
        warn(note)
    return Estimates(fits) if outcomes.ndim == 2 else fits.popitem()[1]


def _fit(observed: Experiments, y: Array, vcov: str) -> Estimate:
    analysis = observed.analysis
    (coefficients,), (covariance,), intervals = observed.fit(y[:, None], vcov)
    found, dropped = cautions(analysis), len(analysis.problem.outcome_units) - len(y)
    left_out = (f"{dropped:,} units with a missing outcome are left out.",) * bool(dropped)
    own, doubts = Intervals(*(field[0] for field in intervals)), found.interval + few_events(y)
    fit = Estimate(len(y), (), analysis.model.names, coefficients, covariance, own, vcov, doubts)
    return replace(
        fit, notes=left_out + found.model + doubts + fit._unbounded(), _data=(observed, y)
    )
