"""The commands that describe designs: demo, compare, power and report."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click import option

import conicdesign as cd
from conicdesign.cli.common import (
    FILE,
    Result,
    archive_argument,
    command,
    force_option,
    reads_files,
)
from conicdesign.errors import InputError

if TYPE_CHECKING:
    from conicdesign.io.network import Files

_TRUE_EFFECT = 1.0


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
    relaxation = cd.solve(cd.Problem(network, p=2))
    design = cd.implement(relaxation)
    evaluation, g = cd.evaluate(design), design.draw(seed=20260701)
    noise = 0.3 * households.wealth + 0.5 * np.random.RandomState(1).normal(size=len(households))
    fit = cd.estimate(design, g, _TRUE_EFFECT * network.apply(g) + noise)
    (lower, upper), gap = fit.confint().iloc[0], relaxation.certificate.gap
    lines = [
        f"Network   {len(households):,} households in 20 villages, exposed to their friends",
        f"Design    certified gap {gap:.1e}; variance {evaluation.loss:.3f} times the bound",
        f"Gain      {evaluation.gain:+.0%} effective sample size over Bernoulli assignment",
        f"Draw      {g.sum():,} households treated",
        f"Estimate  {fit.coef.iloc[0]:.3f}, 95% interval {lower:.3f} to {upper:.3f} "
        f"(the truth is {_TRUE_EFFECT:g})",
    ]
    return Result(
        "\n".join(lines), {"gap": gap, "gain": evaluation.gain, "coef": fit.coef, "se": fit.se}
    )


@command
@click.argument("archives", type=FILE, nargs=-1, required=True)
@option(
    "--p", type=float, multiple=True, help="Repeatable. Default: 1, 2, inf and the designs' own."
)
def compare(archives: tuple[Path, ...], p: tuple[float, ...]) -> Result:
    """Compare designs with each other and with Bernoulli assignment.

    Each column gives the worst-case variance under one p. Smaller is better.

    \b
    Example:
      conicdesign compare robust.zip design.zip
    """
    designs = {str(path): cd.load(path) for path in archives}
    first = designs[str(archives[0])]
    table = cd.compare(
        {"Bernoulli": cd.bernoulli(first.problem, q=first.probabilities), **designs}, p or None
    )
    table.columns = [f"p={order:g}" for order in table.columns]
    return Result(table.to_string(float_format="{:.5g}".format), {"worst_case_variance": table})


@command
@archive_argument
@option("--effect", type=float, multiple=True, help="An effect to give the power for. Repeatable.")
@option("--sigma", type=float, help="The standard deviation of the errors. Default 1.")
@option("--iid", is_flag=True, help="Take the errors to be independent, not the worst case.")
@option("--residuals", type=FILE, help="Take them to be a pilot's residuals, from this table.")
@option("--column", metavar="COLUMN", help="Their column, if there are several.")
@option(
    "--power", "wanted", type=float, default=0.8, help="For the detectable effect. Default 0.8."
)
@option("--alpha", type=float, default=0.05, help="The level of the test. Default 0.05.")
@reads_files
def power(
    files: "Files", archive: Path, effect: tuple[float, ...], wanted: float, **given: Any
) -> Result:
    """Give the minimum detectable effect, and the power for given effects.

    \b
    Example:
      conicdesign power design.zip --sigma 0.5 --effect 0.2 --effect 0.4
    """
    from conicdesign.io.results import residuals_of

    design, sigma, errors = cd.load(archive), given["sigma"], None
    if given["residuals"] is not None:
        if given["iid"] or sigma is not None:
            raise InputError("--residuals are the errors themselves. Leave out --iid and --sigma.")
        errors = cd.ErrorModel.from_residuals(
            residuals_of(design.problem, files, given["residuals"], given["column"])
        )
    elif given["iid"]:
        errors = cd.ErrorModel.homoskedastic(1.0 if sigma is None else sigma)
    model: dict[str, Any] = {
        "errors": errors,
        "sigma": None if errors else sigma,
        "alpha": given["alpha"],
    }
    smallest, chances = (
        cd.minimum_detectable_effect(design, power=wanted, **model),
        cd.power(design, effect, **model),
    )
    name = errors.name if errors else f"the worst case for p = {design.problem.p:g}"
    lines = [
        f"Errors: {name}",
        f"Minimum detectable effect at {wanted:.0%} power: {smallest:.4g}",
        *(f"Power for an effect of {size:g}: {chance:.1%}" for size, chance in chances.items()),
    ]
    return Result(
        "\n".join(lines), {"errors": name, "minimum_detectable_effect": smallest, "power": chances}
    )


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
    design, out = cd.load(archive), out or archive.with_suffix(".html")
    cd.write_report(design, out, force=force)
    return Result(f"Wrote {out}", {"report": str(out), "fingerprint": design.fingerprint})
