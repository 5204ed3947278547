"""``conicdesign design``."""

import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click import option

import conicdesign as cd
from conicdesign.cli import study_file
from conicdesign.cli.common import (
    FILE,
    Result,
    command,
    force_option,
    is_given,
    jobs_option,
    named_files,
    named_values,
    options,
    reads_files,
    say,
    warn_of_unused,
)
from conicdesign.errors import InputError, listing

if TYPE_CHECKING:
    from conicdesign.io.files import Files

_OPTIMISED = ("auto", "gaussian", "mixture", "exact")
_MODEL = ("covariate", "fixed_effect", "blocks", "p", "intercept", "target", "direct")
_STANDARD = (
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

_network = options(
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
    option("--nearest", type=int, metavar="K", help="With --coordinates: only to the K nearest."),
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
_model = options(
    option(
        "--p", type=float, default=2.0, help="From 1 (any error correlation) to inf. Default 2."
    ),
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
        type=click.Choice(["spillover", "gate"]),
        default="spillover",
        help="The effect to design for; gate is the global average effect.",
    ),
    option(
        "--blocks",
        default="auto",
        metavar="auto|exact|components|COLUMN",
        help="How to split the problem.",
    ),
)
_constraints = options(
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
        "--penalty",
        multiple=True,
        metavar="TYPE=PRICE",
        help="Charge for passing a limit instead, as in balance=0.1. Repeatable.",
    ),
)
_solving = options(
    option(
        "--method",
        type=click.Choice(_OPTIMISED + _STANDARD),
        default="auto",
        metavar="NAME",
        help=f"Optimised: {', '.join(_OPTIMISED)}. Standard: {', '.join(_STANDARD)}.",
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


@command
@click.argument("edges", type=FILE, required=False)
@option("--out", type=FILE, required=True, help="The archive to write, such as design.zip.")
@force_option
@option(
    "--study",
    type=FILE,
    is_eager=True,
    expose_value=False,
    callback=study_file.read_study,
    help="A TOML file of these options, and of any further constraints.",
)
@_network
@_model
@_constraints
@_solving
@reads_files
def design(
    files: "Files", out: Path, force: bool, method: str, by: str | None, **given: Any
) -> Result:
    """Find the best design for a network, and save it.

    EDGES has a row for each link: the unit that is exposed, the unit to whose treatment it is
    exposed, and perhaps a weight. Or it is a graph file: Matrix Market, GraphML, GML, GEXF, Pajek,
    NetworkX, .gal, .gwt or .kwt.

    \b
    Examples:
      conicdesign design friends.csv --undirected --normalize --direct --out design.zip
      conicdesign design edges.dta --units farmers.dta --direct --count 400 --out design.zip
      conicdesign design --units schools.xlsx --coordinates lat lon --radius 3 --direct \\
          --expected-exposure --out design.zip
      conicdesign design --study study.toml --out design.zip
    """
    from conicdesign import atomic
    from conicdesign.io import study
    from conicdesign.io.networks.sources import OPTIONS, Network

    atomic.check_writable(out, force=force)
    given["drop_unmatched"] = files.drop_unmatched
    network = Network(
        files,
        given["units"],
        given["intervention_units"],
        {name: value for name, value in given.items() if name in OPTIONS and is_given(value)},
        named_files(given["other"]),
        same_units=bool(given["direct"]) and given["own"] is None,
        own=given["own"],
    )
    problem = study.problem_of(
        network,
        _priced(
            [
                *_constraint_tables(given),
                *click.get_current_context().meta.get(study_file.TABLES, []),
            ],
            named_values(given["penalty"], "--penalty"),
        ),
        expected_exposure=given["expected_exposure"],
        arms=named_values(given["arm"], "--arm") or None,
        fill=given["fill_blanks"],
        **{key: given[key] for key in _MODEL},
    )
    for name, exposure in {"": problem.exposure, **network.other_exposures}.items():
        for note in exposure.notes:
            say(f"Note{name and f' on {name}'}: {note}")

    relaxation = None
    if given["saturation"] and not method.endswith("saturation"):
        raise InputError("--saturation goes with --method saturation or complete-saturation.")
    if method in _STANDARD:
        result = study.standard_design(problem, network, method, by, given["saturation"])
        files.check_used()
        warn_of_unused(
            ("solver", "solver_option", "tol", "time_limit", "tighten"),
            f"--method {method} solves nothing",
        )
        if result._breaches:
            raise InputError(
                f"{' '.join(result._breaches)} --method {method} takes only the probability of "
                "treatment from the constraints. Use --budget, or leave out --method."
            )
    elif by is not None:
        raise InputError(
            "--by goes with a standard --method. To fix counts by group, use --strata."
        )
    else:
        files.check_used()
        effort = {"time_limit": given["time_limit"], "n_jobs": given["jobs"]}
        with redirect_stdout(sys.stderr):  # A solver's log is no part of the result.
            relaxation = cd.solve(
                problem,
                solver=given["solver"],
                solver_options=named_values(given["solver_option"], "--solver-option"),
                tol=given["tol"],
                **effort,
            )
        result = cd.implement(relaxation, method=method, **effort)
        result = cd.tighten(result, **effort) if given["tighten"] else result
    cd.save(result, out, force=force)
    say(f"Saved the {result.method} design as {out}.")
    evaluation = cd.evaluate(result)
    shown = [part for part in (problem, relaxation, evaluation) if part is not None]
    text = "\n".join([*map(str, shown), f"Fingerprint: {result.fingerprint}"])
    return Result(
        text,
        {
            "objective": relaxation and relaxation.objective,
            "gap": relaxation and relaxation.certificate.gap,
            "worst_case_variance": evaluation.worst_case_variance,
            "variances": evaluation.variances,
            "n_outcome_units": len(problem.outcome_units),
            "n_intervention_units": len(problem.intervention_units),
            "method": result.method,
            "q": evaluation.treated_mean / len(problem.intervention_units),
            "loss": evaluation.loss,
            "gain": evaluation.gain,
            "estimated": evaluation.estimated,
            "constraints": evaluation.constraints,
            "fingerprint": result.fingerprint,
            "notes": problem.exposure.notes,
        },
    )


def _priced(tables: list[dict[str, Any]], prices: dict[str, Any]) -> list[dict[str, Any]]:
    """The constraints, with a price on those of the types that --penalty names."""
    types = list(dict.fromkeys(table.get("type") for table in tables))
    prices = {name.replace("-", "_"): price for name, price in prices.items()}
    if unknown := [name for name in prices if name not in types]:
        raise InputError(
            f"--penalty names {listing(unknown)}, but no constraint of that type is given. Give "
            "it too. The types are those of a study file, such as balance and fixed_count."
        )
    return [t | {"price": prices[t["type"]]} if t.get("type") in prices else t for t in tables]


def _constraint_tables(given: dict[str, Any]) -> Iterator[dict[str, Any]]:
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
        yield {"type": "budget", "q": given["probability"]}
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
    for kind in ("together", "independent"):
        if given[kind] is not None:
            yield {"type": kind, "groups": given[kind]}
