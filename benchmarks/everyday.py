"""Studies as users bring them, from the problem to its estimate and evaluation."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import conicdesign as cd
from benchmarks import networks
from benchmarks.harness import certified, table, timed, warm_up, whole_job


def run(data: Path | None) -> None:
    warm_up()
    table(
        ["study", "seconds", "whole-problem gap", "variance over the bound"],
        _jobs(data),
    )
    table(["relaxation at p = ∞, 500 nodes", "seconds", "largest gap"], _cuts())


def studies(data: Path | None) -> dict[str, Callable[[], cd.Problem]]:
    """By name, what makes each problem."""
    eigenvalues = cd.Custom(lambda S: [cp.lambda_max(S) <= 1.5 / 4])
    all_pairs = [cd.Budget(0.3), cd.CorrelationBounds(-0.1, 0.1)]
    return {
        "4,000 households in 50 villages, a direct effect, half treated in each": _households,
        "650 places, a direct effect and a second ring, a fixed total": _places,
        "769 people with 43 friends each, a direct effect, the global effect": _friends,
        "Cai et al., a fixed total": lambda: cd.Problem(
            networks.farmers(data).exposure, constraints=[cd.FixedCount()]
        ),
        "Karnataka, half treated in each village, balance over all": partial(_balanced, data),
        "7,800 households around 650 villages, two rings, no draw over budget": _transfers,
        "Cai et al., known errors": partial(_known_errors, data),
        "1,000 units in 40 villages, two weighted effects": partial(_two_effects, 40),
        "1,000 units in 10 villages, two weighted effects": partial(_two_effects, 10),
        "45 units, p=3, a fixed total": partial(_small, 45, p=3),
        "12 units, a fixed total, a cap on the eigenvalues": partial(_small, 12, eigenvalues),
        "40 units, a fixed total, all correlations within 0.1": partial(_small, 40, *all_pairs),
    }


def _jobs(data: Path | None) -> Iterator[tuple[Any, ...]]:
    for name, make in studies(data).items():
        seconds, evaluation = timed(partial(whole_job, make()))
        gap = evaluation.design.certificate.gap
        yield name, seconds, f"{gap:.0e}", f"{evaluation.loss:.3f}"


def _households() -> cd.Problem:
    _, exposure, units = networks.villages(50, 80, friends=6)
    assert units is not None
    return cd.Problem(exposure, other="direct", constraints=[cd.FixedCount(units.cluster)])


def _places() -> cd.Problem:
    points = np.random.default_rng(0).random((650, 2)) * 32
    apart = np.linalg.norm(points[:, None] - points, axis=2)
    near, far = (1.0 * ((low < apart) & (apart <= low + 2)) for low in (0, 2))
    other = {"direct": "direct", "ring": far}
    return cd.Problem(near, other=other, constraints=[cd.FixedCount()])


def _transfers() -> cd.Problem:
    rng = np.random.default_rng(0)
    villages, people = (
        pd.DataFrame(rng.random((650, 2)) * 32),
        pd.Series(rng.integers(200, 800, 650)),
    )
    home = pd.Series(np.arange(7_800) // 12)
    households = pd.DataFrame(villages.to_numpy()[home] + rng.normal(0, 0.3, (7_800, 2)))
    near, far = (
        cd.Exposure.from_coordinates(
            households, ring, sources=villages, weights=people, metric="planar"
        )
        for ring in ((0, 2), (2, 4))
    )
    other = {"direct": cd.Exposure.from_membership(home), "ring": far}
    money = cd.Spending(people, 0.3 * people.sum(), every_draw=True)
    return cd.Problem(near, other=other, constraints=[money], expected_exposure=True)


def _friends() -> cd.Problem:
    return cd.Problem(networks.dormitories().exposure, other="direct", target="gate")


def _known_errors(data: Path | None) -> cd.Problem:
    exposure = networks.farmers(data).exposure
    sd = pd.Series(1 + np.arange(exposure.shape[0]) % 4, exposure.outcome_units)
    return cd.Problem(exposure, errors=sd)


def _two_effects(villages: int) -> cd.Problem:
    exposure = networks.villages(villages, 1_000 // villages, friends=6).exposure
    return cd.Problem(exposure, other="direct", target={"spillover": 1, "direct": 1})


def _balanced(data: Path | None) -> cd.Problem:
    _, exposure, units = networks.karnataka(data)
    assert units is not None
    covariates = pd.DataFrame(units.drop(columns="cluster")).iloc[:, -3:]
    return cd.Problem(
        exposure, constraints=[cd.FixedCount(units.cluster), cd.Balance(covariates, 0.1)]
    )


def _small(size: int, *constraints: cd.Constraint, p: float = 2) -> cd.Problem:
    links = 1.0 * (np.random.default_rng(0).random((size, size)) < 4 / size)
    np.fill_diagonal(links, 0)
    return cd.Problem(links, p=p, constraints=[*constraints, cd.FixedCount()])


def _cuts() -> Iterator[tuple[str, float, str]]:
    """The slowest of three graphs of mean degree 2.5."""
    for name, constraints in (("maximum cut", []), ("minimum bisection", [cd.FixedCount()])):
        runs = [
            timed(partial(certified, cut_problem(500, seed, constraints))) for seed in (0, 1, 2)
        ]
        gap = max(relaxation.certificate.gap for _, relaxation in runs)
        yield name, max(seconds for seconds, _ in runs), f"{gap:.0e}"


def cut_problem(size: int, seed: int, constraints: list[cd.Constraint]) -> cd.Problem:
    """W'W is the graph's Laplacian L, or with constraints λmax(L) − L."""
    links = np.triu(np.random.default_rng(seed).random((size, size)) < 2.5 / size, 1) * 1.0
    values, vectors = np.linalg.eigh(np.diag((links + links.T).sum(axis=1)) - links - links.T)
    values = values[-1] - values if constraints else np.maximum(values, 0)
    W = (vectors * np.sqrt(values)) @ vectors.T
    return cd.Problem(W, p=np.inf, intercept=False, constraints=constraints, blocks="exact")
