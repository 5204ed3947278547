"""What the approximate instruments of large networks lose, where the exact one can still be had."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import conicdesign as cd
from benchmarks import networks
from benchmarks.harness import certified, table
from conicdesign.inference import analysis
from conicdesign.problem import model, split


def run(data: Path | None) -> None:
    table(["network", "p", "other", "variance over the minimax", "reported over true"], _rows())


def _rows() -> Iterator[tuple[Any, ...]]:
    """The limits are lowered, so that networks whose exact answer is quick count as large."""
    cases = [networks.villages(24, 50), networks.heavy_tailed(1_000)]
    for (name, exposure, _), p, other in itertools.product(cases, (1, 2), (None, "direct")):
        with (
            mock.patch.object(model, "JOINED_ORDER", 500),
            mock.patch.object(split, "DENSE_ORDER", 500),
            mock.patch.object(analysis, "DENSE_ORDER", 500),
        ):
            design = cd.implement(certified(cd.Problem(exposure, p=p, other=other), solver="dual"))
            used = cd.evaluate(design)
        maps = used._analysis.instruments.apply(np.eye(exposure.shape[1]))
        design._analyses.clear()
        true, best = _variance_of_map(design, maps), cd.evaluate(design).worst_case_variance
        yield (
            name,
            p,
            other or "none",
            f"{true / best:.4f}",
            f"{used.worst_case_variance / true:.4f}",
        )


def _variance_of_map(design: cd.Design, maps: np.ndarray) -> float:
    """The worst-case variance of IV with the instruments maps·(g − E g), by dense algebra."""
    sigma, p = design._moments.dense(), design.problem.p
    moved = maps @ sigma
    stage = [[W.multiply(B).sum() for W in design.problem._model.exposures] for B in moved]
    first = np.linalg.inv(stage)[0]
    variances = np.linalg.eigvalsh(np.tensordot(first, moved, 1) @ np.tensordot(first, maps, 1).T)
    return len(variances) ** (1 / p) * np.linalg.norm(variances, np.inf if p == 1 else p / (p - 1))
