"""Reasons to distrust an analysis. Each follows from the design alone, with its size and remedy."""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from conicdesign.designs.design import FEW_ASSIGNMENTS
from conicdesign.errors import InputError, listing, warn
from conicdesign.inference.analysis import Analysis
from conicdesign.inference.experiments import Experiments
from conicdesign.inference.subgroups import Regression
from conicdesign.linalg import Array, Sparse
from conicdesign.tolerances import NEGLIGIBLE

FEW_TERMS = 10
"""Below this effective number of independent terms, the normal approximation is not trusted."""

_FEW_SOURCES = 8
"""Nor below this many in the first stage, where treatment is lopsided."""

_FEW_EVENTS = 10
"""Nor where fewer outcomes than this differ from the usual one."""

_OFTEN = 0.2
"""With more unbounded intervals than this, no effect has 80% power."""

_LOPSIDED = 0.125
"""Treatment is lopsided if its probability is further than this from one half."""

_HARMFUL_BIAS = 0.4
"""The bias, in standard errors, at which a 95% interval covers 93%."""

_NOISIER = 2.0
"""The factor on the standard error past which a control that is left out is worth a warning."""

_HARDLY = 50.0
"""An exposure hardly varies if its variance is under the median unit's by this factor."""

_MISLEADING = {"gate": 1.03, "spillover": 2.0}
"""The factor between an estimand and the plain average past which its name misleads."""


class Cautions(NamedTuple):
    """What may be wrong with the ``model``, the ``interval`` and the randomisation ``test``."""

    model: tuple[str, ...]
    interval: tuple[str, ...] = ()
    test: tuple[str, ...] = ()


_known: WeakKeyDictionary[Analysis, Cautions] = WeakKeyDictionary()


def cautions(regression: Regression) -> Cautions:
    """Those of each of its parts. One that is about all is said once."""
    found = {prefix: _of_one(part) for prefix, part in regression.parts.items()}

    def joined(notes: tuple[tuple[str, ...], ...]) -> tuple[str, ...]:
        shared = [note for note in notes[0] if all(note in own for own in notes)]
        each = zip(found, notes, strict=True)
        return (*shared, *(prefix + n for prefix, own in each for n in own if n not in shared))

    return Cautions(*map(joined, zip(*found.values(), strict=True)))


def _of_one(analysis: Analysis) -> Cautions:
    if analysis not in _known:
        checks = (_unsaid_direct_effect, _uncontrolled_mean, _uneven_weights, _hard_averages)
        model = tuple(filter(None, (check(analysis) for check in checks)))
        _known[analysis] = Cautions(model, *_doubts(analysis))
    return _known[analysis]


def warn_of(analysis: Analysis) -> None:
    """Warn of what may be wrong with the model and with the interval."""
    found = cautions(analysis)
    for note in found.model + found.interval:
        warn(note)


def often_unbounded(analysis: Analysis) -> tuple[str, ...]:
    """A doubt for planning: a small variance is no use where the interval has no ends."""
    if (
        analysis.large
        or cautions(analysis).interval
        or analysis.instruments.spectrum.dimension > 100
    ):
        return ()
    g, _, z = (values[..., :100] for values in analysis.trials)
    errors = np.random.default_rng(0).normal(size=z.shape[1:])
    shares = np.isinf(
        Experiments.of(analysis, g, z).fit(errors, "robust").intervals.reach(0.95)[0]
    ).mean(axis=0)
    if shares.max() <= _OFTEN:
        return ()
    return (
        f"The 95% interval of the {analysis.model.names[shares.argmax()]} effect is unbounded in "
        f"about {shares.max():.0%} of draws, which the variance does not show. Judge designs by "
        "their power here. Fewer exposures, or independent draws, may do better.",
    )


def few_events(regression: Regression, y: Array) -> tuple[str, ...]:
    """The one doubt that comes from the outcomes: nearly all of them are the same."""
    return tuple(
        prefix + note
        for prefix, own in zip(regression.parts, regression.split(y), strict=True)
        for note in _few_events(own)
    )


def _few_events(y: Array) -> tuple[str, ...]:
    events = len(y) - np.unique(y, return_counts=True)[1].max()
    if events >= min(_FEW_EVENTS, len(y) / 4):
        return ()
    return (
        f"The normal interval may cover far too rarely, and the robust one too: all but {events} "
        f"of the {len(y):,} outcomes are the same, too few to judge the noise by. A short "
        "interval then does not rule out an effect. Report the counts, or pool outcomes.",
    )


def _doubts(analysis: Analysis) -> tuple[tuple[str, ...], ...]:
    variety, terms = analysis.design._effective_assignments, analysis.instruments.spectrum.dimension
    remedy = "design with a smaller p or with more clusters"
    if variety < FEW_ASSIGNMENTS:
        reason = f"the design has in effect only {variety:.3g} distinct assignments"
    elif terms < FEW_TERMS:
        reason = f"the estimate rests in effect on only {terms:.2g} independent terms"
    elif (sources := _lopsided_sources(analysis)) < _FEW_SOURCES:
        reason = (
            f"a typical draw has in effect only {sources:.2g} independent groups in the smaller "
            "arm, too few to learn how much effects and noise differ there"
        )
        remedy = "treat a share nearer one half, or in more and smaller groups"
        if analysis.formula is not None:
            remedy = "treat a share at which about half of the units are exposed"
    else:
        return ()
    interval = (
        f"The normal interval may cover far too rarely, and the robust one too: {reason}. Use "
        "randomization_test (--test-draws), which holds for an effect that is the "
        f"same for all, or {remedy}."
    )
    test = (
        f"The test may reject a true average of unequal effects too often: {reason}. Report it "
        "as a test of an effect that is the same for all."
    )
    return (interval,), (test,)


def _lopsided_sources(analysis: Analysis) -> float:
    means = analysis.design._moments.means
    random = means[(means > 0) & (means < 1)]
    if analysis.formula is None and np.abs(random - 0.5).mean() <= _LOPSIDED:
        return np.inf
    trials = Experiments.of(analysis, analysis.trials.g, analysis.trials.z)
    return float(np.median(trials.sources * trials.regular[:, None], axis=0).min())


def _unsaid_direct_effect(analysis: Analysis) -> str | None:
    """A direct effect τ that is left out moves the estimates by τ·E[Z'X]⁻¹·E[Z'g]."""
    problem, model = analysis.problem, analysis.model
    if problem._no_direct or "direct" in problem.other:
        return None
    own, *_ = problem._in_arms({"direct": problem._own_treatment._weights[analysis.rows]}).values()
    try:
        wider = (*model.exposures, sparse.csc_array(own))
        replace(model, names=(*model.names, "direct"), exposures=wider).check_identified()
    except InputError:  # No unit has a treatment of its own, or the model holds it already.
        return None
    biases = analysis.unmixing @ analysis.instrument_covariances(own).sum(axis=1)
    if problem._lead == "gate":
        biases[0] -= problem._own_treatment._weights.sum() / len(problem.outcome_units)

    # A large τ adds noise as well as bias, and this is the limit of their ratio.
    noise = np.sqrt(analysis.design._moments.shock_variances.mean() * analysis.plain_variances)
    worst = int(np.argmax(np.abs(biases) / noise))
    if abs(biases[worst]) / noise[worst] <= _HARMFUL_BIAS + 4 * analysis.sampling_error:
        return None
    add, deny = "other='direct' (--direct)", "other={} (--no-direct)"
    if problem.other:
        add = "other={..., 'direct': 'direct'} (--direct)"
        deny = "other={..., 'direct': None} (--no-direct)"
    remedy = f"Model it with {add}, which also works after the draw, or rule it out with {deny}."
    if _confounded(analysis, own):
        remedy = (
            "This design can seldom tell the two apart. Use one that treats units and their "
            f"neighbours differently, as the optimal one does given {add}. After the draw, accept "
            f"the sum of both with {deny}."
        )
    return (
        "The model does not say whether a unit's own treatment has an effect. If it has, the "
        f"{model.names[worst]} estimate is biased by {biases[worst]:+.2g} times that direct "
        f"effect. {remedy}"
    )


def _confounded(analysis: Analysis, own: Sparse) -> bool:
    """Whether, in a tenth of the draws, a unit's own treatment moves only as the exposures do."""
    g = analysis.trials.g[:, :40]
    x, direct = analysis.realize(g)[0].T, analysis.residualize(own @ g).T
    rests = [u - w @ np.linalg.lstsq(w, u)[0] for w, u in zip(x, direct, strict=True)]
    return bool(np.mean(np.sum(np.square(rests), 1) <= NEGLIGIBLE * np.sum(direct**2, 1)) >= 0.1)


def _uncontrolled_mean(analysis: Analysis) -> str | None:
    """Errors in proportion to E[x] add to the variance, and z'E[x] is noise in the first stage."""
    if analysis.problem.expected_exposure:
        return None
    model, covariance = analysis.moments
    for j, (exposure, h) in enumerate(zip(model.exposures, analysis.unmixing, strict=True)):
        means = covariance.shock_means[:, None]
        errors = analysis.residualize(exposure @ means / np.abs(abs(exposure) @ means).mean())
        if errors.std() < 0.01:
            continue
        added = h @ analysis.instruments.scores(errors, roughly=True).covariance()[0] @ h
        if (factor := np.sqrt(1 + added / analysis.plain_variances[j])) > _NOISIER:
            return (
                f"The expected {model.names[j]} exposure differs much between units, and is not "
                "controlled for. If outcomes are one standard deviation higher where it is twice "
                f"its mean, the standard error is {factor:.1f} times as large as it need be. Use "
                "expected_exposure=True (--expected-exposure), which also works after the draw."
            )
    return None


def _uneven_weights(analysis: Analysis) -> str | None:
    """The estimand over the plain average, where effects are in proportion to degree."""
    problem, rows = analysis.problem, analysis.rows
    if analysis.formula is not None or problem.equal_weights:
        return None
    exposures = {"spillover": problem.exposure._weights}
    degree = np.diff(exposures["spillover"].indptr).astype(float)
    if problem._lead == "gate" and "direct" in problem.other:
        exposures["direct"] = problem.other["direct"]._weights
    for name, exposure in exposures.items():
        own, *_ = problem._in_arms({name: exposure[rows]}).values()
        weights: Array = analysis.unmixing[0] @ analysis.instrument_covariances(own)
        fair = exposure.sum(axis=1) if problem._lead == "gate" else degree > 0
        fair = fair * np.isin(np.arange(len(fair)), analysis.population)
        if not (average := fair @ degree) or np.ptp(degree[fair != 0]) == 0:
            continue
        ratio = (weights @ degree[rows] / weights.sum()) / (average / fair.sum())
        if not 1 / _MISLEADING[problem._lead] <= ratio <= _MISLEADING[problem._lead]:
            truth = "global effect" if problem._lead == "gate" else "plain average"
            return (
                f"The {problem._lead} estimate weighs units unevenly. If {name} effects grew in "
                f"proportion to the number of neighbours, it would find {ratio:.0%} of their "
                f"{truth}. Report it as a weighted average, or ask for the plain one with "
                "equal_weights=True (--equal-weights), which also works after the draw."
            )
    return None


def _hard_averages(analysis: Analysis) -> str | None:
    """Equal weights lean on each unit by as much as its exposure fails to vary."""
    if (averages := analysis.model.goal.averages) is None:
        return None
    replies, notes = analysis.exact.replies, []
    for j, name in enumerate(analysis.model.names):
        if not replies.equal(j):
            notes.append(
                f"The {name} estimate is a weighted average after all, since this design varies "
                "some units' exposure too little for a plain one. If it matters, give it a weight "
                "in target= (--target)."
            )
            continue
        difficulty = replies.difficulty(j)
        hard = difficulty > _HARDLY * np.median(difficulty[difficulty > 0])
        if (share := difficulty[hard].sum() / difficulty.sum()) > 1 / 4:
            worst = np.argsort(-difficulty)[: hard.sum()]
            notes.append(
                f"The {name} exposure of {listing(averages.ids[worst])} hardly varies, and with "
                f"equal weights that makes up about {share:.0%} of the variance. Leave those out "
                "of the outcome units, or accept a weighted average."
            )
    return " ".join(notes) or None
