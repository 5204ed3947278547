"""A study's problem and design, from the options of the command line or a study file."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from conicdesign.constraints.balance import Balance
from conicdesign.constraints.base import Constraint
from conicdesign.constraints.budget import Budget, SoftBudget
from conicdesign.constraints.correlation import CorrelationBounds, Independent, Together
from conicdesign.constraints.count import FixedCount
from conicdesign.constraints.linear import Linear
from conicdesign.constraints.penalty import Penalty
from conicdesign.constraints.spending import Spending
from conicdesign.constraints.variance import MaxVariance
from conicdesign.designs import special, standard
from conicdesign.designs.design import Design
from conicdesign.designs.saturation import saturation
from conicdesign.errors import InputError, check_choice, check_number, listing
from conicdesign.io.files import Files
from conicdesign.io.networks.formats import read_network
from conicdesign.io.networks.matrix import read_weights
from conicdesign.io.networks.sources import Network
from conicdesign.io.networks.wanted import Listed, Wanted
from conicdesign.problem.error_models import ErrorModel
from conicdesign.problem.problem import Problem
from conicdesign.problem.split import SPLITS

_NUMBER = (int, float)
_CONSTRAINTS: dict[str, tuple[Any, dict[str, Any], dict[str, Any]]] = {
    # For each type: its class, its required keys, and its optional ones.
    "budget": (Budget, {"q": (*_NUMBER, str)}, {"at_most": bool}),
    "soft_budget": (SoftBudget, {"cost": _NUMBER}, {}),
    "fixed_count": (FixedCount, {}, {"strata": str, "count": (int, str)}),
    "spending": (
        Spending,
        {"costs": str, "total": _NUMBER},
        {"min_probability": _NUMBER, "every_draw": bool, "equal": bool},
    ),
    "balance": (Balance, {"max_ratio": _NUMBER}, {"covariates": list, "levels": list}),
    "correlation_bounds": (
        CorrelationBounds,
        {},
        {"lower": _NUMBER, "upper": _NUMBER, "pairs": Path},
    ),
    "max_variance": (MaxVariance, {"effect": str, "limit": _NUMBER}, {}),
    "together": (Together, {"groups": str}, {}),
    "independent": (Independent, {"groups": str}, {}),
    "linear": (Linear, {"matrix": Path}, {"lower": _NUMBER, "upper": _NUMBER}),
}


def constraint_of(entry: Mapping[str, Any], network: Network, fill: bool = False) -> Constraint:
    """The constraint that a ``[[constraint]]`` table describes."""
    check_choice("The type of a constraint", entry.get("type"), _CONSTRAINTS)
    arguments = {key: value for key, value in entry.items() if key != "type"}
    what, (kind, required, optional) = (
        f"The {entry['type']} constraint",
        _CONSTRAINTS[entry["type"]],
    )
    allowed: dict[str, Any] = required | optional | {"label": str, "price": _NUMBER}
    if unknown := [key for key in arguments if key not in allowed]:
        raise InputError(f"{what} has no key {listing(unknown)}. Its keys are {listing(allowed)}.")
    if absent := [key for key in required if key not in arguments]:
        raise InputError(f"{what} needs the key {listing(absent)}.")
    if wrong := [key for key, value in arguments.items() if not isinstance(value, allowed[key])]:
        raise InputError(
            f"{what} cannot have {wrong[0]} = {arguments[wrong[0]]!r}: its type is wrong."
        )

    files, units = network.files, Listed(network.exposure.intervention_units)
    readers: dict[str, Callable[[Any], Any]] = {
        "strata": lambda name: network.labels(name, what),
        **dict.fromkeys(
            ("q", "count", "costs"), lambda v: network.numbers(v, what) if isinstance(v, str) else v
        ),
        "groups": lambda name: network.labels(name, what).dropna(),
        "matrix": lambda path: read_weights(
            files.source(path), Wanted(), files.id_column
        ).to_frame(),
        "pairs": lambda path: _pairs(
            read_network(files.source(path), Wanted(units, units, weight=False))
        ),
    }
    arguments = {
        key: readers[key](value) if key in readers else value for key, value in arguments.items()
    }
    if isinstance(entry.get("count"), str) and "strata" in arguments:
        arguments["count"] = _one_per_stratum(arguments["count"], arguments["strata"])
    if kind is Balance:
        names = ([str(name) for name in arguments.pop(key, [])] for key in ("covariates", "levels"))
        arguments["covariates"] = files.covariates(
            network.intervention_table(what), *names, fill=fill
        )
    price = arguments.pop("price", None)
    constraint = kind(**arguments)
    return constraint if price is None else Penalty(constraint, price, label=constraint.label)


def _one_per_stratum(counts: pd.Series, strata: pd.Series) -> pd.Series:
    by_stratum = counts.groupby(strata)
    if len(odd := by_stratum.nunique().loc[lambda n: n != 1].index):
        raise InputError(
            f"The column {counts.name!r} must hold one count for each stratum, and has none or "
            f"several for {listing(odd)}."
        )
    return by_stratum.first()


def problem_of(
    network: Network,
    constraints: Sequence[Mapping[str, Any]],
    *,
    direct: bool | None,
    covariate: Sequence[str],
    fixed_effect: Sequence[str],
    blocks: str,
    fill: bool,
    **arguments: Any,
) -> Problem:
    """The problem on this network. The remaining ``arguments`` go to :class:`Problem`."""
    if covariate or fixed_effect:
        table = network.outcome_table("A covariate")
        arguments["covariates"] = network.files.covariates(
            table, covariate, fixed_effect, fill=fill
        )
    if (
        fill
        and "covariates" not in arguments
        and all(c.get("type") != "balance" for c in constraints)
    ):
        raise InputError("--fill-blanks has no use without a covariate. Leave it out.")
    other = other_exposures(direct, network.other_exposures)
    if network.own is not None and not direct and "leave_out" not in network.options:
        raise InputError("--own is for --direct or --leave-out. Add one, or leave it out.")
    if network.own is not None and other and direct:
        other["direct"] = network.membership(network.exposure.intervention_units)
    return Problem(
        network.exposure,
        other=other,
        constraints=[constraint_of(entry, network, fill) for entry in constraints],
        blocks=_blocks(network, blocks),
        **arguments,
    )


def errors_of(
    files: Files,
    path: Callable[[], Path],
    given: Mapping[str, Any],
    known: Callable[[Any], Any] = lambda data: data,
) -> Any:
    """What the flags say of the errors. ``known`` picks the rows of the problem's units."""
    sd, baseline, predictors, clusters, icc = (
        given[key] for key in ("error_sd", "baseline", "noise_by", "error_cluster", "error_icc")
    )
    if (clusters is None) != (icc is None) or (predictors and not baseline):
        raise InputError("--error-cluster goes with --error-icc, and --noise-by with --baseline.")
    if sum(map(bool, (sd, baseline, clusters))) > 1:
        raise InputError("Give one of --error-sd, --baseline and --error-cluster.")
    if not (sd or baseline or clusters):
        return None
    table = files.units(path())
    if sd:
        return known(table.numbers(sd))
    if clusters:
        shared = check_number("--error-icc", icc, 0, 1)
        labels = known(table.labels(clusters))
        return ErrorModel.cluster_correlated((1 - shared) ** 0.5, labels, cluster_sd=shared**0.5)
    rounds, by = (
        known(pd.concat(map(table.numbers, names), axis=1)) if names else None
        for names in (baseline, predictors)
    )
    return ErrorModel.from_baseline(rounds, by)


def _blocks(network: Network, name: str) -> Any:
    """A column called "components" comes before the split of that name, which is the newer."""
    table = network.intervention_units or network.units
    column = name == "components" and table is not None and name in network.files.units(table).names
    return name if name in SPLITS and not column else network.labels(name, "--blocks")


def other_exposures(direct: bool | None, named: Mapping[str, Any]) -> dict[str, Any] | None:
    """The argument ``other`` for these exposures and for --direct, --no-direct or neither."""
    if direct is None:
        return dict(named) or None
    if "direct" in named:
        raise InputError(
            "With --direct or --no-direct, no other exposure can be called 'direct'. Rename it."
        )
    return {"direct": "direct" if direct else None, **named}


def standard_design(
    problem: Problem, network: Network, method: str, by: str | None, levels: Sequence[float]
) -> Design:
    """The standard design called ``method``. ``by`` is its column, its length or its file."""
    plain: dict[str, Callable[[Problem], Design]] = {
        "bernoulli": standard.bernoulli,
        "complete": standard.complete,
        "leave-out": special.leave_out,
        "one-per-group": special.one_per_group,
    }
    if method in plain:
        if by is not None:
            raise InputError(f"--method {method} takes no --by. Leave it out.")
        return plain[method](problem)
    if by is None or (method == "shifted-blocks" and not by.isdecimal()):
        needs = {"shifted-blocks": "the length of a block", "listed": "a file of assignments"}
        raise InputError(
            f"--method {method} needs --by, with {needs.get(method, 'a column of labels')}."
        )
    if method.endswith("saturation"):
        if not levels:
            raise InputError(
                f"--method {method} needs its levels, as in --saturation 0 --saturation 0.5."
            )
        clusters = network.labels(by, "--by")
        return saturation(problem, clusters, levels, fixed_count=method != "saturation")
    if method == "stratified":
        return standard.stratified(problem, network.labels(by, "--by"))
    if method == "shifted-blocks":
        return special.shifted_blocks(problem, int(by))
    if method == "listed":
        table = network.files.units(Path(by), set(problem._units.keys))
        names = [name for name in table.names if not table.table.is_row_names(name)]
        return standard.from_assignments(
            problem, pd.DataFrame(map(table.labels if problem.arms else table.numbers, names))
        )
    return standard.cluster(
        problem, network.labels(by, "--by"), fixed_count=method == "complete-cluster"
    )


def _pairs(edges: Any) -> pd.DataFrame:
    first, second = edges.matrix.nonzero()
    return pd.DataFrame(
        {"first": edges.outcome_units[first], "second": edges.intervention_units[second]}
    )
