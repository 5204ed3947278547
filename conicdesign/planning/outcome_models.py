"""Models of outcomes that depend on the assignment, for simulation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from conicdesign.errors import InputError, check_number, listing
from conicdesign.inference.analysis import Analysis
from conicdesign.linalg import Array, Sparse
from conicdesign.problem.error_models import ErrorModel, errors_for, per_unit
from conicdesign.problem.problem import Problem
from conicdesign.tolerances import TIE

Noise = Callable[[np.random.Generator, Array], Array]
"""Draws outcomes with the given means, a column for each experiment."""


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """Outcomes with the mean baselineᵢ + Σⱼ effectⱼᵢ·xⱼᵢ, to pass to :func:`simulate`.

    ``effects`` is the spillover effect, or a mapping from the names of exposures to their effects.
    It may have a ``"direct"`` one that the problem leaves out, to show the bias. Each effect, and
    ``baseline``, is a number or a Series by outcome unit.
    """

    name: str
    _baseline: Any
    _effects: Mapping[str, Any]
    _noise: Callable[[Problem], Noise]

    def __repr__(self) -> str:
        return f"OutcomeModel({self.name})"

    @classmethod
    def continuous(cls, effects: Any, errors: ErrorModel | None = None) -> Self:
        """The effects plus ``errors``, by default independent ones of variance 1."""

        def noise(problem: Problem) -> Noise:
            bound = errors_for(problem, ErrorModel.homoskedastic() if errors is None else errors)
            return lambda rng, mean: mean + bound.sample(rng, mean.shape[1])

        return cls("continuous", 0.0, _by_name(effects), noise)

    @classmethod
    def binary(cls, baseline: Any, effects: Any) -> Self:
        """1 with that mean as its probability, and else 0."""

        def noise(rng: np.random.Generator, mean: Array) -> Array:
            return 1.0 * (rng.random(mean.shape) < _within(mean, 1, "probability"))

        return cls("binary", baseline, _by_name(effects), lambda _: noise)

    @classmethod
    def counts(cls, baseline: Any, effects: Any) -> Self:
        """Poisson with that mean."""

        def noise(rng: np.random.Generator, mean: Array) -> Array:
            return 1.0 * rng.poisson(_within(mean, np.inf, "mean count"))

        return cls("counts", baseline, _by_name(effects), lambda _: noise)


class Outcomes:
    """A model's outcomes in the experiments of one analysis."""

    def __init__(self, model: OutcomeModel, analysis: Analysis) -> None:
        problem = analysis.problem
        self._analysis, self._noise = analysis, model._noise(problem)
        self._baseline = _each_unit(problem, model._baseline, "The baseline")
        known = {"spillover": problem.exposure, **problem.other}
        if problem._own_treatment._weights.nnz:
            known.setdefault("direct", problem._own_treatment)
        exposures = problem._in_arms({name: exposure._weights for name, exposure in known.items()})
        if unknown := [name for name in model._effects if name not in exposures]:
            raise InputError(
                f"The outcome model has an effect of {listing(unknown)}, but the exposures are "
                f"{listing(exposures)}."
            )
        self._exposures: dict[str, Sparse] = {name: exposures[name] for name in model._effects}
        self._effects = {
            name: _each_unit(problem, value, f"The {name} effect")
            for name, value in model._effects.items()
        }

    def sample(self, rng: np.random.Generator, g: Array) -> Array:
        """A column of outcomes for each column of ``g``."""
        mean = np.repeat(self._baseline[:, None], g.shape[1], axis=1)
        for name, effect in self._effects.items():
            nonlinear = name == "spillover" and self._analysis.formula is not None
            x = self._analysis.exposures(g)[0] if nonlinear else self._exposures[name] @ g
            mean += effect[:, None] * x
        return self._noise(rng, mean)

    @cached_property
    def truth(self) -> Array:
        """What each interval should cover: the true global effect, or the effect's own average.

        That average has the estimator's weights. Other effects that leak into it count as bias.
        """
        analysis, truths = self._analysis, []
        for j, name in enumerate(analysis.model.names):
            effect = self._effects.get(name, np.zeros(1))
            if analysis.problem._lead == "gate" and name.partition(":")[0] == "gate":
                own = {
                    n: e for n, e in self._effects.items() if n.endswith(name.removeprefix("gate"))
                }
                totals = [self._exposures[n].sum(axis=1) @ e for n, e in own.items()]
                truths.append(sum(totals) / len(self._baseline))
            elif np.ptp(effect) == 0:
                truths.append(effect[0])
            elif (averages := analysis.model.goal.averages) and analysis.exact.replies.equal(j):
                truths.append(averages.moments[j, j] @ effect)
            else:
                weights = analysis.unmixing[j] @ analysis.effect_covariances(j)
                truths.append(weights @ effect / weights.sum())
        return np.array(truths)


def _by_name(effects: Any) -> dict[str, Any]:
    return dict(effects) if isinstance(effects, Mapping) else {"spillover": effects}


def _each_unit(problem: Problem, value: Any, what: str) -> Array:
    if np.ndim(value) == 0 and not isinstance(value, Mapping):
        return np.full(len(problem.outcome_units), check_number(what, value))
    return per_unit(problem, value, what)


def _within(mean: Array, most: float, what: str) -> Array:
    if mean.min() < -TIE or mean.max() > most + TIE:
        raise InputError(
            f"The outcome model gives a {what} from {mean.min():.3g} to {mean.max():.3g}, outside "
            f"0 to {most:g}. Change its baseline, or make its effects smaller."
        )
    return mean.clip(0, most)
