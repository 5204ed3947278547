"""The paper's RMSE and coverage tables, ours beside theirs in brackets.

The data folder needs ``cai_2015/stata/`` with ``0422survey.dta`` and ``0422allinforawnet.dta``,
from doi:10.3886/E113593V1. The schools are run too if ``miguel_kremer_2004/`` is there.
"""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import conicdesign as cd
from benchmarks import networks
from benchmarks.harness import table

DRAWS = 10_000
FARMER_SCALES = (0.56, (0.34, 0.82), (0.31, 0.29), 0.33, (0.18, 0.29))
SCHOOL_SCALES = (0.17, (0.12, 0.4), (0.085, 0.056), 0.10, (0.05, 0.12))
"""The paper's ν, or (ν, γ), for each of its first five error models."""
PUBLISHED = pd.read_csv(
    Path(__file__).with_name("published.csv"), comment="#", index_col=[0, 1, 2, 3]
)


def run(data: Path | None) -> None:
    if data is None or not (data / "cai_2015" / "stata").is_dir():
        print("Skipped: give --data a folder with the Stata files in cai_2015/stata.")
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cd.ConicDesignWarning)  # Coverage is measured here.
        exposure, outcomes, treated = from_stata(data / "cai_2015" / "stata")
        problem = cd.Problem(exposure, blocks=treated.village)
        errors = error_models(
            problem,
            treated.intensive,
            outcomes.takeup_survey,
            outcomes.village,
            None,
            FARMER_SCALES,
        )
        _tables("farmers", problem, errors, blocks_at_infinity="auto")

        if networks.folder_of(data, "miguel_kremer_2004"):
            _, exposure, units = networks.schools(data)
            assert units is not None
            problem = cd.Problem(exposure, other="direct", blocks="exact")
            errors = error_models(
                problem, units.treated, units.outcome, units.cluster, exposure, SCHOOL_SCALES
            )
            _tables("schools", problem, errors, blocks_at_infinity="exact")


def from_stata(folder: Path) -> tuple[cd.Exposure, pd.DataFrame, pd.DataFrame]:
    """Second-round farmers, exposed to the share of all their friends who were treated earlier."""
    survey = pd.read_stata(folder / "0422survey.dta").set_index("id")
    named = pd.read_stata(folder / "0422allinforawnet.dta")
    named = named[~((named.network_missname == 1) & named.network_id.isna())]
    degree = named.groupby("id").size()
    outcomes = survey[
        (survey.delay == 1) & (survey.info_none == 1) & survey.index.isin(degree.index)
    ]
    first_round = survey.index[survey.delay == 0]
    edges = named[
        named.id.isin(outcomes.index)
        & named.network_id.isin(first_round)
        & (named.village == named.network_village)
    ]
    edges = edges[["id", "network_id"]].astype(int).assign(weight=1 / edges.id.map(degree))
    exposure = cd.Exposure.from_edges(edges, outcomes.index)
    return exposure, outcomes, survey.loc[exposure.intervention_units]


def error_models(
    problem: cd.Problem, g: pd.Series, y: pd.Series, clusters: pd.Series, network: Any, scales: Any
) -> list[cd.ErrorModel]:
    coef = cd.estimate(cd.bernoulli(problem), g, y, whiten=False).coef
    print(
        "N={:,}, K={:,}.".format(*problem.exposure.shape),
        "Observed estimates:",
        coef.round(4).to_dict(),
        "\n",
    )
    residuals = (
        y
        - coef["spillover"] * problem.exposure.apply(g)
        - (coef["direct"] * g if problem.other else 0)
    )
    return [
        cd.ErrorModel.homoskedastic(scales[0]),
        cd.ErrorModel.heteroskedastic(*scales[1]),
        cd.ErrorModel.degree_in_mean(*scales[2]),
        cd.ErrorModel.cluster_correlated(scales[3], clusters),
        cd.ErrorModel.network_correlated(*scales[4], network=network),
        cd.ErrorModel.from_residuals(residuals),
    ]


def _tables(
    study: str, problem: cd.Problem, errors: list[cd.ErrorModel], blocks_at_infinity: str
) -> None:
    problems = {
        "p=1": problem.replace(p=1),
        "p=2": problem,
        "p=∞": problem.replace(p=math.inf, blocks=blocks_at_infinity),
    }
    designs = {"Bernoulli": cd.bernoulli(problem)} | {
        name: cd.implement(cd.solve(each)) for name, each in problems.items()
    }
    whitened = cd.simulate(
        designs, errors, draws=DRAWS, seed=0, whiten={"Bernoulli": False}, vcov="design"
    )
    plain = cd.simulate(designs, errors, draws=DRAWS, seed=0, whiten=False, vcov="design")
    results = {
        "RMSE": whitened.rmse,
        "RMSE, unwhitened": plain.rmse,
        "coverage": whitened.coverage,
        "coverage, unwhitened": plain.coverage,
    }
    for effect in ("spillover", *problem.other):
        for measure, values in results.items():
            ours = values.xs(effect, level="exposure").to_numpy().reshape(len(designs), -1)
            cells = np.char.mod("%.3f", ours)
            caption = f"The {study}, {effect} effect: {measure}."
            if (study, effect, measure) in PUBLISHED.index.droplevel(3):
                theirs = (
                    PUBLISHED.sort_index().loc[study, effect, measure].loc[list(designs)].to_numpy()
                )
                cells = np.char.add(cells, np.char.mod(" (%.3f)", theirs))
                caption += f" The largest difference is {np.abs(ours / theirs - 1).max():.1%}."
            print(caption, "\n")
            table(
                ["design", *(model.name for model in errors)],
                np.column_stack([list(designs), cells]),
            )
