"""The whole job on large networks: design, draw, instrument, estimate and standard error."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import conicdesign as cd
from benchmarks import networks
from benchmarks.harness import certified, isolated, table, timed


def run(data: Path | None) -> None:
    table(["network", "p", "seconds", "peak GB", "whole-problem gap"], _rows(data))


def _rows(data: Path | None) -> Iterator[tuple[Any, ...]]:
    cases = [
        (partial(networks.karnataka, data), "auto"),
        (partial(networks.lastfm, data), "auto"),
        (partial(networks.heavy_tailed, 30_000), "auto"),
        (partial(networks.bipartite, 600, 10_000), "auto"),
        (partial(networks.bipartite, 10_000, 600), "auto"),
        (partial(networks.villages, 2_000, 50), "dual"),
        (partial(networks.villages, 20_000, 50), "dual"),
    ]
    for make, solver in cases:
        for p in (1, 2):
            (name, seconds, gap), peak = isolated(whole_job, make, p, solver)
            yield name, p, seconds, f"{peak:.2f}", f"{gap:.0e}"


def whole_job(
    make: Callable[[], networks.Network], p: float, solver: str
) -> tuple[str, float, float]:
    """Everything after W is built. The peak memory counts that too."""
    name, exposure, _ = make()
    errors = np.random.default_rng(0).normal(size=exposure.shape[0])

    def job() -> float:
        relaxation = certified(cd.Problem(exposure, p=p), solver=solver)
        design = cd.implement(relaxation)
        g = design.draw(seed=0)
        cd.instrument(design, g)
        fit = cd.estimate(design, g, exposure.apply(g) + errors, vcov="design")
        if not abs(fit.coef.iloc[0] - 1) < 5 * fit.se.iloc[0]:
            raise RuntimeError(f"the estimate is far from the truth, 1: {fit}")
        return relaxation.certificate.gap

    return name, *timed(job)
