"""An experiment's assignment and outcomes, from files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from conicdesign.errors import InputError, listing, warn
from conicdesign.exposure.covariates import fill_blanks
from conicdesign.exposure.suspects import why_unmatched
from conicdesign.exposure.units import Units
from conicdesign.inference.balance import units_of
from conicdesign.inference.results import Estimates
from conicdesign.io.files import Files
from conicdesign.io.networks.formats import read_network
from conicdesign.io.networks.matrix import rows_are_counted
from conicdesign.io.networks.wanted import Listed, Wanted
from conicdesign.io.study import other_exposures
from conicdesign.io.tables.unit_table import UnitTable
from conicdesign.problem.problem import Problem


def assignment_of(problem: Problem, files: Files, path: Path, name: str | None) -> pd.Series:
    """The column ``name`` of the file, or by default ``treated`` or its only one."""
    table = files.units(path, set(problem._units.keys))
    read, usual = (table.labels, "arm") if problem.arms else (table.numbers, "treated")
    values = read(name or _usual(table, usual, "--treatment"))
    return _matched(values, problem._units, files, path)


def outcomes_of(problem: Problem, files: Files, path: Path, names: Sequence[str]) -> pd.DataFrame:
    """The columns ``names`` of the file, or by default ``outcome`` or its only one."""
    table = files.units(path, set(problem._outcomes.keys))
    columns = [table.numbers(name) for name in names or [_usual(table, "outcome", "--outcome")]]
    outcomes = _matched(pd.concat(columns, axis=1), problem._outcomes, files, path)
    if "0" not in outcomes.index and any(map(rows_are_counted, problem.exposure.notes)):
        warn(
            f"The design's matrix had no ids, so its rows count from 0, and {path} has no unit 0. "
            "If that file counts from 1, every outcome is one row off: number it from 0."
        )
    return outcomes


def residuals_of(problem: Problem, files: Files, path: Path, name: str | None) -> pd.Series:
    """The column ``name`` of the file, or by default ``residual`` or its only one."""
    table = files.units(path, set(problem._outcomes.keys))
    values = table.numbers(name or _usual(table, "residual", "--column"))
    return _matched(values, problem._outcomes, files, path)


def clusters_of(problem: Problem, files: Files, path: Path, name: str | None) -> pd.Series:
    """The labels in the column ``name`` of the file, or by default ``cluster`` or its only one."""
    table = files.units(path, set(problem._outcomes.keys))
    labels = table.labels(name or _usual(table, "cluster", "--column"))
    return _matched(labels, problem._outcomes, files, path)


def labels_of(problem: Problem, files: Files, path: Path, name: str) -> pd.Series:
    """A column of labels from the file of outcomes."""
    labels = files.units(path).labels(name)
    return labels[problem._outcomes.find(labels.index) >= 0]


def takeup_of(problem: Problem, files: Files, paths: Sequence[Path], name: str) -> pd.Series:
    """The treatment received, from the first file, or the second if it is of the same units."""
    same = problem._units.keys.equals(problem._outcomes.keys)
    for table in map(files.units, paths := paths if same else paths[:1]):
        if table.table.called(name):
            values = (table.labels if problem.arms else table.numbers)(name)
            return values[problem._units.find(values.index) >= 0]
    raise InputError(
        f"There is no column {name!r} in {' or '.join(map(str, paths))}. Add it to the assignment, "
        "with what each intervention unit received, or the share of it that took the treatment up."
    )


def baseline_of(
    problem: Problem, files: Files, path: Path, numeric: Sequence[str], categorical: Sequence[str]
) -> pd.DataFrame:
    """Covariates of the outcome units, or of the intervention units."""
    files.units(path, {*problem._outcomes.keys, *problem._units.keys})
    table = files.covariates(path, numeric, categorical)
    return _matched(table, units_of(problem, table.index), files, path)


def added_covariates(
    problem: Problem,
    files: Files,
    path: Path,
    numeric: Sequence[str],
    categorical: Sequence[str],
    fill: bool,
) -> pd.DataFrame | None:
    """Covariates from the file of outcomes, if any are named."""
    if not (numeric or categorical):
        if fill:
            raise InputError("--fill-blanks has no use without a covariate. Leave it out.")
        return None
    table = files.covariates(path, numeric, categorical)
    table = table[problem._outcomes.find(table.index) >= 0]
    return fill_blanks(table) if fill else table


def amended_exposures(
    problem: Problem, files: Files, direct: bool | None, added: Mapping[str, Path]
) -> dict[str, Any] | None:
    """The design's other exposures with these changes, or None if there are none."""
    if direct is None and not added:
        return None
    named = {name: u for name, u in problem.other.items() if name != "direct" or direct is None}
    sides = Listed(problem.outcome_units), Listed(problem.intervention_units)
    for name, path in added.items():
        named[name] = read_network(
            files.source(path), Wanted(*sides, drop_unmatched=files.drop_unmatched)
        )
    if direct and "direct" in problem.other:
        return named | {"direct": problem.other["direct"]}
    unchanged = direct is None and problem._no_direct and "direct" not in named
    return other_exposures(False if unchanged else direct, named)


def _usual(table: UnitTable, name: str, option: str) -> str:
    if table.table.called(name):
        return name
    names = [each for each in table.names if not table.table.is_row_names(each)]
    if len(names) != 1:
        raise InputError(
            f"{table.table.source} has no column {name!r}. Choose among [{listing(names)}] "
            f"with {option}."
        )
    return names[0]


def _matched(
    data: pd.Series | pd.DataFrame, units: Units, files: Files, path: Path
) -> pd.Series | pd.DataFrame:
    """The rows of the design's units. Ids that are only written otherwise are never left out."""
    unknown = units.find(data.index) < 0
    if unknown.any():
        ids, absent = data.index[unknown], set(units.keys).difference(data.index)
        fact = f"{path}: {len(ids):,} ids are not among the design's {units.kind}s: {listing(ids)}."
        if absent and (why := why_unmatched(set(units.keys), set(data.index))):
            raise InputError(f"{fact} {why}")
        if unknown.all():
            raise InputError(f"{fact} Check the file, and name its id column with --id-column.")
        if not files.drop_unmatched:
            raise InputError(f"{fact} Correct them, or leave them out with --drop-unmatched.")
        warn(f"{fact} They are left out.")
    return data[~unknown]


def iv_table(fits: Estimates) -> pd.DataFrame:
    """Each exposure x and its instrument z, both free of the covariates, on the observed units.

    With them any IV routine gives the same estimates.
    """
    found, *others = {fit._data[0] for fit in fits.values() if fit._data}
    if others:
        raise InputError(
            "Each outcome is missing for other units, so give --instruments one --outcome."
        )
    outcomes, names = found.analysis.problem._outcomes, found.analysis.effects.names
    values = np.full((len(outcomes), 2 * len(names)), np.nan)
    values[found.analysis.rows] = np.vstack([found.x, found.z])[..., 0].T
    return outcomes.table(values, [f"{v}_{name}" for v in "xz" for name in names])
