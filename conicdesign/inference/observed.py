"""An experiment's assignment and outcomes, checked and matched to the design by id."""

from typing import Any

import numpy as np
import pandas as pd

from conicdesign.designs.design import Design, check_design
from conicdesign.designs.standard import assignment_of, zero_or_one
from conicdesign.errors import InputError, check_choice, listing, prefixed, warn
from conicdesign.exposure.suspects import check_numbers
from conicdesign.exposure.units import finite_numbers
from conicdesign.inference.experiments import Experiments
from conicdesign.inference.subgroups import Regression, regression_of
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
            "design. Check that it is the one that was drawn, and give the treatment taken up as "
            "takeup= (--takeup)."
        )
    return values[:, None]


def read_takeup(design: Design, takeup: Any, linear: bool) -> Array | None:
    """The treatment received, in the same form. With ``linear`` exposures it may be a share."""
    if takeup is None:
        return None
    problem, what = design.problem, "The take-up"
    if np.any(problem._units.find(ids := problem._units.label(takeup, what).index) < 0) and np.all(
        problem._outcomes.find(ids) >= 0
    ):
        raise InputError(
            f"{what} is by outcome unit, and must be by intervention unit. Where those are groups, "
            "such as villages, give the share of each that took it up."
        )
    column = problem._units.column(takeup, what, partial=True)
    if (blank := column.isna()).any():
        raise InputError(
            f"{what} is missing for {blank.sum():,} intervention units: "
            f"{listing(column.index[blank])}. Their neighbours' exposure needs it, so add it."
        )
    if problem._arms:
        return 1.0 * problem._arms.indicators(column, what)[:, None]
    values = finite_numbers(column, what)
    if linear and np.all((values >= 0) & (values <= 1)):
        return values[:, None]
    return 1.0 * zero_or_one(column, what)[:, None]


def read_outcomes(design: Design, y: Any, missing: str) -> dict[Any, tuple[Array, Array | None]]:
    """By name, what :func:`read_outcome` makes of each."""
    table = pd.DataFrame(design.problem._outcomes.align(y, "The outcome", partial=True))
    if table.columns.has_duplicates or table.columns.empty:
        raise InputError(f"The outcomes need distinct names, not [{listing(table.columns)}].")
    return {name: read_outcome(column, missing) for name, column in table.items()}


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


def observe(regression: Regression, g: Array, received: Array | None = None) -> Experiments:
    """The experiment that was run, if its effects can be estimated."""
    for prefix, part in regression.parts.items():
        size, terms = len(part.rows), len(part.model.names) + part.model.basis.shape[1]
        if size <= terms:
            raise InputError(
                f"{prefix}{size} outcome units fit the model's {terms} coefficients exactly, which "
                "leaves nothing to judge the error by. Use fewer covariates, or more units."
            )
    experiment = Experiments.of(regression, g, received=received)
    if not experiment.regular[0]:
        what, treated = ("assignment", g) if received is None else ("take-up", received)
        raise InputError(
            f"The first stage is zero: under this {what} the exposures do not vary apart from the "
            f"covariates and each other, so their effects cannot be estimated. Check the {what}, "
            f"which treats {treated.sum():,.0f} of {len(regression.problem._units):,} units."
            + " Subgroups must not depend on the treatment."
            * (len(regression.parts) > 1)
        )
    return experiment


def observe_each(
    design: Design, g: Any, y: Any, takeup: Any, missing: str, options: dict[str, Any]
) -> dict[Any, tuple[Experiments, Array]]:
    """For each outcome its experiment and values. Those with the same units share the first."""
    assignment, outcomes = read_assignment(design, g), read_outcomes(design, y, missing)
    received = read_takeup(design, takeup, options["exposure"] is None)
    samples: dict[bytes | None, Experiments] = {}
    found = {}
    for name, (values, rows) in outcomes.items():
        if (key := None if rows is None else rows.tobytes()) not in samples:
            with prefixed(f"For the outcome {name!r}: " * (len(outcomes) > 1 and rows is not None)):
                samples[key] = observe(regression_of(design, rows, **options), assignment, received)
        found[name] = samples[key], values
    return found
