"""The whole job on large networks: solve, implement, draw, estimate and evaluate."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

import conicdesign as cd
from benchmarks import networks
from benchmarks.harness import isolated, table, timed, warm_up, whole_job

Maker = Callable[[], networks.Network]


def run(data: Path | None) -> None:
    header = ["network", "with", "p", "seconds", "peak GB", "gap", "gain"]
    table(header, _jobs(data))
    table(["on LastFM, with a direct effect", "seconds"], _planning(data))


def _jobs(data: Path | None) -> Iterator[tuple[Any, ...]]:
    lastfm, hubs = partial(networks.lastfm, data), networks.heavy_tailed
    total = {"constraints": [cd.FixedCount()]}
    for make, words, arguments, orders in (
        (partial(networks.karnataka, data), "", {}, [2]),
        (lastfm, "a direct effect", {"other": "direct"}, [1, 2]),
        (lastfm, "a fixed total", total, [2]),
        (networks.marketplace, "2,000 treated", {"constraints": [cd.FixedCount(count=2_000)]}, [2]),
        (partial(networks.bipartite, 600, 10_000), "", {}, [2]),
        (partial(hubs, 30_000), "", {}, [1, 2]),
        (partial(hubs, 300_000), "", {}, [2]),
        (partial(networks.random_graph, 1_000_000), "", {}, [1, 2]),
        (partial(hubs, 1_000_000), "a fixed total", total, [2]),
        (partial(networks.villages, 2_000, 50), "", {}, [2]),
    ):
        for p in orders:
            (name, seconds, gap, gain), peak = isolated(_job, make, arguments | {"p": p})
            yield (name, words, p, seconds, f"{peak:.1f}", f"{gap:.0e}", f"{gain:.0%}")


def _job(make: Maker, arguments: dict[str, Any]) -> tuple[str, float, float, float]:
    """Everything after W is built. The peak memory counts that too."""
    warnings.simplefilter("ignore", cd.ConicDesignWarning)
    warm_up()
    name, exposure, _ = make()
    seconds, evaluation = timed(lambda: whole_job(cd.Problem(exposure, **arguments)))
    return name, seconds, evaluation.design.certificate.gap, evaluation.gain


def _planning(data: Path | None) -> Iterator[tuple[str, float]]:
    """Each finds the instrument anew."""
    problem = cd.Problem(networks.lastfm(data).exposure, other="direct")
    design, units = cd.implement(cd.solve(problem)), problem.outcome_units
    g, y = design.draw(seed=0), pd.Series(np.random.default_rng(0).normal(size=len(units)), units)
    errors, many = cd.ErrorModel.homoskedastic(), {"draws": 1_000, "seed": 0}
    with TemporaryDirectory() as folder:
        for name, work in {
            "`simulate`, 1,000 draws": lambda: cd.simulate(design, errors, **many),
            "`randomization_test`, 1,000 draws": lambda: cd.randomization_test(
                design, g, y, **many
            ),
            "`power`": lambda: cd.power(design, 0.1, errors=errors),
            "`write_report`": lambda: cd.write_report(design, Path(folder, "report.html")),
        }.items():
            design._analyses.clear()
            seconds, _ = timed(work)
            yield name, seconds
