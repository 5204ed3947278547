"""How often the intervals of subgroups, combinations and take-up cover."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import conicdesign as cd
from benchmarks import networks, studies
from benchmarks.harness import table
from conicdesign.inference.analysis import Analysis
from conicdesign.inference.cautions import cautions
from conicdesign.inference.experiments import Experiments
from conicdesign.inference.subgroups import regression_of

DRAWS = 2_000
OUTCOMES = ("normal", "clustered", "binary", "unequal by cluster")


def run(data: Path | None) -> None:
    found = pd.DataFrame(_cells(), columns=["analysis", "warned", "theorem", "robust"])
    quiet = found[~found.warned].groupby("analysis")
    table(
        ["analysis", "cells", "warned", "least, Theorem 2", "least, robust", "median, robust"],
        (
            [
                name,
                len(cells),
                f"{cells.warned.mean():.0%}",
                *(f"{quiet.get_group(name)[column].agg(how):.3f}" for column, how in _FIGURES),
            ]
            for name, cells in found.groupby("analysis", sort=False)
        ),
    )


_FIGURES = (("theorem", "min"), ("robust", "min"), ("robust", "median"))


def _cells() -> Iterator[tuple[Any, ...]]:
    for network, q, kind in (
        (networks.villages(32, 20, 5), 0.5, "Gaussian, p=2"),
        (networks.villages(32, 20, 5), 0.15, "Gaussian, p=2"),
        (networks.villages(12, 20, 5), 0.3, "counts fixed"),
        (networks.villages(20, 20, 3), 0.3, "Bernoulli"),
    ):
        assert network.units is not None
        clusters = network.units.cluster
        problem = cd.Problem(
            network.exposure, other="direct", constraints=[cd.Budget(q)], blocks=clusters
        )
        yield from _of_one(studies.KINDS[kind](problem, clusters), clusters)


def _of_one(design: cd.Design, clusters: pd.Series) -> Iterator[tuple[Any, ...]]:
    """A third are in one subgroup. Take-up follows the errors, and the neighbours' offers."""
    rng, size, codes = np.random.default_rng(0), len(clusters), clusters.to_numpy()
    whole, g = Analysis.of(design), design.sample(DRAWS, seed=0).T.astype(float)
    by = regression_of(design, None, pd.Series(rng.random(size) < 1 / 3, clusters.index))
    keen = rng.normal(size=(size, 1))
    took = g * (keen + whole.exposures(g)[0] > 0)
    assigned, split = Experiments.of(whole, g), Experiments.of(by, g)
    received = Experiments.of(whole, g, assigned.z, took)
    sets = {
        "subgroups": (split, g, np.eye(4)),
        "their differences": (split, g, [[1, -1, 0, 0], [0, 0, 1, -1]]),
        "spillover plus direct": (assigned, g, [[1, 1]]),
        "take-up": (received, took, np.eye(2)),
    }
    for name, (runs, treated, rows) in sets.items():
        for outcome in OUTCOMES:
            y = _outcome(outcome, *whole.exposures(treated), codes, keen, rng)
            yield from ((name, *_coverage(runs, y, np.array(row, float))) for row in rows)
    for y, row in zip(whole.exposures(took), np.eye(2), strict=True):
        yield "its first stage", *_coverage(assigned, y, row)


def _outcome(kind: str, x: Any, own: Any, codes: Any, keen: Any, rng: np.random.Generator) -> Any:
    noise = rng.normal(size=x.shape) + keen / 2
    if kind == "binary":
        return 1.0 * (rng.random(x.shape) < 0.05 + 0.2 * x + 0.1 * own)
    if kind == "unequal by cluster":
        effects = 1 + 2 * rng.normal(size=(2, codes.max() + 1, 1))[:, codes]
        return effects[0] * x + effects[1] * own / 4 + noise
    return x + own + noise + (kind == "clustered") * rng.normal(size=x.shape)[codes]


def _coverage(runs: Experiments, y: Any, weights: Any) -> tuple[bool, float, float]:
    """Of the estimand E[Z'X]⁻¹·E[Z'y], which is taken from the same draws."""
    moments = np.einsum("jnd,nd->j", runs.z, runs.analysis.residualize(y))
    miss = (runs.solve(y)[0] - np.linalg.solve(runs.stages.sum(axis=0), moments)) @ weights
    reaches = (runs.combined(y, vcov, weights).reach(0.95) for vcov in ("design", "robust"))
    shares = [np.mean((miss <= below) & (-miss <= above)) for below, above in reaches]
    return bool(cautions(runs.analysis).interval), *shares
