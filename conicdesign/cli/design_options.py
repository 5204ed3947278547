"""The options of ``conicdesign design``, and the constraints that they state."""

from collections.abc import Iterator
from typing import Any

import click
from click import option

from conicdesign.cli.common import (
    FILE,
    error_options,
    is_given,
    jobs_option,
    max_p_option,
    named_values,
    options,
)
from conicdesign.errors import InputError, listing

_OPTIMISED = ("auto", "gaussian", "mixture", "exact")


STANDARD = (
    "bernoulli",
    "complete",
    "stratified",
    "cluster",
    "complete-cluster",
    "listed",
    "saturation",
    "complete-saturation",
    "leave-out",
    "shifted-blocks",
    "one-per-group",
)


network_options = options(
    option(
        "--units", type=FILE, help="A table of the outcome units, with those that have no edge."
    ),
    option(
        "--intervention-units", type=FILE, help="A table of the units to treat, if they differ."
    ),
    option("--undirected", is_flag=True, help="Each edge runs both ways."),
    option("--normalize", is_flag=True, help="Exposure is the share treated, not the count."),
    option("--matrix", is_flag=True, help="EDGES is a dense matrix."),
    option("--groups", metavar="COLUMN", help="No EDGES: expose each unit to its group."),
    option(
        "--leave-out", is_flag=True, help="With --groups: not to itself. With --own: not to that."
    ),
    option(
        "--coordinates",
        nargs=2,
        metavar="LAT LON",
        help="No EDGES: to those within --radius. Name a column of geopoints twice.",
    ),
    option("--radius", type=float, help="In km, or with --planar in the coordinates' unit."),
    option(
        "--nearest",
        type=int,
        metavar="K",
        help="With --coordinates: only to the K nearest, before --leave-out.",
    ),
    option(
        "--ring",
        type=float,
        nargs=2,
        multiple=True,
        metavar="FROM TO",
        help="With --coordinates: another exposure, to those at such a distance. Repeatable.",
    ),
    option(
        "--source-weight",
        metavar="COLUMN",
        help="With --coordinates: what each treated place counts for.",
    ),
    option(
        "--own",
        metavar="COLUMN",
        help="In --units: the treated unit that each is in, for --direct and --leave-out.",
    ),
    option("--planar", is_flag=True, help="The coordinates are x and y."),
    option("--outcome-id-column", metavar="COLUMN", help="In EDGES: who is exposed."),
    option(
        "--intervention-id-column",
        multiple=True,
        metavar="COLUMN",
        help="In EDGES: to whom. Repeat it for a column per friend.",
    ),
    option("--weight-column", metavar="COLUMN", help="In EDGES: how much."),
    option("--no-weights", is_flag=True, help="Every edge weighs 1, whatever EDGES holds."),
)


model_options = options(
    option(
        "--p", type=float, default=2.0, help="From 1 (any error correlation) to inf. Default 2."
    ),
    max_p_option,
    option(
        "--direct/--no-direct",
        default=None,
        help="Whether a unit's own treatment has an effect too.",
    ),
    option("--other", multiple=True, metavar="NAME=FILE", help="Another exposure. Repeatable."),
    option("--covariate", multiple=True, metavar="COLUMN", help="A numeric control. Repeatable."),
    option(
        "--fixed-effect", multiple=True, metavar="COLUMN", help="A categorical one. Repeatable."
    ),
    option(
        "--fill-blanks", is_flag=True, help="Fill blank covariates, and add an indicator for them."
    ),
    option(
        "--arm",
        multiple=True,
        metavar="NAME=SHARE",
        help="Repeat it for each arm, the reference first. A share may be a fraction.",
    ),
    option("--expected-exposure", is_flag=True, help="Control for each exposure's mean."),
    option("--intercept/--no-intercept", default=True, help="Include a constant (the default)."),
    option(
        "--target",
        multiple=True,
        metavar="EFFECT[=WEIGHT]",
        help="spillover (the default), or gate for the global effect. Repeat it for a sum.",
    ),
    option("--equal-weights", is_flag=True, help="The plain average of effects that differ."),
    option(
        "--control-degree/--no-control-degree",
        default=None,
        help="Control for the number of neighbours. The default with --equal-weights.",
    ),
    error_options,
    option(
        "--blocks",
        default="auto",
        metavar="auto|exact|components|COLUMN",
        help="How to split the problem.",
    ),
)


constraint_options = options(
    option("--budget", type=float, metavar="Q", help="The probability of treatment. Default 0.5."),
    option("--max-budget", type=float, metavar="Q", help="An upper limit on it."),
    option("--soft-budget", type=float, metavar="COST", help="Choose it, at this cost per unit."),
    option(
        "--probability",
        metavar="COLUMN",
        help="Each unit's own: 0 is never, 1 always, and a blank is set by a count or --spend.",
    ),
    option(
        "--spend", type=float, metavar="TOTAL", help="Choose the probabilities for this much money."
    ),
    option("--cost", metavar="COLUMN", help="With --spend: what treating each unit costs."),
    option("--min-probability", type=float, help="With --spend. Default 0.05."),
    option("--every-draw", is_flag=True, help="With --spend: no draw costs more."),
    option("--equal-probability", is_flag=True, help="With --spend: choose one for all."),
    option("--fixed-count", is_flag=True, help="Every draw treats the same number."),
    option("--count", type=int, help="Every draw treats exactly this many."),
    option("--strata", multiple=True, metavar="COLUMN", help="Fix the count in each stratum."),
    option(
        "--stratum-count", metavar="COLUMN", help="With --strata: that count, on each unit's row."
    ),
    option("--balance", multiple=True, metavar="COLUMN", help="Balance a numeric covariate."),
    option("--balance-levels", multiple=True, metavar="COLUMN", help="Balance a categorical one."),
    option("--max-ratio", type=float, help="The imbalance allowed, as a share of Bernoulli's."),
    option("--correlation-bounds", type=float, nargs=2, metavar="LOW HIGH", help="For all pairs."),
    option("--together", metavar="COLUMN", help="Units with one label share their assignment."),
    option("--independent", metavar="COLUMN", help="Units with different labels are uncorrelated."),
    option(
        "--max-variance",
        multiple=True,
        metavar="EFFECT=LIMIT",
        help="Cap an effect's worst-case variance. Repeatable.",
    ),
    option(
        "--penalty",
        multiple=True,
        metavar="TYPE=PRICE",
        help="Charge for passing a limit instead, as in balance=0.1. Repeatable.",
    ),
)


solving_options = options(
    option(
        "--method",
        type=click.Choice(_OPTIMISED + STANDARD),
        default="auto",
        metavar="NAME",
        help=f"Optimised: {', '.join(_OPTIMISED)}. Standard: {', '.join(STANDARD)}.",
    ),
    option(
        "--by", help="A standard design's column of labels, block length or file of assignments."
    ),
    option(
        "--saturation",
        type=float,
        multiple=True,
        metavar="SHARE",
        help="A level of the saturation design. Repeatable.",
    ),
    option(
        "--solver",
        default="auto",
        metavar="NAME",
        help="auto, dual, scs, clarabel, or another that CVXPY has.",
    ),
    option(
        "--solver-option",
        multiple=True,
        metavar="NAME=VALUE",
        help="For that solver, such as verbose=true. Repeatable.",
    ),
    option("--tighten", is_flag=True, help="Prove a tighter bound, for 0/1 designs only."),
    option("--tol", type=float, default=1e-6, help="Each block's certified gap. Default 1e-6."),
    option(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="For the solve, and again for the lists and for --tighten.",
    ),
    jobs_option,
)


def target_of(given: tuple[str, ...]) -> str | dict[str, Any]:
    """The argument for the flags --target. An effect without a weight has 1."""
    if len(given) < 2 and "=" not in "".join(given):
        return "".join(given) or "spillover"
    return named_values([text if "=" in text else f"{text}=1" for text in given], "--target")


def priced(tables: list[dict[str, Any]], prices: dict[str, Any]) -> list[dict[str, Any]]:
    """The constraints, with a price on those of the types that --penalty names."""
    types = list(dict.fromkeys(table.get("type") for table in tables))
    prices = {name.replace("-", "_"): price for name, price in prices.items()}
    if unknown := [name for name in prices if name not in types]:
        raise InputError(
            f"--penalty names {listing(unknown)}, but no constraint of that type is given. Give "
            "it too. The types are those of a study file, such as balance and fixed_count."
        )
    return [t | {"price": prices[t["type"]]} if t.get("type") in prices else t for t in tables]


def constraint_tables(given: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The flags' constraints, as a study file would write them."""
    if given["budget"] is not None:
        yield {"type": "budget", "q": given["budget"]}
    if given["max_budget"] is not None:
        yield {"type": "budget", "q": given["max_budget"], "at_most": True}
    if given["soft_budget"] is not None:
        yield {"type": "soft_budget", "cost": given["soft_budget"]}
    if given["count"] is not None:
        yield {"type": "fixed_count", "count": given["count"]}
    elif given["fixed_count"]:
        yield {"type": "fixed_count"}
    if given["stratum_count"] is not None and len(given["strata"]) != 1:
        raise InputError("--stratum-count goes with one --strata.")
    for name in given["strata"]:
        counts = {} if given["stratum_count"] is None else {"count": given["stratum_count"]}
        yield {"type": "fixed_count", "strata": name, "label": f"FixedCount by {name}", **counts}
    if given["probability"] is not None:
        yield {"type": "budget", "q": given["probability"], "label": "Probability by unit"}
    flags = {
        "total": "spend",
        "costs": "cost",
        "min_probability": "min_probability",
        "every_draw": "every_draw",
        "equal": "equal_probability",
    }
    if money := {key: given[flag] for key, flag in flags.items() if is_given(given[flag])}:
        if not {"total", "costs"} <= set(money):
            raise InputError("A budget in money needs both --spend and --cost.")
        yield {"type": "spending", **money}
    balanced = {"covariates": list(given["balance"]), "levels": list(given["balance_levels"])}
    if any(balanced.values()) != (given["max_ratio"] is not None):
        raise InputError(
            "--balance and --max-ratio go together, as in --balance age --max-ratio 0.1."
        )
    if given["max_ratio"] is not None:
        yield {"type": "balance", "max_ratio": given["max_ratio"], **balanced}
    if bounds := given["correlation_bounds"]:
        yield {"type": "correlation_bounds", "lower": bounds[0], "upper": bounds[1]}
    for effect, limit in named_values(given["max_variance"], "--max-variance").items():
        yield {
            "type": "max_variance",
            "effect": effect,
            "limit": limit,
            "label": f"MaxVariance of {effect}",
        }
    for kind in ("together", "independent"):
        if given[kind] is not None:
            yield {"type": kind, "groups": given[kind]}
