"""Randomisation tests, and intervals by inverting them.

Under the null the errors ε = y − β₀x are fixed. A new assignment g* from the design gives new
exposures x* and instruments z*, and so the estimate β̂* − β₀ = z*'ε/z*'x*. That is linear in β₀, so
one set of draws tests every β₀, and the interval's ends are exact.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from conicdesign import parallel
from conicdesign.designs.design import Design
from conicdesign.designs.stream import Stream, check_seed
from conicdesign.display import Summarized
from conicdesign.errors import InputError, check_count, check_number, listing
from conicdesign.inference.analysis import Analysis, first_stages
from conicdesign.inference.observed import Observed, read_assignment, read_outcome
from conicdesign.linalg import Array

_TIE = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class RandomizationTest(Summarized):
    """A two-sided test of the first effect, by the size of β̂ − β₀.

    Attributes
    ----------
    estimate
        The observed β̂.
    null
        β₀.
    hypothesis
        What is tested, in words, and whether the test is exact.
    """

    estimate: float
    null: float
    hypothesis: str
    _name: str
    _lines: Array
    """Each draw's β̂* − β₀ is a + b·(β̂ − β₀). The rows are a and b; a is ∞ if there is no β̂*."""

    @property
    def draws(self) -> int:
        """The number of new assignments."""
        return self._lines.shape[1]

    @property
    def pvalue(self) -> float:
        """The share of assignments, the observed one included, at least as far from the null."""
        distance = abs(self.estimate - self.null)
        extreme = np.abs(self.distribution - self.null) >= distance * (1 - _TIE)
        return float(1 + extreme.sum()) / (1 + self.draws)

    @property
    def distribution(self) -> Array:
        """The estimate under the null for each draw. It is infinite where the first stage is 0."""
        intercepts, slopes = self._lines
        return self.null + intercepts + slopes * (self.estimate - self.null)

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """The least and the greatest β₀ that is not rejected, infinite where there is none."""
        alpha = 1 - check_number("level", level, 0, 1)
        needed = math.floor(alpha * (1 + self.draws) + 1e-9)
        intercepts, slopes = self._lines
        below, above = (_reach(sign * intercepts, slopes, needed) for sign in (1, -1))
        ends = {"lower": self.estimate - below, "upper": self.estimate + above}
        return pd.DataFrame(ends, index=pd.Index([self._name], name="exposure"))

    def _facts(self) -> dict[str, str]:
        lower, upper = self.confint().iloc[0]
        unbounded = " (unbounded)" if math.isinf(upper - lower) else ""
        return {
            "estimate": f"{self.estimate:.4g}",
            "p-value": f"{self.pvalue:.3g}, from {self.draws:,} draws",
            "95% interval": f"{lower:.4g} to {upper:.4g}{unbounded}",
        }

    def _notes(self) -> tuple[str, ...]:
        return (self.hypothesis,)


def _reach(intercepts: Array, slopes: Array, needed: int) -> float:
    """The largest d ≥ 0 at which ``needed`` draws have |a + b·d| ≥ d.

    Each does so on (0, u] and on [v, ∞), where u or v may be absent.
    """
    size, slope = np.abs(intercepts), np.where(intercepts < 0, -slopes, slopes)
    with np.errstate(divide="ignore", invalid="ignore"):
        until = np.where(slope < 1 - _TIE, size / (1 - slope), math.inf)
        again = np.where(slope < -1 - _TIE, size / (-1 - slope), math.inf)
    until, again = np.sort(until), np.sort(again[np.isfinite(again)])
    extreme = len(until) - np.searchsorted(until, until) + np.searchsorted(again, until, "right")
    if np.isinf(until).sum() + len(again) >= needed:
        return math.inf
    return float(until[extreme >= needed].max(initial=0.0))


def randomization_test(
    design: Design,
    g: Any,
    y: Any,
    *,
    null: float | Mapping[str, float] = 0.0,
    draws: int = 1999,
    seed: int,
    whiten: bool = True,
    covariates: Any = None,
    missing: str = "error",
    target: str | None = None,
    exposure: Any = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> RandomizationTest:
    """Test a constant effect by drawing again from the design. It needs no normal approximation.

    Parameters
    ----------
    null
        The value of the first effect. Other effects are then set to their estimates under that
        null, and the test is approximate. A mapping with a value for every effect makes it exact.
    draws, seed
        How many assignments to draw, and from which seed. They are independent of the
        experiment's own even if the seed is the same.
    whiten, covariates, missing, target, exposure
        As for :func:`estimate`.
    n_jobs, progress
        As for :func:`solve`.
    """
    assignment, draws, seed = (
        read_assignment(design, g),
        check_count("draws", draws),
        check_seed(seed),
    )
    values, rows = read_outcome(
        design.problem._outcomes.column(y, "The outcome", partial=True), missing
    )
    analysis = Analysis.of(
        design, whiten=whiten, exposure=exposure, target=target, covariates=covariates, rows=rows
    )
    names = analysis.model.names
    first, *stated = _stated_effects(null, names)
    observed = Observed.of(analysis, assignment)
    coefficients, residuals = observed.fit(values)

    # ε = residuals + (β̂ − β₀)·direction, with the other effects as stated or as estimated at β₀.
    x, h, stage = observed.x[0], observed.x[1:], observed.first_stage
    if stated:
        residuals, direction = residuals + (coefficients[1:] - stated) @ h, x
    else:
        direction = x - np.linalg.lstsq(stage[1:, 1:], stage[1:, 0])[0] @ h
    estimate, redraw = float(coefficients[0]), _redraw
    if analysis.instruments.first_stage is None:
        # Whitening each draw would take too long on a large network, so the statistic is the
        # numerator z'ε alone. It vanishes at the estimate given the other effects.
        scale = observed.z[0] @ direction
        shift = observed.z[0] @ residuals / scale
        estimate, residuals = estimate + shift, residuals - shift * direction
        residuals, direction, redraw = residuals / scale, direction / scale, _redraw_numerator
    weights = analysis.instruments.adjoint(np.column_stack([residuals, direction]))
    batches = parallel.run(
        partial(redraw, analysis, weights, seed),
        list(design._batches(draws)),
        n_jobs=n_jobs,
        progress="Drawing again" if progress else None,
    )
    lines = np.hstack(list(batches))
    return RandomizationTest(estimate, first, _hypothesis(names, first, stated), names[0], lines)


def _redraw(analysis: Analysis, weights: Array, seed: int, span: slice) -> Array:
    x, centred = analysis.realize(analysis.design._draws(seed, span, Stream.TEST).T)
    stages, regular = first_stages(analysis.instruments.apply(centred), x)
    lines = np.linalg.solve(stages, np.einsum("jke,kd->dje", weights, centred))[:, 0].T
    return np.where(regular, lines, [[math.inf], [0.0]])


def _redraw_numerator(analysis: Analysis, weights: Array, seed: int, span: slice) -> Array:
    return weights[0].T @ analysis.realize(analysis.design._draws(seed, span, Stream.TEST).T)[1]


def _stated_effects(null: Any, names: tuple[str, ...]) -> list[float]:
    if not hasattr(null, "keys"):
        return [check_number("null", null)]
    if set(null.keys()) != set(names):
        raise InputError(f"null must be a number, or give a value for each of {listing(names)}.")
    return [check_number(f"null[{name!r}]", null[name]) for name in names]


def _hypothesis(names: tuple[str, ...], first: float, stated: list[float]) -> str:
    claims = [
        f"the {name} effect is {value:g}"
        for name, value in zip(names, [first, *stated], strict=False)
    ]
    text = f"The null is that {' and '.join(claims)} for every unit."
    if len(claims) == len(names):
        return f"{text} The test is exact."
    return (
        f"{text} The other effects ({', '.join(names[1:])}) are taken to be constant, at their "
        "estimates under that null, so the test is approximate."
    )
