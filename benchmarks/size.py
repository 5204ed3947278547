"""How often a randomisation test at 5% rejects the true average effect."""

import warnings
from collections.abc import Iterator
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

import conicdesign as cd
from benchmarks import studies
from benchmarks.harness import table
from conicdesign.inference.analysis import Analysis
from conicdesign.planning.outcome_models import Outcomes

EXPERIMENTS = 2_000
_LARGEST = 700


def run(data: Path | None) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cd.ConicDesignWarning)
        table(
            ["network", "units", "design", "q", "outcome", "null", "rejected", "warned"],
            _rows(data),
        )


def _rows(data: Path | None) -> Iterator[tuple[Any, ...]]:
    """Each study of the grid that is quick enough, with one outcome and one null in turn."""
    outcomes = cycle(["binary", "unequal by cluster", "counts", "unequal by unit", "clustered"])
    nulls = cycle(["spillover", "direct", "joint"])
    for setting in studies.settings(data):
        if (units := len(setting.problem.outcome_units)) <= _LARGEST:
            for study, outcome in zip(studies.studies(setting), outcomes, strict=False):
                null = next(nulls) if study.design.problem.other else "spillover"
                rate, warned = rejected(study, studies.outcomes(study)[outcome], null)
                yield setting.name, units, study.kind, study.q, outcome, null, rate, warned


def rejected(
    study: studies.Study, model: cd.OutcomeModel, null: str, experiments: int = EXPERIMENTS
) -> tuple[float, bool]:
    """The share of experiments in which 99 draws reject the truth, and whether the test warns."""
    design, analysis = study.design, Analysis.of(study.design, **study.options)
    world, problem = Outcomes(model, analysis), design.problem
    truth = dict(zip(analysis.model.names, world.truth, strict=True))
    claim = {"null": truth} if null == "joint" else {"null": truth[null], "of": null}
    draws = design._draws(0, slice(0, experiments)).T
    results, warned = [], False
    for i, (g, y) in enumerate(
        zip(draws.T, world.sample(np.random.default_rng(1), draws).T, strict=True)
    ):
        data = problem._units.series(g.astype(int)), problem._outcomes.series(y)
        try:
            test = cd.randomization_test(design, *data, draws=99, seed=i, **claim, **study.options)
        except cd.InputError:  # Nobody is treated, or everybody.
            continue
        results.append(test.pvalue <= 0.05)
        warned = bool(test.notes)
    return float(np.mean(results)), warned
