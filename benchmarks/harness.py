"""Timing, peak memory and tables."""

import statistics
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import conicdesign as cd
from conicdesign import parallel


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median seconds of ``work``, and its result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), result


@cache
def yardstick() -> float:
    """The seconds of one ``numpy.linalg.eigh`` of order 2,000. Each section times it anew."""
    matrix = np.random.default_rng(0).normal(size=(2000, 2000))
    matrix += matrix.T
    return timed(lambda: np.linalg.eigh(matrix), 3)[0]


def warm_up() -> None:
    """Import the solvers, so that no timing pays for that."""
    cd.solve(cd.Problem(cd.village_network(1, 8)[0], p=3))


def certified(problem: cd.Problem, tol: float = 1e-6, **options: Any) -> cd.Relaxation:
    """Solve. A timing counts only if every block reaches its gap."""
    relaxation = cd.solve(problem, tol=tol, **options)
    if relaxation.blocks.gap.max() > tol:
        raise RuntimeError(f"a block stopped at a gap of {relaxation.blocks.gap.max():.1e}")
    return relaxation


def whole_job(problem: cd.Problem) -> cd.Evaluation:
    """Solve, implement, draw, estimate and evaluate, with all that the evaluation prints."""
    design = cd.implement(certified(problem))
    units = problem.outcome_units
    y = pd.Series(np.random.default_rng(0).normal(size=len(units)), units)
    cd.estimate(design, design.draw(seed=0), y)
    evaluation = cd.evaluate(design)
    str(evaluation)
    return evaluation


def isolated(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The function's result in a new process, and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result, status = function(*arguments), Path("/proc/self/status")
    if not status.exists():
        return result, float("nan")
    return result, int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


def on_all_cores(function: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[Any]:
    """The result for each task, with no warnings. It is for simulations, which are not timed."""
    return parallel.run(partial(_quietly, function), tasks, n_jobs=-1)


def _quietly(function: Callable[[Any], Any], task: Any) -> Any:
    with warnings.catch_warnings(action="ignore", category=cd.ConicDesignWarning):
        return function(task)


def table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is known. Seconds get their yardsticks."""
    header = list(header)
    if at := "seconds" in header and header.index("seconds") + 1:
        header.insert(at, "yardsticks")
    print(f"| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in map(list, rows):
        if at:
            row.insert(at, row[at - 1] and row[at - 1] / yardstick())
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
    print()
