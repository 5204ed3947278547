"""The commands that say what a design can detect: power and simulate."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click import option

import conicdesign as cd
from conicdesign.cli.common import (
    ARCHIVE,
    FILE,
    SEED,
    Result,
    archive_argument,
    command,
    force_option,
    jobs_option,
    named_values,
    options,
    reads_files,
    results_option,
    shown,
    vcov_option,
)
from conicdesign.errors import InputError

if TYPE_CHECKING:
    from conicdesign.io.files import Files


_error_options = options(
    option(
        "--sigma",
        type=float,
        help="The outcome's sd, net of covariates. Default 1, or that of known errors.",
    ),
    option("--icc", type=float, help="Take this share of its variance to be common to a cluster."),
    option("--clusters", type=FILE, help="With --icc: a table with each outcome unit's cluster."),
    option(
        "--residuals", type=FILE, help="Take the errors to be a pilot's residuals, from this table."
    ),
    option("--column", metavar="COLUMN", help="The column of either table, if it has several."),
)


@command
@archive_argument
@option("--effect", type=float, multiple=True, help="An effect to give the power for. Repeatable.")
@option("--iid", is_flag=True, help="Take the errors to be independent, not the worst case.")
@_error_options
@option(
    "--power", "wanted", type=float, default=0.8, help="For the detectable effect. Default 0.8."
)
@option("--alpha", type=float, default=0.05, help="The level of the test. Default 0.05.")
@vcov_option
@reads_files
def power(
    files: "Files", archive: Path, effect: tuple[float, ...], wanted: float, **given: Any
) -> Result:
    """Give the minimum detectable size of every effect, and the power for given sizes.

    \b
    Examples:
      conicdesign power design.zip --sigma 0.5 --effect 0.2 --effect 0.4
      conicdesign power design.zip --sigma 0.5 --icc 0.1 --clusters units.csv --column village
    """
    import numpy as np

    from conicdesign.planning.power import PowerCurve

    design = cd.load(archive)
    name, errors = _errors(design.problem, files, given)
    files.check_used()
    lines, found = [f"Errors: {name}"], {}
    for of in design.problem._model.names:
        curve = PowerCurve.of(design, of=of, alpha=given["alpha"], vcov=given["vcov"], **errors)
        smallest = curve.detectable(wanted)
        chances = dict(zip(effect, curve.at(np.array(effect)), strict=True))
        lines += [
            f"The {of} effect{', by simulation' * curve.simulated}",
            f"  Minimum detectable effect at {wanted:.0%} power: {smallest:.4g}",
            *(f"  Power for an effect of {size:g}: {p:.1%}" for size, p in chances.items()),
        ]
        if math.isinf(smallest):
            lines.append("  The interval is unbounded too often for any size to reach that power.")
        found[of] = {
            "minimum_detectable_effect": smallest,
            "power": chances,
            "simulated": curve.simulated,
        }
    return Result(
        "\n".join(lines), {"errors": name, **next(iter(found.values())), "effects": found}
    )


def _errors(
    problem: "cd.Problem", files: "Files", given: dict[str, Any]
) -> tuple[str, dict[str, Any]]:
    """The errors that the flags of ``power`` describe: in words, and as its arguments."""
    from conicdesign.io import results

    sigma, icc, clusters, residuals = (
        given[key] for key in ("sigma", "icc", "clusters", "residuals")
    )
    if given["column"] is not None and residuals is None and clusters is None:
        raise InputError("--column is in the table of --residuals or --clusters. Give one.")
    if residuals is not None:
        if given["iid"] or any(value is not None for value in (sigma, icc, clusters)):
            raise InputError(
                "--residuals are the errors themselves. Leave out --iid, --sigma, --icc and "
                "--clusters."
            )
        values = results.residuals_of(problem, files, residuals, given["column"])
        return "residuals", {"errors": cd.ErrorModel.from_residuals(values)}
    if given["iid"]:
        if icc is not None or clusters is not None:
            raise InputError(
                "--iid errors share nothing. Leave out --iid, or --icc and --clusters."
            )
        return "homoskedastic", {"sigma": sigma, "icc": 0}
    if icc is None and clusters is None:
        around = ", around the known errors" * (problem._errors is not None)
        return f"the worst case for p = {problem._p:g}{around}", {"sigma": sigma}
    labels = clusters and results.clusters_of(problem, files, clusters, given["column"])
    return "cluster-correlated", {"sigma": sigma, "icc": icc, "clusters": labels}


@command
@click.argument("archives", type=ARCHIVE, nargs=-1, required=True)
@option(
    "--effect", multiple=True, metavar="NAME=SIZE", help="A true effect. Repeatable. Default 0."
)
@option("--binary", type=float, metavar="SHARE", help="A 0/1 outcome, with this mean untreated.")
@option("--counts", type=float, metavar="MEAN", help="A Poisson outcome, with this mean untreated.")
@_error_options
@option("--draws", type=int, default=1000, help="The number of experiments. Default 1,000.")
@option("--seed", type=SEED, required=True, help="Any whole number.")
@option("--level", type=float, default=0.95, help="Of the intervals. Default 0.95.")
@vcov_option
@results_option
@force_option
@jobs_option
@reads_files
def simulate(files: "Files", archives: tuple[Path, ...], **given: Any) -> Result:
    """Run each design many times beside Bernoulli assignment: error, coverage and power.

    The errors are independent and normal unless you say otherwise.

    \b
    Examples:
      conicdesign simulate design.zip --sigma 0.5 --effect spillover=0.3 --seed 1
      conicdesign simulate design.zip --binary 0.1 --effect spillover=0.2 --seed 1
    """
    from conicdesign.designs.standard import coins_like
    from conicdesign.io.publish import check_results_path

    if given["out"] is not None:
        check_results_path(given["out"], force=given["force"])
    designs = {str(path): cd.load(path) for path in archives}
    first = designs[str(archives[0])]
    outcomes = _outcomes(first.problem, files, given)
    files.check_used()
    table = cd.simulate(
        {"Bernoulli": coins_like(first), **designs},
        outcomes,
        n_jobs=given["jobs"],
        **{key: given[key] for key in ("draws", "seed", "level", "vcov")},
    ).droplevel("errors")
    brief = table[["truth", "bias", "rmse", "gain", "coverage", "power", "length", "unbounded"]]
    if (out := given["out"]) is not None:
        cd.write_results(brief if out.suffix == ".tex" else table, out, force=given["force"])
    by_design = {name: table.loc[name] for name in table.index.unique("design")}
    return Result(shown(brief, 3), {"designs": by_design})


def _outcomes(problem: "cd.Problem", files: "Files", given: dict[str, Any]) -> "cd.OutcomeModel":
    from conicdesign.planning.power import clustered_errors, typical_sd

    effects = named_values(given["effect"], "--effect")
    kinds = [kind for kind in ("binary", "counts") if given[kind] is not None]
    noise = [
        key for key in ("sigma", "icc", "clusters", "residuals", "column") if given[key] is not None
    ]
    if len(kinds) + bool(noise) > 1:
        raise InputError(f"--{kinds[0]} makes its own noise. Leave out --{[*kinds, *noise][1]}.")
    if kinds:
        return getattr(cd.OutcomeModel, kinds[0])(given[kinds[0]], effects)
    plain = not {"icc", "clusters", "residuals"} & {*noise}
    errors = _errors(problem, files, given | {"iid": plain})[1]
    if "errors" in errors:
        return cd.OutcomeModel.continuous(effects, errors["errors"])
    sd = typical_sd(problem, errors["sigma"])
    return cd.OutcomeModel.continuous(
        effects, clustered_errors(sd, errors["icc"], errors.get("clusters"))
    )
