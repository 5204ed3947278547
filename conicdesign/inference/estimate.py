"""The recentered IV estimate and its normal interval."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from conicdesign.designs.design import Design
from conicdesign.display import Summarized
from conicdesign.errors import InputError, check_number, listing, warn
from conicdesign.inference.analysis import Analysis
from conicdesign.inference.observed import Observed, read_assignment, read_outcome
from conicdesign.linalg import Array


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Summarized):
    """The effect of each exposure on one outcome.

    Attributes
    ----------
    n_units
        The number of outcome units used.
    notes
        Units that were left out, and any reason not to trust the normal interval.
    """

    n_units: int
    notes: tuple[str, ...]
    _names: tuple[str, ...]
    _coefficients: Array
    _covariance: Array
    _doubt: str | None

    @property
    def coef(self) -> pd.Series:
        """The estimates, by exposure."""
        return pd.Series(self._coefficients, self._index, name="coef", copy=True)

    @property
    def se(self) -> pd.Series:
        """Their standard errors, which allow any correlation among the errors."""
        return pd.Series(np.sqrt(np.abs(np.diag(self._covariance))), self._index, name="se")

    def covariance(self) -> pd.DataFrame:
        """The estimated covariance of the estimates."""
        return pd.DataFrame(self._covariance, self._index, self._index, copy=True)

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Normal intervals, as columns ``lower`` and ``upper``."""
        return self.tidy(level)[["lower", "upper"]]

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row per exposure: ``coef``, ``se``, ``z``, ``pvalue``, ``lower`` and ``upper``."""
        if self._doubt:
            warn(self._doubt)
        return self._table(level)

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._names, name="exposure")

    def _table(self, level: float = 0.95) -> pd.DataFrame:
        half = ndtri((1 + check_number("level", level, 0, 1)) / 2) * self.se
        z = self.coef / self.se
        columns = {
            "z": z,
            "pvalue": 2 * ndtr(-abs(z)),
            "lower": self.coef - half,
            "upper": self.coef + half,
        }
        return pd.DataFrame({"coef": self.coef, "se": self.se, **columns})

    def _facts(self) -> dict[str, str]:
        return {"outcome units": f"{self.n_units:,}", "interval": "95%, normal"}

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

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Normal intervals, with a row per outcome and exposure."""
        return self.tidy(level)[["lower", "upper"]]

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The tables of all outcomes, one below the other."""
        return pd.concat({name: fit.tidy(level) for name, fit in self.items()}, names=["outcome"])

    def _table(self) -> pd.DataFrame:
        return pd.concat({name: fit._table() for name, fit in self.items()}, names=["outcome"])

    def _facts(self) -> dict[str, str]:
        return {"outcomes": f"{len(self):,}", "interval": "95%, normal"}

    def _notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for fit in self.values() for note in fit.notes))


def instrument(
    design: Design,
    g: Any,
    *,
    whiten: bool = True,
    covariates: Any = None,
    target: str | None = None,
    exposure: Any = None,
) -> pd.DataFrame:
    """The recentered instruments under the assignment ``g``, with a column per exposure.

    The first is z = (S†)^(1/(p+1))·(W − cU)·(g − E g), with S and c from the design's own
    covariance (Theorems 1 and 1′). The others, and without ``whiten`` the first too, are the
    exposures less their means. All are free of the covariates. The options are those of
    :func:`estimate`.
    """
    analysis = Analysis.of(
        design, whiten=whiten, exposure=exposure, target=target, covariates=covariates
    )
    z = analysis.instruments.apply(analysis.realize(read_assignment(design, g))[1])
    return design.problem._outcomes.table(z[..., 0].T, analysis.model.names)


def estimate(
    design: Design,
    g: Any,
    y: Any,
    *,
    whiten: bool = True,
    covariates: Any = None,
    missing: str = "error",
    target: str | None = None,
    exposure: Any = None,
) -> Any:
    """Estimate the effects by recentered IV, with the standard errors of Theorem 2.

    Parameters
    ----------
    g
        The assignment that was drawn: 0 or 1 for each intervention unit.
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

    Returns
    -------
    An :class:`Estimate`, or for a DataFrame of outcomes :class:`Estimates`.
    """
    assignment = read_assignment(design, g)
    outcomes = design.problem._outcomes.align(y, "The outcome", partial=True)
    table = pd.DataFrame(outcomes)
    if table.columns.has_duplicates or table.columns.empty:
        raise InputError(f"The outcomes need distinct names, not [{listing(table.columns)}].")
    columns = {name: read_outcome(column, missing) for name, column in table.items()}

    samples: dict[bytes | None, Observed] = {}
    fits = {}
    for name, (values, rows) in columns.items():
        key = None if rows is None else rows.tobytes()
        if key not in samples:
            analysis = Analysis.of(
                design,
                whiten=whiten,
                exposure=exposure,
                target=target,
                covariates=covariates,
                rows=rows,
            )
            samples[key] = Observed.of(analysis, assignment)
        fits[name] = _fit(samples[key], values)
    return Estimates(fits) if outcomes.ndim == 2 else fits.popitem()[1]


def _fit(observed: Observed, y: Array) -> Estimate:
    analysis = observed.analysis
    coefficients, residuals = observed.fit(y)
    (covariance,) = analysis.coefficient_covariance(residuals[:, None], observed.first_stage)
    dropped = len(analysis.design.problem.outcome_units) - len(y)
    notes = [
        f"{dropped:,} units with a missing outcome are left out." if dropped else None,
        analysis.doubt,
    ]
    return Estimate(
        len(y),
        tuple(filter(None, notes)),
        analysis.model.names,
        coefficients,
        covariance,
        analysis.doubt,
    )
