"""The global effect, beside the designs and estimators that users would otherwise pick.

The two outcome models are those of Chen et al. (NeurIPS 2023). With d the degree over its mean,
x the share of neighbours treated and e a normal error, the true global effect is 2 in both.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

import conicdesign as cd
from benchmarks import networks
from benchmarks.harness import table
from conicdesign.inference.analysis import Analysis
from conicdesign.inference.experiments import Experiments

DRAWS = 1_000
NOISE = 0.1
RESOLUTIONS = (1, 2, 5, 10)

MODELS: dict[str, Callable[..., np.ndarray]] = {
    "additive": lambda g, x, d, e: 1 + g + x + d / 2 + e,
    "multiplicative": lambda g, x, d, e: (1 + e) * d * (1 + g + x),
}


def run(data: Path | None) -> None:
    header = [f"{model}: {figure}" for model in MODELS for figure in ("bias", "MSE")]
    for name, exposure, _ in (
        networks.part_of(networks.lastfm(data), 1_500),
        networks.karnataka(data),
        networks.dormitories(),
    ):
        print(f"{name}\n")
        table(["design and estimator", *header], _rows(exposure))


def _rows(exposure: cd.Exposure) -> Iterator[tuple[Any, ...]]:
    problem = cd.Problem(exposure, other="direct", target="gate")
    ids, graph = problem.outcome_units, nx.from_scipy_sparse_array(exposure.matrix.sign())
    controlled, equal = problem.replace(control_degree=True), problem.replace(equal_weights=True)
    louvain = {
        resolution: [
            ids[[*c]] for c in nx.community.louvain_communities(graph, None, resolution, seed=0)
        ]
        for resolution in RESOLUTIONS
    }
    yield "Bernoulli, difference in means", *_errors(cd.bernoulli(problem), _difference)
    yield "Bernoulli, regression", *_errors(cd.bernoulli(controlled), _regression)
    two_stage = cd.saturation(controlled, louvain[5], [0.1, 0.5, 0.9])
    yield "saturation, regression", *_errors(two_stage, _regression)
    for resolution, clusters in louvain.items():
        design = cd.cluster(problem, clusters, fixed_count=True)
        yield f"Louvain {resolution}, difference in means", *_errors(design, _difference)
    for name, each in (
        ("optimal, degree controlled", controlled),
        ("optimal, equal weights", equal),
    ):
        yield name, *_errors(cd.implement(cd.solve(each)), _recentered)


def _errors(design: cd.Design, estimator: Callable[..., np.ndarray]) -> Iterator[float]:
    """The bias and the mean squared error under each model."""
    weights = design.problem.exposure.matrix
    g, degree = design.sample(DRAWS, seed=0).T, np.diff(weights.indptr)[:, None]
    x, d = weights @ g, degree / degree.mean()
    noise = NOISE * np.random.default_rng(0).normal(size=g.shape)
    for model in MODELS.values():
        truth = np.mean(model(1, degree > 0, d, 0) - model(0, 0, d, 0))
        misses = estimator(design, g, x, d, model(g, x, d, noise)) - truth
        yield from (float(misses.mean()), float(np.mean(misses**2)))


def _difference(_: cd.Design, g: Any, x: Any, d: Any, y: Any) -> np.ndarray:
    return np.average(y, 0, g) - np.average(y, 0, 1 - g)


def _regression(_: cd.Design, g: Any, x: Any, d: Any, y: Any) -> np.ndarray:
    """Least squares on the treatment, the exposure and the degree."""
    fits = [
        np.linalg.lstsq(np.column_stack([own, share, d, d**0]), outcome)[0]
        for own, share, outcome in zip(g.T, x.T, y.T, strict=True)
    ]
    return np.array(fits)[:, :2] @ [1, np.mean(d > 0)]


def _recentered(design: cd.Design, g: Any, x: Any, d: Any, y: Any) -> np.ndarray:
    """What ``estimate`` gives, for all draws at once."""
    order = design.problem._outcomes.order
    return Experiments.of(Analysis.of(design), g[order]).solve(y[order])[0][:, 0]
