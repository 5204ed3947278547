"""The recentered IV estimate and its interval."""

from dataclasses import replace
from typing import Any, overload

import pandas as pd

from conicdesign.designs.design import Design
from conicdesign.errors import check_choice, warn
from conicdesign.exposure.units import ByUnit
from conicdesign.inference.analysis import Analysis
from conicdesign.inference.cautions import cautions, few_events
from conicdesign.inference.experiments import VCOVS, Experiments
from conicdesign.inference.intervals import Intervals
from conicdesign.inference.observed import observe_each, read_assignment
from conicdesign.inference.results import Estimate, Estimates
from conicdesign.linalg import Array
from conicdesign.problem.error_models import ErrorModel
from conicdesign.progress import reporting

_NOT_PLAIN = (
    "With take-up, equal weights are on the units' exposure as assigned. Units whose neighbours "
    "comply more still weigh more."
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

    Examples
    --------
    >>> W, households = cd.village_network(friends=6)
    >>> design = cd.complete(cd.Problem(W, other="direct"))
    >>> g = design.draw(seed=1)
    >>> cd.instrument(design, g).columns.tolist()
    ['spillover', 'direct']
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
    by: ByUnit | None = None,
    takeup: ByUnit | None = None,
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
    by
        A label for each outcome unit, fixed before the treatment. Effects are then by subgroup,
        named as in ``spillover[f]``, and ``contrasts()`` tests their differences.
    takeup
        The treatment that each intervention unit received, or the share of it. The effects are
        then of that, instrumented by the assignment, which must affect outcomes in no other way.
    vcov
        ``"robust"`` allows effects and noise that differ by unit or depend on the assignment, and
        weak first stages. ``"design"`` is the paper's Theorem 2 with its normal interval, which
        needs errors that the assignment does not affect. The estimates are the same.
    progress
        As for :func:`solve`.

    Returns
    -------
    An :class:`Estimate`, or for a DataFrame of outcomes :class:`Estimates`.

    Examples
    --------
    >>> W, households = cd.village_network(friends=6)
    >>> design = cd.complete(cd.Problem(W, other="direct"))
    >>> g = design.draw(seed=1)
    >>> y = 2 * W.apply(g) + households.wealth
    >>> cd.estimate(design, g, y).tidy()[["coef", "lower", "upper"]].round(1)
               coef  lower  upper
    exposure
    spillover   1.9    1.2    2.5
    direct      0.2   -0.2    0.5
    """
    check_choice("vcov", vcov, VCOVS)
    options = {
        "whiten": whiten,
        "exposure": exposure,
        "covariates": covariates,
        "target": target,
        "other": other,
        "p": p,
        "expected_exposure": expected_exposure,
        "errors": errors,
        "equal_weights": equal_weights,
        "by": by,
    }
    observed = observe_each(design, g, y, takeup, missing, options)
    several = design.problem._outcomes.label(y, "The outcome").ndim == 2
    stages = {e: _first_stage(e, vcov) for e in dict.fromkeys(e for e, _ in observed.values())}
    fits = {
        name: replace(
            _estimate(experiment, values, vcov),
            first_stage=stages[experiment],
            _outcome=name if several or name else "y",
        )
        for name, (experiment, values) in observed.items()
    }
    for note in dict.fromkeys(n for e, _ in observed.values() for n in cautions(e.analysis).model):
        warn(note)
    return Estimates(fits) if several else fits.popitem()[1]


def _estimate(observed: Experiments, y: Array, vcov: str) -> Estimate:
    analysis, fit = observed.analysis, _fit(observed, y, vcov)
    found, dropped = cautions(analysis), len(analysis.problem.outcome_units) - len(y)
    notes = (f"{dropped:,} units with a missing outcome are left out.",) * bool(dropped)
    if observed.received is not None:
        notes += (_NOT_PLAIN,) * analysis.problem.equal_weights
    doubts = found.interval + few_events(analysis, y)
    return replace(fit, notes=notes + found.model + doubts + fit._unbounded(), _doubts=doubts)


def _fit(observed: Experiments, y: Array, vcov: str) -> Estimate:
    (coefficients,), (covariance,), intervals = observed.fit(y[:, None], vcov)
    effects, own = observed.analysis.effects, Intervals(*(field[0] for field in intervals))
    fit = Estimate(
        len(y), float(y.mean()), (), effects.names, coefficients, covariance, own, vcov, ()
    )
    return replace(fit, _data=(observed, y), _contrasts=effects.contrasts)


def _first_stage(observed: Experiments, vcov: str) -> Estimates | None:
    """Each exposure to the treatment received, as an outcome of the assignment."""
    if observed.received is None:
        return None
    analysis, names = observed.analysis, observed.analysis.problem._model.names
    assigned = Experiments.of(analysis, observed.g, observed.z)
    values = analysis.exposures(observed.received).reshape(len(names), -1, len(analysis.rows))
    each = zip(names, values.sum(axis=1), strict=True)
    return Estimates({name: _fit(assigned, x, vcov) for name, x in each})
