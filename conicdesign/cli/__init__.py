"""The command line. Nothing numerical is imported until a command runs."""

import click

from conicdesign.cli import analysis, design, planning


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="conicdesign")
def main() -> None:
    """Design and analyse experiments with spillovers.

    \b
    Example:
      conicdesign design edges.csv --units units.csv --normalize --direct --out design.zip
      conicdesign draw design.zip --seed 20260701 --out assignment.csv
      conicdesign estimate design.zip --assignment assignment.csv --outcomes survey.csv
    """


for command in (
    planning.demo,
    design.design,
    analysis.draw,
    analysis.estimate,
    analysis.verify,
    planning.compare,
    planning.power,
    planning.report,
):
    main.add_command(command)
