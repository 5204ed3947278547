"""Reading a million edges, beside pandas."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

import conicdesign as cd
from benchmarks.harness import table, timed


def run(data: Path | None) -> None:
    with TemporaryDirectory() as folder:
        header = ["file", "seconds", "`pandas.read_csv`, with ids as text", "ratio"]
        table(header, _rows(Path(folder) / "edges.csv"))


def _rows(path: Path) -> Iterator[tuple[Any, ...]]:
    rng = np.random.default_rng(0)
    edges = pd.DataFrame(rng.integers(0, 200_000, (1_000_000, 2)), columns=["source", "target"])
    weighted = edges.map("hh{}".format).assign(weight=rng.random(len(edges)).round(3))
    for name, frame in {
        "two columns of numbers": edges,
        "ids as text, and weights": weighted,
    }.items():
        frame.to_csv(path, index=False)
        ours = timed(lambda: cd.read_edges(path), 3)[0]
        parsing = timed(lambda: pd.read_csv(path, dtype={"source": str, "target": str}), 3)[0]
        yield name, ours, parsing, ours / parsing
