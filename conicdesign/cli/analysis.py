"""The commands that use a saved design in the field: draw, estimate and verify."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click import option

import conicdesign as cd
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
    say,
    vcov_option,
    warn_of_unused,
)
from conicdesign.errors import InputError

if TYPE_CHECKING:
    from conicdesign.io.files import Files

_treatment = option(
    "--treatment", metavar="COLUMN", help="In the assignment file. Default: treated, or arm."
)


@command
@archive_argument
@option("--seed", type=SEED, required=True, help="A whole number, fixed before you look.")
@option("--out", type=FILE, required=True, help="A .csv, .tsv, .xlsx, .dta or .parquet file.")
@force_option
def draw(archive: Path, seed: int, out: Path, force: bool) -> Result:
    """Draw the assignment, as columns unit and treated, or arm.

    Draw once. Put the seed and the fingerprint in your pre-analysis plan.

    \b
    Example:
      conicdesign draw design.zip --seed 20260701 --out assignment.csv
    """
    design = cd.load(archive)
    g = design.draw(seed)
    cd.write_table(g, out, force=force)
    for note in design._notes():
        say(f"Note: {note}")
    arms = {arm: (g == arm).sum() for arm in design.problem.arms or ()}
    treated = sum([*arms.values()][1:]) if arms else g.sum()
    by_arm = f" ({', '.join(f'{arm} {n:,}' for arm, n in arms.items())})" * bool(arms)
    data = {
        "seed": seed,
        "fingerprint": design.fingerprint,
        "n_treated": treated,
        "n_units": len(g),
    }
    return Result(
        f"Treated:     {treated:,} of {len(g):,}{by_arm}\nSeed:        {seed}\n"
        f"Fingerprint: {design.fingerprint}",
        data | ({"arms": arms} if arms else {}),
    )


@command
@archive_argument
@option("--assignment", type=FILE, required=True, help="The file that draw wrote, or your own.")
@option("--outcomes", type=FILE, required=True, help="A table with a row per outcome unit.")
@option("--outcome", multiple=True, metavar="COLUMN", help="Repeatable. Default: outcome.")
@_treatment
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
@force_option
@jobs_option
@reads_files
def estimate(files: "Files", archive: Path, outcomes: Path, level: float, **given: Any) -> Result:
    """Estimate the effects, with standard errors and intervals.

    \b
    Examples:
      conicdesign estimate design.zip --assignment assignment.csv --outcomes survey.csv
      conicdesign estimate design.zip --assignment assignment.csv --outcomes survey.dta \\
          --outcome takeup --drop-missing --test-draws 1999 --seed 1
    """
    from conicdesign.io import results, study

    if (given["test_draws"] is None) != (given["seed"] is None):
        raise InputError("A randomisation test needs both --test-draws and --seed.")
    for flag in ("null", "statistic"):
        if given[flag] is not None and given["seed"] is None:
            raise InputError(
                f"--{flag} is for the randomisation test. Add --test-draws and --seed."
            )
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
    }
    files.check_used()
    texts, data = [], {}
    fits = cd.estimate(design, g, y, vcov=given["vcov"], **model)
    tables = fits.tidy(level)
    for name, fit in fits.items():
        table = tables.loc[name]
        texts.append(
            f"{name}: {fit.n_units:,} units, {100 * level:g}% intervals\n"
            f"{table.to_string(float_format='{:.5g}'.format)}"
        )
        texts += fit._unbounded(level)
        unbounded = (table.upper - table.lower).map(math.isinf)
        data[name] = {**table.to_dict(), "unbounded": unbounded, "n_units": fit.n_units}
        if len(problem.arms or ()) > 2:
            contrasts = fit.contrasts()._table(level)
            texts.append(contrasts.rename_axis("contrast").to_string(float_format="{:.5g}".format))
            data[name]["contrasts"] = contrasts.to_dict()
        if given["seed"] is not None:
            test = partial(
                cd.randomization_test,
                design,
                g,
                y[name],
                statistic=given["statistic"] or "studentized",
                draws=given["test_draws"],
                seed=given["seed"],
                n_jobs=given["jobs"],
                **model,
            )
            joint = len(table) > 1 and given["statistic"] != "estimate"
            text, data[name]["randomization"] = _tested(
                test, list(table.index), given["null"] or 0.0, level, joint=joint
            )
            texts.append(text)
    if given["instruments"] is not None:
        cd.write_table(
            results.iv_table(design, g, y, model), given["instruments"], force=given["force"]
        )
    return Result("\n\n".join(texts), data.popitem()[1] if len(data) == 1 else {"outcomes": data})


def _tested(
    test: "Callable[..., cd.RandomizationTest]",
    effects: list[str],
    null: float,
    level: float,
    *,
    joint: bool,
) -> tuple[str, dict[str, Any]]:
    """The test of each effect, and perhaps of all at once. The first one's keys stand on top."""
    from conicdesign.inference.randomization import interval_text

    lines, found = [], {}
    for effect in effects:
        result = test(null=null, of=effect)
        lower, upper = result.confint(level).iloc[0]
        lines += [
            f"Randomisation test of {effect}: p-value {result.pvalue:.4g}, interval "
            f"{interval_text(lower, upper)}.",
            f"  {result.hypothesis}",
        ]
        ends = {"lower": lower, "upper": upper, "unbounded": math.isinf(upper - lower)}
        found[effect] = {"pvalue": result.pvalue, **ends, "hypothesis": result.hypothesis}
    data = {**found[effects[0]], "effects": found}
    if joint:
        result = test(null=dict.fromkeys(effects, null))
        lines += [f"Joint test: p-value {result.pvalue:.4g}.", f"  {result.hypothesis}"]
        data["joint"] = {"pvalue": result.pvalue, "hypothesis": result.hypothesis}
    return "\n".join(lines), data


@command
@archive_argument
@option("--assignment", type=FILE, help="With --seed: check that this is the draw.")
@option("--seed", type=SEED)
@_treatment
@option("--fingerprint", help="Check that this is the design that was registered.")
@option("--export", type=FILE, help="Also write the proof as NumPy arrays, such as proof.npz.")
@force_option
@reads_files
def verify(
    files: "Files",
    archive: Path,
    assignment: Path | None,
    treatment: str | None,
    export: Path | None,
    force: bool,
    **claims: Any,
) -> Result:
    """Check a design's archive, its certificate and its draw.

    The bounds are worked out again from the data, without a solver. The exit status is 0 only
    if every check passes.

    \b
    Example:
      conicdesign verify design.zip --assignment assignment.csv --seed 20260701
    """
    from conicdesign.io.results import assignment_of

    design = cd.load(archive)
    g = None if assignment is None else assignment_of(design.problem, files, assignment, treatment)
    files.check_used()
    if g is None:
        warn_of_unused(["treatment"], "there is no --assignment")
    result = cd.verify(design, g=g, **claims)
    if export is None:
        warn_of_unused(["force"], "there is no --export")
    elif design.certificate is None:
        raise InputError(f"A {design.method} design has no proof to export. Leave out --export.")
    else:
        design.certificate.export(export, force=force)
    data = {
        "passed": result.passed,
        "fingerprint": result.fingerprint,
        "checks": result.checks,
        "notes": result.notes,
    }
    return Result(str(result), data, failed=not result)
