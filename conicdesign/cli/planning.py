"""The commands that describe designs: demo, compare and report."""

from pathlib import Path
from typing import Any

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
    named_values,
)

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
@option("--out", type=FILE, help="The page to write. Default: the archive's name, with .html.")
@option("--title", help="The study's name.")
@option("--noun", default="units", help="What is treated, in the plural, such as households.")
@option(
    "--define", multiple=True, metavar="NAME=TEXT", help="An exposure in your words. Repeatable."
)
@option("--seed", type=SEED, help="That of the draw, if the page is to register it.")
@option("--outcome", multiple=True, metavar="NAME", help="A planned outcome. Repeatable.")
@option("--by", multiple=True, metavar="NAME", help="A planned split into subgroups. Repeatable.")
@option("--with-takeup", is_flag=True, help="Effects of the treatment received are planned too.")
@option("--sigma", type=float, help="The outcome's standard deviation, net of covariates.")
@force_option
def report(
    archive: Path,
    out: Path | None,
    noun: str,
    outcome: tuple[str, ...],
    with_takeup: bool,
    **given: Any,
) -> Result:
    """Write one self-contained HTML page for a pre-analysis plan.

    \b
    Example:
      conicdesign report design.zip --title "Weather insurance" --noun households --out plan.html
    """
    design, out = (
        cd.load(archive),
        out or Path(archive if archive.name else archive.resolve()).with_suffix(".html"),
    )
    definitions = named_values(given.pop("define"), "--define")
    cd.write_report(
        design,
        out,
        units=noun,
        definitions=definitions,
        outcomes=outcome,
        takeup=with_takeup,
        **given,
    )
    return Result(f"Wrote {out}", {"report": str(out), "fingerprint": design.fingerprint})
