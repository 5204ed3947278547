"""How often a randomisation test at 5% rejects the true average effect."""

from collections.abc import Iterator
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

import conicdesign as cd
from benchmarks import studies
from benchmarks.harness import on_all_cores, table
from conicdesign.inference.analysis import Analysis
from conicdesign.planning.outcome_models import Outcomes

EXPERIMENTS = 2_000
_LARGEST = 700


def run(data: Path | None) -> None:
    header = ["network", "units", "design", "q", "outcome", "null", "rejected", "warned"]
    table(header, on_all_cores(_row, list(_cases(data))))


def _cases(data: Path | None) -> Iterator[tuple[studies.Study, str, str]]:
    """Each study of the grid that is quick enough, with one outcome and one null in turn."""
    outcomes = cycle(["binary", "unequal by cluster", "counts", "unequal by unit", "clustered"])
    nulls = cycle(["spillover", "direct", "joint"])
    for setting in studies.settings(data):
        if len(setting.problem.outcome_units) <= _LARGEST:
            for study, outcome in zip(studies.studies(setting), outcomes, strict=False):
                yield study, outcome, next(nulls) if study.design.problem.other else "spillover"


def _row(case: tuple[studies.Study, str, str]) -> tuple[Any, ...]:
    study, outcome, null = case
    name, units = study.setting.name, len(study.setting.problem.outcome_units)
    found = rejected(study, studies.outcomes(study)[outcome], null)
    return name, units, study.kind, study.q, outcome, null, *found


def rejected(
    study: studies.Study, model: cd.OutcomeModel, null: str, experiments: int = EXPERIMENTS
) -> tuple[float, bool]:
    """The share of experiments in which 99 draws reject the truth, and whether the test warns."""
    design, analysis = study.design, Analysis.of(study.design, **study.options)
    world, problem = Outcomes(model, analysis), design.problem
    truth = dict(zip(analysis.model.names, world.truth, strict=True))
    of = next((name for name in truth if name.startswith(null)), None)  # With arms, the first.
    claim = {"null": truth} if null == "joint" else {"null": truth[of], "of": of}
    draws = design._draws(0, slice(0, experiments)).T
    results, warned = [], False
    for i, (g, y) in enumerate(
        zip(draws.T, world.sample(np.random.default_rng(1), draws).T, strict=True)
    ):
        g = problem._arms.labels(g) if problem._arms else g.astype(int)
        data = problem._units.series(g), problem._outcomes.series(y)
        try:
            test = cd.randomization_test(design, *data, draws=99, seed=i, **claim, **study.options)
        except cd.InputError:  # Nobody is treated, or everybody.
            continue
        results.append(test.pvalue <= 0.05)
        warned = bool(test.notes)
    return float(np.mean(results)), warned
