"""An experiment's assignment and outcomes, checked and matched to the design by id."""

from typing import Any

import numpy as np
import pandas as pd

from conicdesign.designs.design import Design, check_design
from conicdesign.designs.standard import assignment_of
from conicdesign.errors import InputError, check_choice, listing, warn
from conicdesign.exposure.suspects import check_numbers
from conicdesign.exposure.units import finite_numbers
from conicdesign.inference.analysis import Analysis
from conicdesign.inference.experiments import Experiments
from conicdesign.linalg import Array


def read_assignment(design: Design, g: Any) -> Array:
    """The assignment as one canonical column, with a warning if the design never draws it."""
    check_design(design)
    column = design.problem._units.column(g, "The assignment")
    values = assignment_of(design.problem, column)
    if (impossible := design._impossible(values)).any():
        warn(
            f"The design could not have drawn this assignment: see the {impossible.sum():,} units "
            f"{listing(column.index[impossible])}. The results hold only for a draw from the "
            "design. Check that it is the one that was drawn, and not the treatment taken up."
        )
    return values[:, None]


def read_outcome(column: pd.Series, missing: str) -> tuple[Array, Array | None]:
    """The observed values, and their rows unless those are all."""
    check_choice("missing", missing, ("error", "drop"))
    what = "The outcome" if column.name in (None, 0) else f"The outcome {column.name!r}"
    absent = column.isna().to_numpy()
    if absent.all():
        raise InputError(f"{what} is missing for every unit. Check the column and its ids.")
    if absent.any() and missing == "error":
        raise InputError(
            f"{what} is missing for {absent.sum():,} of {len(absent):,} outcome units: "
            f"{listing(column.index[absent])}. Add them, or pass missing='drop' (--drop-missing) "
            "to rebuild the instrument for the rest. That is valid only if the treatment does "
            "not affect who is missing."
        )
    values = finite_numbers(column[~absent], what)
    check_numbers(values, what)
    return values, np.flatnonzero(~absent) if absent.any() else None


def observe(analysis: Analysis, g: Array) -> Experiments:
    """The experiment that was run, if its effects can be estimated."""
    size, terms = len(analysis.rows), len(analysis.model.names) + analysis.model.basis.shape[1]
    if size <= terms:
        raise InputError(
            f"{size} outcome units fit the model's {terms} coefficients exactly, which leaves "
            "nothing to judge the error by. Use fewer covariates, or more units."
        )
    experiment = Experiments.of(analysis, g)
    if not experiment.regular[0]:
        raise InputError(
            "The first stage is zero: under this assignment the exposures do not vary apart "
            "from the covariates and each other, so their effects cannot be estimated. Check "
            f"the assignment, which treats {g.sum():,} of {len(analysis.problem._units):,} units."
        )
    return experiment
