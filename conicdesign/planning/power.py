"""Power and the minimum detectable effect, of the analysis that will be run."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from conicdesign.designs.design import Design, check_design
from conicdesign.designs.stream import Stream
from conicdesign.errors import InputError, check_choice, check_number
from conicdesign.inference.analysis import Analysis
from conicdesign.inference.cautions import warn_of
from conicdesign.inference.experiments import VCOVS, Experiments
from conicdesign.linalg import Array
from conicdesign.problem.error_models import ErrorModel, errors_for
from conicdesign.problem.problem import Problem
from conicdesign.tolerances import NEGLIGIBLE

_DRAWS = 2_000
_AGREEMENT = 0.02
"""How far simulated power may be from the formula's 80% for the formula to stand: over two
Monte Carlo errors."""

_MANY_TERMS = 1_000
"""Past this many independent terms, a first stage that is also steady needs no check."""


def power(
    design: Design,
    effect: float | Sequence[float],
    *,
    of: str | None = None,
    errors: ErrorModel | None = None,
    sigma: float | None = None,
    icc: float | None = None,
    clusters: Any = None,
    alpha: float = 0.05,
    whiten: bool = True,
    exposure: Any = None,
    vcov: str = "robust",
) -> float | pd.Series:
    """The chance that the interval of :func:`estimate` at level 1 − ``alpha`` excludes zero.

    It is the normal approximation where a simulation of the analysis bears that out, and else the
    simulation's own result.

    Parameters
    ----------
    effect
        A number, or several, for which the result is a Series.
    of
        The name of that effect, if not the first.
    errors
        A model of the errors. Without one, the power is the worst that the problem's p allows.
    sigma
        The outcome's standard deviation without treatment, after the covariates. By default
        it is 1, or that of the problem's known errors, which are otherwise scaled to it.
    icc, clusters
        In place of the worst case, the share of that variance which is common to a cluster, and
        a label for each outcome unit. ``icc=0`` means independent errors, and needs no labels.
    whiten, exposure, vcov
        As for :func:`estimate`. ``vcov="design"`` gives the normal approximation, unchecked.

    Examples
    --------
    >>> W, households = cd.village_network(friends=6)
    >>> design = cd.complete(cd.Problem(W, other="direct"))
    >>> round(cd.power(design, 0.3, sigma=0.5, icc=0), 1)
    0.8
    """
    effects = [check_number("effect", value) for value in np.ravel(effect).tolist()]
    curve = PowerCurve.of(
        design,
        of=of,
        errors=errors,
        sigma=sigma,
        icc=icc,
        clusters=clusters,
        alpha=alpha,
        whiten=whiten,
        exposure=exposure,
        vcov=vcov,
    )
    chances = curve.at(np.array(effects))
    if np.ndim(effect) == 0:
        return float(chances[0])
    return pd.Series(chances, pd.Index(effects, name="effect"), name="power")


def minimum_detectable_effect(
    design: Design,
    *,
    power: float = 0.8,
    of: str | None = None,
    errors: ErrorModel | None = None,
    sigma: float | None = None,
    icc: float | None = None,
    clusters: Any = None,
    alpha: float = 0.05,
    whiten: bool = True,
    exposure: Any = None,
    vcov: str = "robust",
) -> float:
    """The smallest effect that is detected with chance ``power``. See :func:`power`.

    It is infinite if the interval is unbounded too often for any effect to reach that chance.

    Examples
    --------
    >>> W, households = cd.village_network(friends=6)
    >>> design = cd.complete(cd.Problem(W, other="direct"))
    >>> round(cd.minimum_detectable_effect(design, sigma=0.5, icc=0), 1)
    0.3
    """
    curve = PowerCurve.of(
        design,
        of=of,
        errors=errors,
        sigma=sigma,
        icc=icc,
        clusters=clusters,
        alpha=alpha,
        whiten=whiten,
        exposure=exposure,
        vcov=vcov,
    )
    return curve.detectable(power)


@dataclass(frozen=True, eq=False)
class PowerCurve:
    """Power against the size of one effect, under ``errors`` or the worst case at ``sigma``."""

    analysis: Analysis
    effect: int
    errors: ErrorModel | None
    sigma: float
    alpha: float
    vcov: str

    @classmethod
    def of(
        cls,
        design: Design,
        *,
        of: str | None = None,
        errors: ErrorModel | None = None,
        sigma: float | None = None,
        icc: float | None = None,
        clusters: Any = None,
        alpha: float = 0.05,
        whiten: bool = True,
        exposure: Any = None,
        vcov: str = "robust",
    ) -> "PowerCurve":
        """The curve for the options of :func:`power`."""
        check_choice("vcov", vcov, VCOVS)
        if errors is not None and any(value is not None for value in (sigma, icc, clusters)):
            raise InputError(
                "An error model has its own scale. Give errors, or sigma and icc, not both."
            )
        check_design(design)
        typical, scale = (typical_sd(design.problem, stated) for stated in (None, sigma))
        if icc is not None or clusters is not None:
            errors = clustered_errors(scale, icc, clusters)
        analysis = Analysis.of(design, whiten=whiten, exposure=exposure)
        alpha, effect = check_number("alpha", alpha, 0, 1), analysis.effects.place(of)
        warn_of(analysis)
        return cls(analysis, effect, errors, scale / typical, alpha, vcov)

    @cached_property
    def simulated(self) -> bool:
        """Whether the normal approximation failed its check."""
        if self.vcov == "design" or self.analysis.large or self._plainly_strong:
            return False
        usual = max(0.8, (1 + self.alpha) / 2)
        return abs(self._simulated_power(self._by_formula(usual)) - usual) > _AGREEMENT

    def at(self, effects: Array) -> Array:
        """The power for each size of the effect."""
        if not self.simulated:
            return self._normal_power(effects / self._standard_error)
        return np.array([self._simulated_power(effect) for effect in effects])

    def detectable(self, power: float) -> float:
        """The size at which the power is this."""
        wanted = check_number("power", power, self.alpha, 1)
        if not self.simulated:
            return self._by_formula(wanted)
        lower = self._ends[0]
        sizes = np.sort(-lower[np.isfinite(lower)]).clip(0) * (1 + NEGLIGIBLE)
        at = bisect_left(sizes, wanted, key=self._simulated_power)
        return float(sizes[at]) if at < len(sizes) else math.inf

    @property
    def span(self) -> float:
        """A size up to which the curve is worth drawing."""
        return min(self.detectable(0.97), 3 * self._by_formula(0.97))

    def _simulated_power(self, effect: float) -> float:
        lower, upper = self._ends + effect
        return float(np.mean((lower > 0) | (upper < 0)))

    def _normal_power(self, ratio: Any) -> Any:
        critical = -ndtri(self.alpha / 2)
        return ndtr(ratio - critical) + ndtr(-ratio - critical)

    def _by_formula(self, wanted: float) -> float:
        from scipy.optimize import brentq

        return self._standard_error * brentq(lambda r: self._normal_power(r) - wanted, 0, 50)

    @cached_property
    def _standard_error(self) -> float:
        analysis = self.analysis
        if self.errors is None:
            return self.sigma * math.sqrt(analysis.worst_case_variance(self.effect))
        model, h = errors_for(analysis.problem, self.errors), analysis.unmixing[self.effect]
        roots = map(analysis.residualize, model.roots(100) if analysis.large else model.roots())
        variance = sum(
            (h @ analysis.instruments.scores(root).covariance() @ h).sum() for root in roots
        )
        if variance <= 0:
            raise InputError("The covariates absorb these errors, so any effect would be detected.")
        return math.sqrt(variance)

    @property
    def _plainly_strong(self) -> bool:
        analysis = self.analysis
        if analysis.instruments.spectrum.dimension < _MANY_TERMS:
            return False
        trials = Experiments.of(analysis, analysis.trials.g, analysis.trials.z)
        return bool(np.median(trials.sources[:, self.effect]) > _MANY_TERMS / 4)

    @cached_property
    def _ends(self) -> Array:
        """The simulated intervals' ends where the effect is zero. An effect only shifts them.

        Each also stands mirrored, so that the sign of an effect makes no difference.
        """
        analysis, rng, ends = self.analysis, np.random.default_rng([0, Stream.INTERNAL]), []
        sample = (
            self._worst_errors()
            if self.errors is None
            else errors_for(analysis.problem, self.errors).sample
        )
        for span in analysis.design._batches(_DRAWS):
            runs = Experiments.of(analysis, analysis.design._draws(2, span, Stream.INTERNAL).T)
            fits = runs.fit(sample(rng, span.stop - span.start), self.vcov)
            below, above = fits.intervals.reach(1 - self.alpha)
            found = np.array([fits.coefficients - below, fits.coefficients + above])[
                ..., self.effect
            ]
            ends.append(np.where(runs.regular, found, [[-np.inf], [np.inf]]))
        return np.hstack([*ends, *(-each[::-1] for each in ends)])

    def _worst_errors(self) -> Callable[[np.random.Generator, int], Array]:
        """Draws errors whose second moments are the worst that p allows, at a fixed length."""
        root = self.sigma * self.analysis.worst_errors(self.effect)
        return lambda rng, draws: root @ rng.choice([-1, 1], (root.shape[1], draws))


def typical_sd(problem: Problem, sigma: float | None) -> float:
    """``sigma`` if it is stated, or else that of the known errors, or 1."""
    if sigma is not None:
        return check_number("sigma", sigma, 0)
    return math.sqrt(problem._errors.covariance.diagonal().mean()) if problem._errors else 1.0


def clustered_errors(sd: float, icc: float | None, clusters: Any) -> ErrorModel:
    """Normal errors, of whose variance the share ``icc`` is common to a cluster."""
    if icc is None or (clusters is None and icc != 0):
        raise InputError(
            "icc= and clusters= (--icc and --clusters) go together: the correlation, and the "
            "groups that share it."
        )
    if check_number("icc", icc, 0, 1, closed=True) == 0:
        return ErrorModel.homoskedastic(sd)
    own, shared = sd * math.sqrt(max(1 - icc, NEGLIGIBLE)), sd * math.sqrt(icc)
    return ErrorModel.cluster_correlated(own, clusters, cluster_sd=shared)
