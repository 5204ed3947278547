"""What the approximations for large networks lose, where the exact answer can still be had."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import conicdesign as cd
from benchmarks import networks
from benchmarks.harness import certified, table
from conicdesign.covariance import Covariance, DenseBlock
from conicdesign.designs.field import Field
from conicdesign.designs.first_field import SparseGaussian
from conicdesign.designs.ranked import Ranked
from conicdesign.designs.stream import uniforms
from conicdesign.inference import analysis
from conicdesign.inference.instruments import Scores
from conicdesign.linalg import slices
from conicdesign.problem import split

SIZE = 1_500
DRAWS = 100_000
"""For the truth about ranking. They are too few for a largest eigenvalue, and so for p = 1."""


def run(data: Path | None) -> None:
    header = ["network", "p", "q", "with", "variance over the minimax", "reported over true"]
    table([*header, "largest error in a standard error", "largest bias"], _rows(data))
    table(["network", "p", "q", "largest error in a standard error"], _at_full_size(data))


def _at_full_size(data: Path | None) -> Iterator[tuple[Any, ...]]:
    """Here faint pairs are thinned out too. The truth is from a pass over all of them."""
    each = networks.heavy_tailed(20_000), networks.random_graph(20_000), networks.marketplace()
    for (name, exposure, _), (p, q) in product(
        (networks.lastfm(data), *each), ((1, 0.5), (2, 0.1))
    ):
        design = cd.implement(certified(cd.Problem(exposure, p=p, constraints=[cd.Budget(q)])))
        (part,), scores = design._parts, _scores(analysis.Analysis.of(design))
        b = scores.weights[0]
        true = np.sum(b * SparseGaussian(part.shocks, part.factor, q).multiply(b), axis=0)
        yield name, p, q, f"{np.abs(np.sqrt(scores.covariance()[:, 0, 0] / true) - 1).max():.4f}"


def _scores(used: analysis.Analysis) -> Scores:
    """Those of errors that are independent, shared with neighbours, and growing with degree."""
    links, rng = used.problem.exposure._weights.sign(), np.random.default_rng(0)
    errors = [rng.normal(size=(links.shape[0], 4)), links @ rng.normal(size=(links.shape[1], 4))]
    degree = links.sum(axis=1)[:, None]
    residuals = used.residualize(np.hstack([*errors, np.log1p(degree), degree]))
    return used.instruments.scores(residuals[:, residuals.any(axis=0)])


def _rows(data: Path | None) -> Iterator[tuple[Any, ...]]:
    friends = networks.part_of(networks.lastfm(data), SIZE)
    hubs, market = networks.heavy_tailed(SIZE), networks.marketplace(600, SIZE)
    for (name, exposure, _), p, q, stratum, other in (
        (friends, 2, 0.5, None, "direct"),
        (friends, 1, 0.5, None, "direct"),
        (friends, 2, 0.1, None, None),
        (friends, 1, 0.1, None, None),
        (hubs, 2, 0.5, None, None),
        (hubs, 1, 0.3, None, None),
        (market, 2, 0.1, SIZE, None),
        (friends, 2, 0.1, SIZE, None),
        (friends, 2, 0.3, 250, "direct"),
        (friends, 2, 0.3, 10, None),
    ):
        units = exposure.intervention_units
        counts = (
            [cd.FixedCount(pd.Series(np.arange(len(units)) // stratum, units))] if stratum else []
        )
        problem = cd.Problem(exposure, p=p, other=other, constraints=[cd.Budget(q), *counts])
        words = [f"strata of {stratum}" if stratum != SIZE else "a fixed total"] * bool(stratum)
        yield name, p, q, ", ".join(words + ["a direct effect"] * bool(other)), *_errors(problem)


@contextmanager
def _all_large() -> Iterator[None]:
    with ExitStack() as stack:
        for limit in ((split, "DENSE_ORDER"), (split, "LISTED_SIZE"), (analysis, "DENSE_ORDER")):
            stack.enter_context(mock.patch.object(*limit, 300))
        yield


def _errors(problem: cd.Problem) -> tuple[str, ...]:
    with _all_large():
        design = cd.implement(certified(problem))
        used = cd.evaluate(design)
        instruments, reported = used._analysis.instruments, used.worst_case_variance
    moments, everyone = design._moments, np.arange(len(design._moments.source))
    means, sigma = _true_moments(*design._parts)
    exact = Covariance(everyone, moments.shock_means, [DenseBlock(everyone, sigma)])
    best = analysis.Analysis.of(replace(design, _moments=exact)).worst_case_variance()
    true = _variance_of_maps(problem, instruments.apply(np.eye(len(everyone))), sigma)

    scores = _scores(used._analysis)
    b = scores.weights[0]
    se = np.sqrt(np.sum(b * (sigma @ b), axis=0))
    off = np.sqrt(scores.covariance()[:, 0, 0]) / se - 1
    bias = (means - moments.centres) @ b / se
    figures = true / best, reported / true, np.abs(off).max(), np.abs(bias).max()
    return tuple(f"{figure:.3f}" for figure in figures)


def _true_moments(part: Field) -> tuple[np.ndarray, np.ndarray]:
    """Those of rounding, by dense algebra, and what many draws show that ranking changes."""
    sigma, means = Field(part.shocks, part.factor, part.q).covariance(), 0 * part.shocks + part.q
    if not isinstance(part, Ranked):
        return means, sigma
    sigma = part._project(part._project(sigma).T)
    for span in slices(DRAWS, 2_000):
        ranked, rounded = (g - part.q for g in part._both(uniforms(99, span, part.width)))
        projected = part._project(rounded.T).T
        means += (ranked - projected).sum(axis=0) / DRAWS
        sigma += (ranked.T @ ranked - projected.T @ projected) / DRAWS
    return means, sigma - np.outer(means - part.q, means - part.q)


def _variance_of_maps(problem: cd.Problem, maps: np.ndarray, sigma: np.ndarray) -> float:
    """The worst-case variance of IV with the instruments maps·(g − E g), by dense algebra."""
    moved, p = maps @ sigma, problem._p
    stage = [[W.multiply(B).sum() for W in problem._model.exposures] for B in moved]
    first = np.linalg.inv(stage)[0]
    variances = np.linalg.eigvalsh(np.tensordot(first, moved, 1) @ np.tensordot(first, maps, 1).T)
    return len(variances) ** (1 / p) * np.linalg.norm(variances, np.inf if p == 1 else p / (p - 1))
