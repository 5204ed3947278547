"""``conicdesign design``."""

import math
import sys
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
    named_files,
    named_values,
    p_of,
    reads_files,
    say,
    warn_of_unused,
)
from conicdesign.cli.design_options import (
    STANDARD,
    constraint_options,
    constraint_tables,
    model_options,
    network_options,
    priced,
    solving_options,
    target_of,
)
from conicdesign.errors import InputError

if TYPE_CHECKING:
    from conicdesign.io.files import Files

_MODEL: tuple[str, ...] = ("covariate", "fixed_effect", "blocks", "intercept", "direct")
_MODEL += ("expected_exposure", "equal_weights", "control_degree")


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
@network_options
@model_options
@constraint_options
@solving_options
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
        priced(
            [
                *constraint_tables(given),
                *click.get_current_context().meta.get(study_file.TABLES, []),
            ],
            named_values(given["penalty"], "--penalty"),
        ),
        p=p_of(given),
        target=target_of(given["target"]),
        errors=study.errors_of(
            files, lambda: network.outcome_table("What is known of the errors"), given
        ),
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
    if method in STANDARD:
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
        if math.isfinite(gain := relaxation.possible_gain):
            say(f"Solved. A design can gain at most {gain:+.0%} over Bernoulli assignment.")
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
            "possible_gain": relaxation and relaxation.possible_gain,
            "regret": evaluation.regret,
            "equal_weights_cost": evaluation.equal_weights_cost,
            "estimated": evaluation.estimated,
            "constraints": evaluation.constraints,
            "fingerprint": result.fingerprint,
            "notes": problem.exposure.notes,
        },
    )
