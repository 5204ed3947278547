"""``conicdesign estimate``."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click import option

import conicdesign as cd
from conicdesign.cli.combinations import parse_combinations
from conicdesign.cli.common import (
    FILE,
    SEED,
    Result,
    archive_argument,
    command,
    error_options,
    force_option,
    jobs_option,
    max_p_option,
    named_files,
    p_of,
    reads_files,
    results_option,
    shown,
    treatment_option,
    vcov_option,
)
from conicdesign.errors import InputError

if TYPE_CHECKING:
    from conicdesign.io.files import Files


@command
@archive_argument
@option("--assignment", type=FILE, required=True, help="The file that draw wrote, or your own.")
@option("--outcomes", type=FILE, required=True, help="A table with a row per outcome unit.")
@option("--outcome", multiple=True, metavar="COLUMN", help="Repeatable. Default: outcome.")
@treatment_option
@option("--covariate", multiple=True, metavar="COLUMN", help="A further numeric control.")
@option("--fixed-effect", multiple=True, metavar="COLUMN", help="A further categorical one.")
@option("--fill-blanks", is_flag=True, help="Fill their blanks, and add an indicator for them.")
@option("--drop-missing", is_flag=True, help="Leave out units whose outcome is missing.")
@option("--whiten/--no-whiten", default=True, help="Use the optimal instrument (the default).")
@option("--target", type=click.Choice(["spillover", "gate"]), help="If not the design's own.")
@option("--any-treated", is_flag=True, help="Exposure is having at least one treated neighbour.")
@option("--direct/--no-direct", default=None, help="Model a direct effect, or rule it out.")
@option(
    "--other",
    multiple=True,
    metavar="NAME=FILE",
    help="Add an exposure: directed edges, with their weights as they stand. Repeatable.",
)
@option("--p", type=float, help="Whiten for this p, if not the design's own.")
@max_p_option
@option(
    "--equal-weights/--no-equal-weights",
    default=None,
    help="The plain average of effects that differ, with a control for degree.",
)
@error_options
@option(
    "--expected-exposure/--no-expected-exposure",
    default=None,
    help="Control for each exposure's mean.",
)
@option("--by", multiple=True, metavar="COLUMN", help="Effects by subgroup, and their differences.")
@option(
    "--takeup",
    metavar="COLUMN",
    help="The treatment received, in the assignment file. Or in the outcomes, of the same units.",
)
@option(
    "--combine",
    multiple=True,
    metavar="NAME=SUM",
    help="A linear combination, such as total=spillover+0.5*direct. Repeatable.",
)
@vcov_option
@option("--level", type=float, default=0.95, help="Of the intervals. Default 0.95.")
@option("--test-draws", type=int, metavar="N", help="Add a randomisation test of N draws.")
@option("--seed", type=SEED, help="For that test.")
@option("--null", type=float, help="The size that it tests, for each effect. Default 0.")
@option(
    "--statistic",
    type=click.Choice(["studentized", "estimate"]),
    help="What it ranks. Default: studentized.",
)
@option("--instruments", type=FILE, help="Also write the exposures and instruments to this file.")
@results_option
@force_option
@jobs_option
@reads_files
def estimate(files: "Files", archive: Path, outcomes: Path, level: float, **given: Any) -> Result:
    """Estimate the effects, with standard errors and intervals.

    \b
    Examples:
      conicdesign estimate design.zip --assignment assignment.csv --outcomes survey.csv
      conicdesign estimate design.zip --assignment assignment.csv --outcomes survey.dta \\
          --outcome income --outcome debt --by sex --drop-missing --test-draws 1999 --seed 1 \\
          --out table.tex
    """
    from conicdesign.cli import randomization
    from conicdesign.io import publish, results, study
    from conicdesign.io.tables.write import check_destination

    plan = randomization.planned(given)
    if len(given["by"]) > 1:
        raise InputError("Give one --by at a time. To cross two, make a column that holds both.")
    if given["out"] is not None:
        publish.check_results_path(given["out"], force=given["force"])
        if given["null"]:
            raise InputError(
                "The table of --out has tests of no effect. Leave out --null or --out."
            )
    if given["instruments"] is not None:
        check_destination(given["instruments"], force=given["force"])
    design = cd.load(archive)
    problem = design.problem
    g = results.assignment_of(problem, files, given["assignment"], given["treatment"])
    y = results.outcomes_of(problem, files, outcomes, given["outcome"])
    if both := [name for name in y if name in (*given["baseline"], given["error_sd"])]:
        raise InputError(
            f"The errors cannot be learnt from the outcome {both[0]!r} itself, which would bias "
            "the estimate. Use a column from before the treatment."
        )
    model: dict[str, Any] = {
        "whiten": given["whiten"],
        "covariates": results.added_covariates(
            problem,
            files,
            outcomes,
            given["covariate"],
            given["fixed_effect"],
            given["fill_blanks"],
        ),
        "missing": "drop" if given["drop_missing"] else "error",
        "other": results.amended_exposures(
            problem, files, given["direct"], named_files(given["other"])
        ),
        **{key: given[key] for key in ("target", "expected_exposure", "equal_weights")},
        "p": p_of(given),
        "errors": study.errors_of(
            files,
            lambda: outcomes,
            given,
            lambda data: data[problem._outcomes.find(data.index) >= 0],
        ),
        "exposure": cd.AnyTreated(problem.exposure) if given["any_treated"] else None,
        "by": results.labels_of(problem, files, outcomes, *given["by"]) if given["by"] else None,
        "takeup": given["takeup"]
        and results.takeup_of(problem, files, (given["assignment"], outcomes), given["takeup"]),
    }
    files.check_used()
    fits = cd.estimate(design, g, y, vcov=given["vcov"], **model)
    combinations = parse_combinations(given["combine"], fits.coef.index.tolist())
    fits.tidy(level)  # It warns of what is doubtful.
    reports = {name: _estimated(fit, combinations, level) for name, fit in fits.items()}
    tests: dict[str, cd.RandomizationTests] = {}
    if plan is not None:
        tests, joint = randomization.run(fits, plan, given["jobs"])
        for name, (texts, data) in reports.items():
            text, data["randomization"] = randomization.described(name, tests, joint, level)
            texts.append(text)
    if given["instruments"] is not None:
        cd.write_table(results.iv_table(fits), given["instruments"], force=given["force"])
    if given["out"] is not None:
        cd.write_results(
            fits,
            given["out"],
            combine=combinations,
            tests=tests.values(),
            level=level,
            force=given["force"],
        )
    by_outcome = {name: data for name, (_, data) in reports.items()}
    return Result(
        "\n\n".join(text for texts, _ in reports.values() for text in texts),
        by_outcome.popitem()[1] if len(reports) == 1 else {"outcomes": by_outcome},
    )


def _estimated(
    fit: "cd.Estimate", combinations: dict[str, dict[str, float]], level: float
) -> tuple[list[str], dict[str, Any]]:
    """One outcome's tables, as paragraphs and as data."""
    table = fit._table(level)
    texts = [
        f"{fit._outcome}: {fit.n_units:,} units, mean {fit.mean:.5g}, {100 * level:g}% intervals\n"
        + shown(table),
        *fit._unbounded(level),
    ]
    unbounded = (table.upper - table.lower).map(math.isinf)
    data = {**table.to_dict(), "unbounded": unbounded, "n_units": fit.n_units, "mean": fit.mean}
    further = {
        key: fit.combine(named)._table(level).rename_axis(key.removesuffix("s"))
        for key, named in (("contrasts", fit._contrasts), ("combinations", combinations))
        if named
    }
    if fit.first_stage is not None:
        further["first_stage"] = fit._own_stages(level).rename_axis("first stage")
    return [*texts, *map(shown, further.values())], data | {
        k: t.to_dict() for k, t in further.items()
    }
