"""Randomisation tests, and intervals by inverting them.

Under the null the errors ε = y − β₀x are fixed, and a new assignment from the design gives a new
score z'ε. Dividing it by its realised standard deviation keeps the test exact for a constant
effect, and makes it valid in large samples for an average of unequal ones.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from conicdesign import parallel
from conicdesign.designs.design import Design
from conicdesign.designs.stream import Stream, check_seed
from conicdesign.errors import InputError, check_choice, check_count, check_number, listing, warn
from conicdesign.exposure.units import ByUnit
from conicdesign.inference.cautions import cautions, few_events
from conicdesign.inference.experiments import Experiments
from conicdesign.inference.instruments import Scores
from conicdesign.inference.inversion import Statistics
from conicdesign.inference.observed import observe_each
from conicdesign.inference.shocks import RelatedPairs
from conicdesign.inference.subgroups import Regression
from conicdesign.inference.tested import RandomizationTest, RandomizationTests
from conicdesign.linalg import Array
from conicdesign.problem.error_models import ErrorModel
from conicdesign.progress import reporting

_LEAST_VARIANCE = 0.1
"""The share of the design's variance at which the realised one, which can be negative, is held."""


@reporting("Testing")
def randomization_test(
    design: Design,
    g: Any,
    y: Any,
    *,
    null: float | Mapping[str, float] = 0.0,
    of: str | None = None,
    statistic: str = "studentized",
    draws: int = 1999,
    seed: int,
    whiten: bool = True,
    covariates: Any = None,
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
    n_jobs: int | None = None,
    progress: bool = False,
) -> Any:
    """Test an effect by drawing again from the design. It needs no normal approximation.

    Parameters
    ----------
    null
        The value of the effect. Other effects are then set to their estimates under that null,
        and the test is approximate. A mapping with a value for every effect tests them all at
        once, exactly.
    of
        The name of the effect to test, if not the first.
    statistic
        ``"studentized"`` ranks the score over its standard deviation, and in a joint test the
        largest of those. ``"estimate"`` ranks |β̂ − β₀| of the one effect, which holds only where
        effects are the same for all.
    draws, seed
        How many assignments to draw, and from which seed. They are independent of the
        experiment's own even if the seed is the same.
    whiten, covariates, missing, target, exposure, other, p, expected_exposure, errors
        As for :func:`estimate`, and so are ``equal_weights``, ``by`` and ``takeup``.
    n_jobs, progress
        As for :func:`solve`.

    Returns
    -------
    A :class:`RandomizationTest`, or for several outcomes :class:`RandomizationTests`, which has
    their adjusted p-values.

    Examples
    --------
    >>> W, households = cd.village_network(friends=6)
    >>> design = cd.complete(cd.Problem(W, other="direct"))
    >>> g = design.draw(seed=1)
    >>> y = 2 * W.apply(g) + households.wealth
    >>> cd.randomization_test(design, g, y, draws=199, seed=1).pvalue
    0.005
    """
    plan = Plan.checked(null, of, statistic, draws, seed)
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
    tests = plan.run(observe_each(design, g, y, takeup, missing, options), n_jobs)
    return tests if len(tests) > 1 else next(iter(tests.values()))


class Plan(NamedTuple):
    """What to test, and on which draws."""

    null: Any
    of: str | None
    studentized: bool
    draws: int
    seed: int

    @classmethod
    def checked(cls, null: Any, of: str | None, statistic: str, draws: int, seed: int) -> Self:
        """From the arguments of :func:`randomization_test`."""
        check_choice("statistic", statistic, ("studentized", "estimate"))
        return cls(null, of, statistic != "estimate", check_count("draws", draws), check_seed(seed))

    def run(
        self, observed: Mapping[Any, tuple[Experiments, Array]], n_jobs: int | None
    ) -> RandomizationTests:
        """Test each outcome, given its experiment and values, and warn of any doubt."""
        tests = {
            name: replace(
                _test(*each, self, n_jobs), _outcome=name if len(observed) > 1 or name else "y"
            )
            for name, each in observed.items()
        }
        for note in dict.fromkeys(note for test in tests.values() for note in test.notes):
            warn(note)
        return RandomizationTests(tests)


def _test(observed: Experiments, y: Array, plan: Plan, n_jobs: int | None) -> RandomizationTest:
    analysis, studentized = observed.analysis, plan.studentized
    names, tested = analysis.effects.names, analysis.effects.place(plan.of)
    stated = _stated_effects(plan.null, names, tested)
    estimate, under_null = _errors_under_null(observed, y, tested, stated)
    scores = analysis.instruments.scores(under_null)

    # Effects that are estimated must not move the score, and take-up decides how they would.
    fitted = observed.received is not None and len(stated) < len(names)
    unmixing = np.linalg.inv(observed.stages[0]) if fitted else analysis.unmixing
    studentize = _Studentizer.of(analysis.shocks.pairs, scores, unmixing[list(stated)])

    weights = scores.weights
    if _by_score(observed):
        weights = weights[tested] / (observed.z[tested, :, 0] @ under_null[:, 1])
    batches = parallel.run(
        partial(_redraw, analysis, tested, weights, studentize, plan.seed),
        list(analysis.design._batches(plan.draws)),
        n_jobs,
        "Drawing again",
    )
    lines, *parts = map(np.concatenate, zip(*batches, strict=True))
    statistics = Statistics(*parts), studentize(observed.centred)
    if not studentized:
        statistics = Statistics.unscaled(lines), Statistics.unscaled(np.array([[0.0, 1.0]]))

    found, hypothesis = cautions(analysis), _hypothesis(names, tested, stated, studentized)
    notes = found.model + found.test + few_events(analysis, y)
    return RandomizationTest(
        estimate,
        stated[tested],
        hypothesis,
        notes,
        names[tested],
        lines,
        *statistics,
        studentized,
        len(stated) > 1,
    )


def _by_score(observed: Experiments) -> bool:
    """Whether a new draw's first stage takes too long, or rests on take-up that nobody saw."""
    return observed.analysis.large or observed.received is not None


def _errors_under_null(
    observed: Experiments, y: Array, tested: int, stated: dict[int, float]
) -> tuple[float, Array]:
    """β̂, and the columns r and d with ε = r + (β̂ − β₀)·d.

    The other effects are as stated, or else as estimated under β₀.
    """
    (coefficients,), residuals = observed.solve(y[:, None])
    others = [j for j in range(len(coefficients)) if j != tested]
    x, stage, residuals = observed.x[..., 0], observed.stages[0], residuals[:, 0]
    estimate, direction = float(coefficients[tested]), x[tested]
    if len(stated) > 1:
        residuals = residuals + (coefficients[others] - [stated[j] for j in others]) @ x[others]
    else:
        shares = np.linalg.lstsq(stage[np.ix_(others, others)], stage[others, tested])[0]
        direction = direction - shares @ x[others]
    if _by_score(observed):  # The estimate is where the score vanishes, given the others.
        z = observed.z[tested, :, 0]
        shift = float(z @ residuals / (z @ direction))
        estimate, residuals = estimate + shift, residuals - shift * direction
    return estimate, np.column_stack([residuals, direction])


@dataclass(frozen=True, eq=False)
class _Studentizer:
    """Each effect's score b'g̃ with its realised variance, for b = ``weights``·(1, δ)."""

    weights: Array
    pairs: RelatedPairs
    over_design: Array
    unrelated: Array
    """The part of that variance which no draw replaces."""

    @classmethod
    def of(cls, pairs: RelatedPairs, scores: Scores, unmixing: Array) -> "_Studentizer":
        weights, left, right = (np.tensordot(unmixing, s, 1) for s in scores)
        whole = np.array([_quadratic(*a.T, *b.T) for a, b in zip(left, right, strict=True)])
        near = np.array([_quadratic(*b.T, *(pairs.sigma @ b).T) for b in weights])
        return cls(weights, pairs, whole, whole - near)

    def __call__(self, centred: Array) -> Statistics:
        realised = []
        for b, rest in zip(self.weights, self.unrelated, strict=True):
            terms = b.T[:, :, None] * centred
            realised.append(rest + _quadratic(*terms, *(self.pairs.weights @ t for t in terms)).T)
        variances = np.broadcast_arrays(np.stack(realised, 1), _LEAST_VARIANCE * self.over_design)
        return Statistics(np.einsum("jke,kd->dje", self.weights, centred), np.stack(variances, 2))


def _quadratic(a: Array, b: Array, c: Array, d: Array) -> Array:
    """The coefficients of (a + δ·b)'(c + δ·d) in δ, for each column."""
    return np.array([(a * c).sum(axis=0), (a * d + b * c).sum(axis=0), (b * d).sum(axis=0)])


def _redraw(
    analysis: Regression,
    tested: int,
    weights: Array,
    studentize: _Studentizer,
    seed: int,
    span: slice,
) -> tuple[Array, Array, Array]:
    """Each draw's line of estimates, and its statistics.

    With the ``weights`` of one score alone, the line is that score over the observed first stage.
    """
    g = analysis.design._draws(seed, span, Stream.TEST).T
    if weights.ndim == 2:
        centred = analysis.shocks.centred(g)
        return centred.T @ weights, *studentize(centred)
    again = Experiments.of(analysis, g)
    lines = np.linalg.solve(again.stages, np.einsum("jke,kd->dje", weights, again.centred))
    return np.where(again.regular[:, None], lines[:, tested], [math.inf, 0.0]), *studentize(
        again.centred
    )


def _stated_effects(null: Any, names: tuple[str, ...], tested: int) -> dict[int, float]:
    """The null's value for each effect that it names, by position, with the tested one first."""
    if not hasattr(null, "keys"):
        return {tested: check_number("null", null)}
    if set(null.keys()) != set(names):
        raise InputError(
            f"null must be a number, or give a value for each of {listing(names)}. To test one "
            "effect, name it with of=."
        )
    order = sorted(range(len(names)), key=lambda j: j != tested)
    return {j: check_number(f"null[{names[j]!r}]", null[names[j]]) for j in order}


def _hypothesis(
    names: tuple[str, ...], tested: int, stated: dict[int, float], studentized: bool
) -> str:
    claims = " and ".join(f"the {names[j]} effect is {value:g}" for j, value in stated.items())
    text = f"The null is that {claims} for every unit."
    if others := [name for j, name in enumerate(names) if j not in stated]:
        text += (
            f" The other effects ({', '.join(others)}) are taken to be constant, at their "
            "estimates under that null, so the test is approximate."
        )
    else:
        text += " The test is exact."
    if studentized:
        return f"{text} In large samples it also holds for averages of unequal effects."
    if len(stated) > 1:
        text += f" It ranks the {names[tested]} estimate alone, and is blind to the others."
    return text
