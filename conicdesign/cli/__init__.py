"""The command line. Nothing numerical is imported until a command runs."""

import errno
import signal
import sys
import threading
from contextlib import suppress
from typing import Any

import click

from conicdesign.cli import analysis, checks, design, field, planning, power


class _Commands(click.Group):
    def main(self, *arguments: Any, **options: Any) -> Any:
        """A request to terminate unwinds as Ctrl-C does, so that no partial file is left."""
        in_main_thread = threading.current_thread() is threading.main_thread()
        before = in_main_thread and signal.signal(signal.SIGTERM, lambda n, _: sys.exit(128 + n))
        try:
            return super().main(*arguments, **options)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            with suppress(OSError):  # Or Python would try again as it exits.
                sys.stdout.close()
            click.echo(f"Error: Cannot write the output: {error.strerror}. Make room.", err=True)
            sys.exit(2)
        finally:
            if in_main_thread:
                signal.signal(signal.SIGTERM, before)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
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
    planning.compare,
    power.power,
    power.simulate,
    planning.report,
    field.draw,
    field.verify,
    checks.balance,
    checks.attrition,
    analysis.estimate,
):
    main.add_command(command)
