"""The commands that use a saved design in the field: draw and verify."""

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
    reads_files,
    say,
    treatment_option,
    warn_of_unused,
)
from conicdesign.errors import InputError

if TYPE_CHECKING:
    from conicdesign.io.files import Files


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
@option("--assignment", type=FILE, help="With --seed: check that this is the draw.")
@option("--seed", type=SEED)
@treatment_option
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
