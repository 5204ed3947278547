"""An experiment's assignment and outcomes, from files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from conicdesign.designs.design import Design
from conicdesign.errors import InputError, listing, warn
from conicdesign.exposure.units import Units
from conicdesign.inference.analysis import Analysis
from conicdesign.inference.observed import observe, read_assignment
from conicdesign.io.network import Files, column, covariate_table
from conicdesign.io.read import read_edges
from conicdesign.io.study import other_exposures
from conicdesign.problem.problem import Problem


def assignment_of(problem: Problem, files: Files, path: Path, name: str | None) -> pd.Series:
    """The column ``name`` of the file, or by default ``treated`` or its only one."""
    return _column_of(problem._units, files, path, name, "treated", "--treatment")


def outcomes_of(problem: Problem, files: Files, path: Path, names: Sequence[str]) -> pd.DataFrame:
    """The columns ``names`` of the file, or by default ``outcome`` or its only one."""
    table = files.units(path)
    columns = [
        column(table, name, path) for name in names or [_usual(table, "outcome", path, "--outcome")]
    ]
    return _matched(pd.concat(columns, axis=1), problem._outcomes, files, path)


def residuals_of(problem: Problem, files: Files, path: Path, name: str | None) -> pd.Series:
    """The column ``name`` of the file, or by default ``residual`` or its only one."""
    return _column_of(problem._outcomes, files, path, name, "residual", "--column")


def clusters_of(problem: Problem, files: Files, path: Path, name: str | None) -> pd.Series:
    """The labels in the column ``name`` of the file, or by default ``cluster`` or its only one."""
    labels = files.labels(path, name or _usual(files.units(path), "cluster", path, "--column"))
    return _matched(labels, problem._outcomes, files, path)


def added_covariates(
    problem: Problem, files: Files, path: Path, numeric: Sequence[str], categorical: Sequence[str]
) -> pd.DataFrame | None:
    """Covariates from the file of outcomes, if any are named."""
    if not (numeric or categorical):
        return None
    table = covariate_table(files, path, numeric, categorical)
    return table[problem._outcomes.find(table.index) >= 0]


def amended_exposures(
    problem: Problem, files: Files, direct: bool | None, added: Mapping[str, Path]
) -> dict[str, Any] | None:
    """The design's other exposures with these changes, or None if there are none."""
    if direct is None and not added:
        return None
    named = {name: u for name, u in problem.other.items() if name != "direct" or direct is None}
    for name, path in added.items():
        units = problem.outcome_units, problem.intervention_units
        named[name] = read_edges(path, *units, drop_unmatched=files.drop_unmatched, **files.formats)
    unchanged = direct is None and problem._no_direct and "direct" not in named
    return other_exposures(False if unchanged else direct, named)


def _column_of(
    units: Units, files: Files, path: Path, name: str | None, usual: str, option: str
) -> pd.Series:
    table = files.units(path)
    values = column(table, name or _usual(table, usual, path, option), path)
    return _matched(values, units, files, path)


def _usual(table: pd.DataFrame, name: str, path: Path, option: str) -> str:
    if name in table.columns.astype(str).str.strip().str.lower():
        return name
    if table.shape[1] != 1:
        raise InputError(
            f"{path} has no column {name!r}. Choose among [{listing(table.columns)}] with {option}."
        )
    return table.columns[0]


def _matched(
    data: pd.Series | pd.DataFrame, units: Units, files: Files, path: Path
) -> pd.Series | pd.DataFrame:
    unknown = units.find(data.index) < 0
    if unknown.any():
        ids = data.index[unknown]
        fact = f"{path}: {len(ids):,} ids are not among the design's {units.kind}s: {listing(ids)}."
        if not files.drop_unmatched:
            raise InputError(f"{fact} Correct them, or leave them out with --drop-unmatched.")
        warn(f"{fact} They are left out.")
    return data[~unknown]


def iv_table(
    design: Design, g: pd.Series, y: pd.DataFrame, model: Mapping[str, Any]
) -> pd.DataFrame:
    """Each exposure x and its instrument z, both free of the covariates, on the observed units.

    With them any IV routine gives the same estimates.
    """
    outcomes = design.problem._outcomes
    observed = outcomes.align(y, "The outcome", partial=True).notna().to_numpy()
    if (observed != observed[:, :1]).any():
        raise InputError(
            "Each outcome is missing for other units, so give --instruments one --outcome."
        )
    options = {key: value for key, value in model.items() if key != "missing"}
    analysis = Analysis.of(
        design, rows=None if observed.all() else np.flatnonzero(observed[:, 0]), **options
    )
    found = observe(analysis, read_assignment(design, g))
    values = np.full((len(outcomes), 2 * len(found.x)), np.nan)
    values[analysis.rows] = np.vstack([found.x, found.z])[..., 0].T
    return outcomes.table(values, [f"{v}_{name}" for v in "xz" for name in analysis.model.names])
