"""A grid of experiments like those that are really run: networks, designs and outcomes."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

import conicdesign as cd
from benchmarks import networks

SHARES = (0.1, 0.3, 0.5)
FIXED_ERRORS = ("normal", "heavy tails", "clustered", "growing with degree")
"""The outcomes whose errors the assignment does not affect, as Theorem 2 assumes."""


class Setting(NamedTuple):
    """A problem, the clusters of its outcome units, and the kinds of design to try in turn."""

    name: str
    problem: cd.Problem
    clusters: pd.Series
    kinds: tuple[str, ...]
    per_share: int = 2
    slow: bool = False
    """Whether each draw is whitened by a polynomial, so that only the hardest share is run."""


class Study(NamedTuple):
    """One design, with the options of its analysis."""

    setting: Setting
    kind: str
    q: float
    design: cd.Design
    options: dict[str, Any]


def _optimal(problem: cd.Problem, method: str = "gaussian", **changes: Any) -> cd.Design:
    return cd.implement(cd.solve(problem.replace(**changes), solver="dual"), method=method)


def _with_attrition(problem: cd.Problem, clusters: pd.Series) -> cd.Design:
    """The design for everybody, analysed on the four fifths that are found again."""
    weights = problem.exposure.to_frame()
    found = problem.replace(W=weights.sample(frac=0.8, random_state=0), other={}, covariates=None)
    return replace(_optimal(problem), problem=found, certificate=None)


def _with_eligibility(problem: cd.Problem, clusters: pd.Series) -> cd.Design:
    q = np.random.default_rng(0).choice([0, problem.q, 1], len(clusters), p=[0.2, 0.77, 0.03])
    constraints = [cd.Budget(pd.Series(q, clusters.index)), cd.FixedCount(clusters)]
    return _optimal(problem, "mixture", constraints=constraints)


def _with_money(problem: cd.Problem, clusters: pd.Series) -> cd.Design:
    costs = pd.Series(1 + np.arange(len(clusters)) % 5, clusters.index)
    money = cd.Spending(costs, 0.9 * problem.q * costs.sum(), every_draw=True)
    return _optimal(problem, "mixture", constraints=[money])


def _arms(problem: cd.Problem, *constraints: cd.Constraint) -> dict[str, Any]:
    return {"arms": {"c": 0.7 - problem.q, "a": problem.q, "b": 0.3}, "constraints": constraints}


KINDS: dict[str, Callable[[cd.Problem, pd.Series], cd.Design]] = {
    "Gaussian, p=2": lambda problem, _: _optimal(problem),
    "Bernoulli": lambda problem, _: cd.bernoulli(problem),
    "Gaussian, p=1": lambda problem, _: _optimal(problem, p=1),
    "stratified": cd.stratified,
    "counts fixed": lambda problem, clusters: _optimal(
        problem, "mixture", constraints=[*problem.constraints, cd.FixedCount(clusters)]
    ),
    "cluster": lambda problem, clusters: cd.cluster(problem.replace(other={}), clusters),
    "complete": lambda problem, _: cd.complete(problem),
    "mixture": lambda problem, _: _optimal(problem, "mixture"),
    "exact": lambda problem, clusters: _optimal(problem, "exact", blocks=clusters),
    "leave-out": lambda problem, _: cd.leave_out(problem),
    "a list of 500": lambda problem, _: cd.from_assignments(
        problem, pd.DataFrame(cd.complete(problem).sample(500, seed=0))
    ),
    "a fifth missing": _with_attrition,
    "any treated": lambda problem, _: cd.bernoulli(problem),
    "total ranked": lambda problem, _: _optimal(
        problem, constraints=[*problem.constraints, cd.FixedCount()]
    ),
    "strata ranked": lambda problem, clusters: _optimal(
        problem, constraints=[*problem.constraints, cd.FixedCount(clusters % 52)]
    ),
    "some never treated": _with_eligibility,
    "money": _with_money,
    "three arms": lambda problem, _: _optimal(problem, **_arms(problem)),
    "three arms, counts fixed": lambda problem, clusters: _optimal(
        problem, "mixture", **_arms(problem, cd.FixedCount(clusters))
    ),
    "saturation": lambda problem, clusters: cd.saturation(
        problem, clusters, problem.q * np.array([0.4, 1, 1.6]), fixed_count=True
    ),
    "two effects": lambda problem, _: _optimal(problem, target={"spillover": 1, "direct": 1}),
    "a range of p": lambda problem, _: _optimal(problem, p=(1, 2)),
    "wrong errors by unit": lambda problem, clusters: _optimal(
        problem, errors=pd.Series(1 + np.arange(len(clusters)) % 4, clusters.index)
    ),
    "wrong errors by cluster": lambda problem, clusters: _optimal(
        problem, errors=cd.ErrorModel.cluster_correlated(1, clusters)
    ),
    "equal weights": lambda problem, _: _optimal(problem, equal_weights=True),
}
_USUAL = tuple(KINDS)[:7]
_NO_MIXTURE = tuple(kind for kind in _USUAL if kind != "counts fixed")
_UNCLUSTERED = ("Gaussian, p=2", "Bernoulli", "Gaussian, p=1", "complete")


def settings(data: Path | None) -> Iterator[Setting]:
    """From 30 to 4,000 outcome units. Where there are hubs, the model is as the warnings advise."""
    for count, size, friends, kinds in (
        (3, 10, 3, ("Bernoulli", "exact", "complete", "Gaussian, p=2")),
        (8, 12, 3, _USUAL),
        (20, 12, 6, ("mixture", "exact", "a list of 500", "a fifth missing", "any treated")),
        (32, 20, 3, _USUAL),
        (200, 20, 3, ("Gaussian, p=2", "cluster", "stratified")),
    ):
        _, exposure, units = networks.villages(count, size, friends)
        assert units is not None
        problem = cd.Problem(exposure, other="direct", blocks=units.cluster)
        yield Setting(
            "villages", problem, units.cluster, kinds, {20: 3, 32: 3, 200: 1}.get(count, 2)
        )
    _, exposure, units = networks.villages(25, 20, 5)
    assert units is not None
    problem = cd.Problem(exposure, other="direct", blocks=units.cluster)
    yield Setting(
        "villages, with eligibility, money or arms", problem, units.cluster, tuple(KINDS)[-10:-5], 5
    )
    yield Setting("villages, with other goals", problem, units.cluster, tuple(KINDS)[-5:], 5)
    for count, size in ((10, 30), (100, 5)):
        groups = pd.Series(np.repeat(range(count), size))
        problem = cd.Problem(cd.Exposure.from_groups(groups, leave_out=True), other={})
        kinds = ("Gaussian, p=2", "Bernoulli", "leave-out", "cluster")
        yield Setting("leave-out groups", problem, groups, kinds)
    for size in (300, 1_000):
        points = np.random.default_rng(0).random((size, 2))
        nearest = KDTree(points).query(points, 6)[1][:, 1:].ravel()
        weights = sparse.csr_array((np.full(5 * size, 0.2), (np.arange(size).repeat(5), nearest)))
        across = int((size / 10) ** 0.5)
        squares = pd.Series((points * across).astype(int) @ [across, 1])
        yield Setting("five nearest places", cd.Problem(weights, other={}), squares, _NO_MIXTURE)
    for name, size in (("hubs, counts", 400), ("hubs, shares", 1_000), ("connected", 2_600)):
        weights = networks.heavy_tailed(size).exposure.matrix
        counts = name == "hubs, counts"
        problem = cd.Problem(
            weights.sign() if counts else weights, other={}, expected_exposure=counts
        )
        groups = pd.Series(np.arange(size) % (size // 10))
        if size > 2_500:
            kinds = ("Bernoulli", "Gaussian, p=2", "total ranked", "strata ranked")
            yield Setting(name, problem, groups, kinds, len(kinds), slow=True)
        else:
            yield Setting(name, problem, groups, _UNCLUSTERED)
    problem = cd.Problem(networks.bipartite(1_500, 250).exposure)
    yield Setting("bipartite", problem, pd.Series(np.arange(1_500) // 10), _UNCLUSTERED)
    for (name, exposure, _), other in (
        (networks.farmers(data), {}),
        (networks.schools(data), "direct"),
    ):
        ids = exposure.outcome_units
        groups = pd.Series(np.arange(len(ids)) // (25 if len(ids) > 100 else 5), ids)
        yield Setting(name, cd.Problem(exposure, other=other), groups, _UNCLUSTERED)


def studies(setting: Setting) -> Iterator[Study]:
    """A few designs at each share, taking the setting's kinds in turn."""
    kinds = cycle(setting.kinds)
    for q in SHARES[: 1 if setting.slow else None]:
        problem = setting.problem.replace(constraints=[cd.Budget(q)])
        for _, kind in zip(range(setting.per_share), kinds, strict=False):
            options = {"exposure": cd.AnyTreated(problem.exposure)} if kind == "any treated" else {}
            yield Study(setting, kind, q, KINDS[kind](problem, setting.clusters), options)


def outcomes(study: Study) -> dict[str, cd.OutcomeModel]:
    """Each has a direct effect as well where the study's model does."""
    problem, rng = study.design.problem, np.random.default_rng(0)
    ids, totals = problem.outcome_units, problem.exposure.matrix.sum(axis=1)
    clusters = pd.Series(pd.factorize(study.setting.clusters[ids])[0], ids)

    def effects(spillover: Any, direct: Any, scale: float = totals.max()) -> dict[str, Any]:
        each = {"spillover": spillover / scale} | dict.fromkeys(problem.other, direct)
        return {f"{name}:a": value for name, value in each.items()} if problem.arms else each

    def varying(groups: pd.Series) -> cd.OutcomeModel:
        spillover, direct = (1 + 2 * groups.map(pd.Series(rng.normal(size=len(ids)))) for _ in "sd")
        return cd.OutcomeModel.continuous(effects(spillover, direct / 4, totals.mean()))

    errors = {
        "normal": cd.ErrorModel.homoskedastic(),
        "heavy tails": cd.ErrorModel.from_function(
            lambda rng: pd.Series(rng.lognormal(size=len(ids)), ids)
        ),
        "clustered": cd.ErrorModel.cluster_correlated(1, clusters),
        "growing with degree": cd.ErrorModel.degree_in_mean(1, 0.3),
    }
    models = {name: cd.OutcomeModel.continuous(effects(1, 1), e) for name, e in errors.items()} | {
        "binary": cd.OutcomeModel.binary(0.05, effects(0.2, 0.1)),
        "counts": cd.OutcomeModel.counts(0.3, effects(2, 0.5)),
        "unequal by unit": varying(pd.Series(range(len(ids)), ids)),
        "unequal by cluster": varying(clusters),
    }
    hardest = ("normal", "binary", "unequal by cluster")
    return {name: models[name] for name in (hardest if study.setting.slow else models)}
