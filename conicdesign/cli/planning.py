"""The commands that describe designs: demo, compare, power and report."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click import option

import conicdesign as cd
from conicdesign.cli.common import (
    ARCHIVE,
    FILE,
    Result,
    archive_argument,
    command,
    force_option,
    reads_files,
    vcov_option,
)
from conicdesign.errors import InputError

if TYPE_CHECKING:
    from conicdesign.io.files import Files

_TRUE_EFFECTS = {"spillover": 1.0, "direct": 0.5}


@command
@option("--files", is_flag=True, help="Also write its edges.csv and units.csv, to try commands on.")
@force_option
def demo(files: bool, force: bool) -> Result:
    """Design, draw and estimate on a generated village network.

    \b
    Example:
      conicdesign demo
    """
    import numpy as np

    network, households = cd.village_network(villages=20, size=15, friends=6)
    if files:
        weights = network.to_frame().rename_axis(columns="friend").stack().rename("weight")
        cd.write_table(weights[weights > 0].reset_index("friend"), "edges.csv", force=force)
        cd.write_table(households, "units.csv", force=force)
    relaxation = cd.solve(
        cd.Problem(network, p=2, other="direct", covariates=households.village.astype("category"))
    )
    design = cd.implement(relaxation)
    evaluation, g = cd.evaluate(design), design.draw(seed=20260701)
    noise = 0.3 * households.wealth + 0.5 * np.random.RandomState(1).normal(size=len(households))
    y = _TRUE_EFFECTS["spillover"] * network.apply(g) + _TRUE_EFFECTS["direct"] * g + noise
    fit, gap = cd.estimate(design, g, y), relaxation.certificate.gap
    blocks = relaxation.blocks.query("size > 1")
    solvers = " and ".join(sorted(set(blocks["solver"]))).replace("scs", "SCS")
    lines = [
        f"Network   {len(households):,} households in 20 villages, exposed to their friends",
        f"Solver    {len(blocks)} semidefinite programs by {solvers}; certified gap {gap:.1e}",
        f"Design    variance {evaluation.loss:.3f} times the bound",
        f"Gain      {evaluation.gain:+.0%} effective sample size over Bernoulli assignment",
        f"Draw      {g.sum():,} households treated",
        *(
            f"Estimate  {name} effect {row.coef:.3f}, 95% interval {row.lower:.3f} to "
            f"{row.upper:.3f} (the truth is {_TRUE_EFFECTS[name]:g})"
            for name, row in fit.tidy().iterrows()
        ),
    ]
    return Result(
        "\n".join(lines), {"gap": gap, "gain": evaluation.gain, "coef": fit.coef, "se": fit.se}
    )


@command
@click.argument("archives", type=ARCHIVE, nargs=-1, required=True)
@option(
    "--p", type=float, multiple=True, help="Repeatable. Default: 1, 2, inf and the designs' own."
)
@option(
    "--instrument",
    type=click.Choice(["own", "best"]),
    default="own",
    help="The one that estimate will use (the default), or that of estimate --p for each p.",
)
def compare(archives: tuple[Path, ...], p: tuple[float, ...], instrument: str) -> Result:
    """Compare designs with each other and with Bernoulli assignment.

    Each column gives the worst-case variance under one p. Smaller is better.

    \b
    Example:
      conicdesign compare robust.zip design.zip
    """
    from conicdesign.designs.standard import coins_like

    designs = {str(path): cd.load(path) for path in archives}
    first = designs[str(archives[0])]
    effects = first.problem._model.names
    table = cd.compare(
        {"Bernoulli": coins_like(first), **designs},
        p or None,
        of=effects,
        instrument=instrument,
    )
    tables = {name: table[name].rename(columns="p={:g}".format) for name in effects}
    texts = [
        each.rename_axis(index=None, columns=name).to_string(float_format="{:.5g}".format)
        for name, each in tables.items()
    ]
    return Result(
        "\n\n".join(texts), {"worst_case_variance": tables[effects[0]], "variances": tables}
    )


@command
@archive_argument
@option("--effect", type=float, multiple=True, help="An effect to give the power for. Repeatable.")
@option(
    "--sigma",
    type=float,
    help="The outcome's standard deviation, net of covariates. Default 1, or that of known errors.",
)
@option("--iid", is_flag=True, help="Take the errors to be independent, not the worst case.")
@option("--icc", type=float, help="Take this share of their variance to be common to a cluster.")
@option("--clusters", type=FILE, help="With --icc: a table with each outcome unit's cluster.")
@option("--residuals", type=FILE, help="Take them to be a pilot's residuals, from this table.")
@option("--column", metavar="COLUMN", help="The column of either table, if it has several.")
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
@archive_argument
@option("--out", type=FILE, help="The page to write. Default: the archive's name, with .html.")
@force_option
def report(archive: Path, out: Path | None, force: bool) -> Result:
    """Write one self-contained HTML page for a pre-analysis plan.

    \b
    Example:
      conicdesign report design.zip --out design.html
    """
    design, out = (
        cd.load(archive),
        out or Path(archive if archive.name else archive.resolve()).with_suffix(".html"),
    )
    cd.write_report(design, out, force=force)
    return Result(f"Wrote {out}", {"report": str(out), "fingerprint": design.fingerprint})
