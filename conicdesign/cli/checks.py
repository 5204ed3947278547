"""The commands that check an experiment against its design's draws: balance and attrition."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from click import option

import conicdesign as cd
from conicdesign.cli.common import (
    FILE,
    SEED,
    Result,
    archive_argument,
    command,
    force_option,
    options,
    reads_files,
    results_option,
    shown,
    treatment_option,
)
from conicdesign.errors import InputError

if TYPE_CHECKING:
    from conicdesign.io.files import Files

_shared = options(
    option("--assignment", type=FILE, required=True, help="The file that draw wrote, or your own."),
    treatment_option,
    option("--test-draws", type=int, default=1999, metavar="N", help="Default 1,999."),
    option("--seed", type=SEED, required=True, help="For those draws."),
    results_option,
    force_option,
)


@command
@archive_argument
@option("--units", type=FILE, required=True, help="A table of the outcome or intervention units.")
@option("--covariate", multiple=True, metavar="COLUMN", help="A numeric column. Repeatable.")
@option("--fixed-effect", multiple=True, metavar="COLUMN", help="A categorical one. Repeatable.")
@_shared
@reads_files
def balance(files: "Files", archive: Path, units: Path, **given: Any) -> Result:
    """Give the balance table, with p-values from the design's own draws.

    \b
    Example:
      conicdesign balance design.zip --assignment assignment.csv --units units.csv \\
          --covariate wealth --fixed-effect caste --seed 1 --out balance.tex
    """
    from conicdesign.io import results

    if not (given["covariate"] or given["fixed_effect"]):
        raise InputError("Name the columns to check, with --covariate or --fixed-effect.")
    design = cd.load(archive)
    table = results.baseline_of(
        design.problem, files, units, given["covariate"], given["fixed_effect"]
    )
    return _checked(cd.balance_test, design, files, table, given)


@command
@archive_argument
@option("--outcomes", type=FILE, required=True, help="Units that are absent or blank are missing.")
@option("--outcome", multiple=True, metavar="COLUMN", help="Repeatable. Default: outcome.")
@_shared
@reads_files
def attrition(files: "Files", archive: Path, outcomes: Path, **given: Any) -> Result:
    """Test whether the assignment affected whose outcome is missing.

    \b
    Example:
      conicdesign attrition design.zip --assignment assignment.csv --outcomes survey.csv --seed 1
    """
    from conicdesign.io import results

    design = cd.load(archive)
    y = results.outcomes_of(design.problem, files, outcomes, given["outcome"])
    return _checked(cd.attrition_test, design, files, y, given)


def _checked(
    test: Any, design: "cd.Design", files: "Files", data: Any, given: dict[str, Any]
) -> Result:
    from conicdesign.io import publish, results

    if given["out"] is not None:
        publish.check_results_path(given["out"], force=given["force"])
    g = results.assignment_of(design.problem, files, given["assignment"], given["treatment"])
    files.check_used()
    table = test(design, g, data, draws=given["test_draws"], seed=given["seed"])
    if given["out"] is not None:
        cd.write_results(table, given["out"], force=given["force"])
    return Result(shown(table), table.astype(float).to_dict())
