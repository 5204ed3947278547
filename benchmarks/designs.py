"""What each way of implementing costs, in variance and in time, at p=2 with an intercept."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import conicdesign as cd
from benchmarks import networks
from benchmarks.harness import certified, table, timed, warm_up


def run(data: Path | None) -> None:
    warm_up()
    table(
        ["network", "design", "variance over the unconstrained bound", "seconds"], _variances(data)
    )
    header = ["mixture", "variance over the relaxed bound", "over the tightened one", "seconds"]
    table(header, _tightened(data))
    table(["network", "study", "rounding", "mixture", "mixture, tightened"], _uneven(data))
    table(["work", "seconds"], _whole_studies(networks.farmers(data)))


def _variances(data: Path | None) -> Iterator[tuple[Any, ...]]:
    for (name, exposure, units), other in (
        (networks.schools(data), "direct"),
        (networks.farmers(data), None),
    ):
        assert units is not None
        problem = cd.Problem(exposure, other=other)
        bound = certified(problem.replace(blocks="exact")).certificate.variance_bound
        yield (
            name,
            "Bernoulli",
            f"{cd.evaluate(cd.bernoulli(problem)).worst_case_variance / bound:.3f}",
            "",
        )
        cases = {
            "Gaussian rounding": ("gaussian", []),
            "mixture": ("mixture", []),
            "total fixed": ("mixture", [cd.FixedCount()]),
            "fixed in every cluster": ("mixture", [cd.FixedCount(units.cluster)]),
        }
        for case, (method, constraints) in cases.items():
            constrained = problem.replace(constraints=constraints)
            seconds, design = timed(
                lambda c=constrained, m=method: cd.implement(certified(c), method=m)
            )
            yield name, case, f"{cd.evaluate(design).worst_case_variance / bound:.3f}", seconds


def _tightened(data: Path | None) -> Iterator[tuple[Any, ...]]:
    schools, farmers = networks.schools(data), networks.farmers(data)
    for name, problem in (
        (schools.name, cd.Problem(schools.exposure, other="direct")),
        (farmers.name, cd.Problem(farmers.exposure)),
        (f"{farmers.name}, no intercept", cd.Problem(farmers.exposure, intercept=False)),
    ):
        design = cd.implement(certified(problem), method="mixture")
        seconds, tight = timed(partial(cd.tighten, design))
        yield name, *(f"{cd.evaluate(d).loss:.4f}" for d in (design, tight)), seconds


def _uneven(data: Path | None) -> Iterator[tuple[str, ...]]:
    """The variance over the bound, with probabilities of 0, 0.2 and 0.5, and with three arms."""
    for name, exposure, _ in (networks.schools(data), networks.farmers(data)):
        k = pd.Series(range(exposure.shape[1]), exposure.intervention_units)
        budget = cd.Budget((0.2 + 0.3 * (k % 2)).where(k % 5 > 0, 0))
        for study, problem in (
            ("probabilities by unit", cd.Problem(exposure, constraints=[budget])),
            ("three equal arms", cd.Problem(exposure, arms=dict.fromkeys("abc", 1 / 3))),
        ):
            relaxation = certified(problem)
            designs = [cd.implement(relaxation, method=m) for m in ("gaussian", "mixture")]
            designs += [] if problem.arms else [cd.tighten(designs[1])]
            losses = [f"{cd.evaluate(design).loss:.3f}" for design in designs]
            yield name, study, *[*losses, ""][:3]


def _whole_studies(network: networks.Network) -> Iterator[tuple[str, float]]:
    exposure = network.exposure
    edges = (
        exposure.to_frame()
        .stack()
        .rename("weight")
        .rename_axis(["i", "k"])
        .reset_index()
        .query("weight > 0")
    )
    y = pd.Series(np.random.default_rng(0).normal(size=exposure.shape[0]), exposure.outcome_units)

    def study() -> cd.Design:
        W = cd.Exposure.from_edges(edges, exposure.outcome_units, exposure.intervention_units)
        design = cd.implement(certified(cd.Problem(W)))
        cd.estimate(design, design.draw(seed=0), y)
        return design

    seconds, design = timed(study)
    yield f"{network.name}, from edges to estimate", seconds
    models = cd.ErrorModel
    errors = [
        models.homoskedastic(),
        models.heteroskedastic(1, 1),
        models.degree_in_mean(1, 1),
        models.cluster_correlated(1, pd.Series(np.arange(len(y)) // 30, y.index)),
        models.network_correlated(1, 1),
        models.from_residuals(y),
    ]
    yield (
        f"{network.name}, 10,000 draws under six error models",
        timed(lambda: cd.simulate(design, errors, draws=10_000, seed=0))[0],
    )
