"""How often the normal 95% interval covers, under each kind of design."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import conicdesign as cd
from benchmarks import networks
from benchmarks.harness import table


def run(data: Path | None) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cd.ConicDesignWarning)
        table(["network", "design", "least coverage", "greatest", "warned"], _rows())


def _rows() -> Iterator[tuple[Any, ...]]:
    for name, designs in _designs():
        for kind, design in designs.items():
            size = len(design.problem.outcome_units)
            errors = [
                cd.ErrorModel.homoskedastic(),
                cd.ErrorModel.heteroskedastic(1, 1),
                cd.ErrorModel.degree_in_mean(1, 1),
                cd.ErrorModel.cluster_correlated(1, pd.Series(np.arange(size) // 10)),
                cd.ErrorModel.network_correlated(1, 1),
            ]
            coverage = cd.simulate(design, errors, draws=10_000, seed=0).coverage
            warned = "yes" if cd.evaluate(design).warnings else "no"
            yield name, kind, f"{coverage.min():.3f}", f"{coverage.max():.3f}", warned


def _designs() -> Iterator[tuple[str, dict[str, cd.Design]]]:
    for count in (40, 4):
        name, exposure, units = networks.villages(count, 12)
        assert units is not None
        problem = cd.Problem(exposure, blocks=units.cluster)

        def optimal(method: str, problem: cd.Problem = problem, **changes: Any) -> cd.Design:
            return cd.implement(cd.solve(problem.replace(**changes)), method=method)

        accepted = pd.DataFrame(cd.complete(problem).sample(500, seed=0))
        yield (
            name,
            {
                "Bernoulli": cd.bernoulli(problem),
                "complete": cd.complete(problem),
                "stratified": cd.stratified(problem, units.cluster),
                "cluster": cd.cluster(problem, units.cluster),
                "a list of 500": cd.from_assignments(problem, accepted),
                "Gaussian, p=1": optimal("gaussian", p=1),
                "Gaussian, p=2": optimal("gaussian"),
                "Gaussian, p=2, q=0.2": optimal("gaussian", constraints=[cd.Budget(0.2)]),
                "Gaussian, p=∞": optimal("gaussian", p=math.inf),
                "mixture": optimal("mixture"),
                "total fixed": optimal("mixture", constraints=[cd.FixedCount()]),
                "exact": optimal("exact"),
            },
        )
    groups = cd.Exposure.from_groups(np.arange(500) // 5, leave_out=True)
    yield (
        "100 groups of 5",
        {f"leave-out, p={p}": cd.leave_out(cd.Problem(groups, p=p)) for p in (1, 2)},
    )
    circle = sum(np.roll(np.eye(500), shift, axis=1) for shift in range(-2, 3)) / 5
    yield "a circle of 500", {"shifted blocks": cd.shifted_blocks(cd.Problem(circle, p=1), 5)}
