"""The relaxed problem, from W to its certificate."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import conicdesign as cd
from benchmarks import networks
from benchmarks.harness import certified, table, timed, warm_up


def run(data: Path | None) -> None:
    warm_up()
    table(["work", "seconds", "whole-problem gap"], _rows(data))


def _rows(data: Path | None) -> Iterator[tuple[str, float, str]]:
    def row(
        work: str, W: Any, repeats: int = 3, solver: str = "auto", tol: float = 1e-6, **model: Any
    ) -> tuple[str, float, str]:
        seconds, result = timed(
            lambda: certified(cd.Problem(W, **model), tol, solver=solver), repeats
        )
        return work, seconds, f"{result.certificate.gap:.0e}"

    for size in (50, 200):
        yield row(f"one block, K={size}, p=2, SCS", networks.block(size), solver="scs")
    for p in (2, 3):
        caps = [cd.CorrelationBounds(-0.3, 0.3)]
        yield row(
            f"K=100, all 4,950 correlations capped, p={p}",
            networks.block(100),
            p=p,
            constraints=caps,
        )
    yield row(
        "K=100, 1'Σ1 = 0", networks.block(100), constraints=[cd.Linear(np.ones((100, 100)), 0, 0)]
    )

    dense = np.random.default_rng(0).normal(size=(2000, 2000))
    yield row("one dense block, K=2,000, p=2.5, dual", dense, 1, "dual", p=2.5)

    name, farmers, units = networks.farmers(data)
    assert units is not None
    for solver in ("auto", "dual"):
        yield row(f"{name}, solver={solver!r}", farmers, solver=solver)
    balance = [cd.Balance(units.drop(columns="cluster"), 0.1)]
    yield row(
        f"{name}, whole, `Balance` on three covariates",
        farmers,
        1,
        tol=1e-4,
        blocks="exact",
        constraints=balance,
    )
