"""How often 95% intervals cover, and how long they are, over the grid of studies."""

from pathlib import Path
from typing import Any

import pandas as pd

import conicdesign as cd
from benchmarks import studies
from benchmarks.harness import on_all_cores, table

DRAWS = 2_000
WANTED = 0.93
ALLOWANCE = 2 * (WANTED * (1 - WANTED) / DRAWS) ** 0.5
"""Two Monte Carlo errors."""


def run(data: Path | None) -> None:
    grid = [study for each in studies.settings(data) for study in studies.studies(each)]
    report(pd.concat(on_all_cores(cells, grid), ignore_index=True))


def cells(study: studies.Study) -> pd.DataFrame:
    """A row for each outcome and effect."""
    robust, theorem = (
        cd.simulate(
            study.design, studies.outcomes(study), draws=DRAWS, seed=0, vcov=vcov, **study.options
        )
        for vcov in ("robust", "design")
    )
    found = robust[["coverage", "unbounded"]].assign(
        network=study.setting.name,
        units=len(study.setting.problem.outcome_units),
        kind=study.kind,
        q=study.q,
        theorem=theorem.coverage,
        longer=robust.length / theorem.length,
        warned=any(
            "breaks" not in note and "unbounded" not in note
            for note in cd.evaluate(study.design, **study.options).warnings
        ),
    )
    return found.droplevel("design").reset_index().rename(columns={"errors": "outcome"})


def report(found: pd.DataFrame) -> None:
    """The summaries, and then every cell that misses a target."""
    right = found.outcome.isin(studies.FIXED_ERRORS) & (found.theorem >= WANTED) & ~found.warned
    found = found.assign(longer=found.longer.where(right & (found.units >= 300)))
    header = ["cells", "warned", "least, Theorem 2", "least, robust", "median length", "longest"]
    for keys in (["network", "units"], ["outcome"], ["kind"], ["q"]):
        groups = found.groupby(keys, sort=False)
        table([*keys, *header], ([*key, *_summary(group)] for key, group in groups))
    table(
        ["", *header],
        [["all", *_summary(found)], ["200 units or more", *_summary(found[found.units >= 200])]],
    )
    missed = (~found.warned & (found.coverage < WANTED - ALLOWANCE)) | (found.longer > 1.1)
    print(f"Lengths are compared in {found.longer.count()} cells. These miss a target:\n")
    table(found.columns, found[missed].to_numpy())


def _summary(group: pd.DataFrame) -> list[Any]:
    """Coverage is over the cells with no warning, and length over those where Theorem 2 holds."""
    quiet, longer = group[~group.warned], group.longer.dropna()
    figures = [quiet.theorem.min(), quiet.coverage.min(), longer.median(), longer.max()]
    return [
        len(group),
        f"{group.warned.mean():.0%}",
        *(f"{f:.3f}".replace("nan", "") for f in figures),
    ]
