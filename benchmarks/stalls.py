"""A long run of the tests' random studies, each checked as there, in search of a slow one."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.harness import table, warm_up, yardstick
from tests.random_jobs import check_job, random_study

STUDIES = 300


def run(data: Path | None) -> None:
    warm_up()
    unit = yardstick()
    table(["outcome", "studies", "median, in yardsticks", "slowest", "its seed"], _rows(unit))


def _rows(unit: float) -> Iterator[tuple[Any, ...]]:
    runs = [check_job(random_study(seed, 60)) for seed in range(STUDIES)]
    for outcome, seconds in pd.DataFrame(runs).groupby(0)[1]:
        yield outcome, len(seconds), seconds.median() / unit, seconds.max() / unit, seconds.idxmax()
