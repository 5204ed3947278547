"""What all commands share: options for files, and how results, warnings and errors are shown."""

import functools
import json
import math
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import click
from click.core import ParameterSource

from conicdesign import progress
from conicdesign.cli.wording import in_flags
from conicdesign.errors import (
    ConicDesignError,
    ConicDesignWarning,
    InputError,
    SolverError,
    warn,
)

Decorator = Callable[[Callable[..., Any]], Any]

FILE = click.Path(dir_okay=False, path_type=Path)
ARCHIVE = click.Path(path_type=Path)
_FORMATS = ("encoding", "delimiter", "decimal", "header", "sheet")
SEED = click.IntRange(min=0)
archive_argument = click.argument("archive", type=ARCHIVE)
force_option = click.option("--force", is_flag=True, help="Replace an existing file.")
vcov_option = click.option(
    "--vcov",
    type=click.Choice(["robust", "design"]),
    default="robust",
    help="The interval: robust (the default), or design for the paper's Theorem 2.",
)
treatment_option = click.option(
    "--treatment", metavar="COLUMN", help="In the assignment file. Default: treated, or arm."
)
results_option = click.option(
    "--out", type=FILE, help="Also write the table, as .tex, .xlsx, .csv or .dta."
)
jobs_option = click.option("--jobs", type=int, help="Parallel workers; -1 for all cores.")


class Result(NamedTuple):
    """What a command prints: ``text``, or with --json ``data``."""

    text: str
    data: Mapping[str, Any]
    failed: bool = False


def options(*decorators: Decorator) -> Decorator:
    """Several options as one decorator, listed in this order."""
    return lambda function: functools.reduce(lambda f, add: add(f), reversed(decorators), function)


max_p_option = click.option(
    "--max-p", type=float, help="Guard against every p from --p up to this, with the least regret."
)
error_options = options(
    click.option("--error-sd", metavar="COLUMN", help="The errors' known standard deviations."),
    click.option(
        "--baseline",
        multiple=True,
        metavar="COLUMN",
        help="Or learn them from an earlier outcome. Repeat it for each round.",
    ),
    click.option(
        "--noise-by",
        multiple=True,
        metavar="COLUMN",
        help="With --baseline: a number that predicts the noise. Repeatable.",
    ),
    click.option("--error-cluster", metavar="COLUMN", help="Or the clusters that share errors."),
    click.option("--error-icc", type=float, help="With --error-cluster: their correlation."),
)


def p_of(given: Mapping[str, Any]) -> Any:
    """The argument for --p and --max-p."""
    if given["max_p"] is None:
        return given["p"]
    if given["p"] is None or given["p"] >= given["max_p"]:
        raise InputError("--max-p ends a range that begins at --p, as in --p 1 --max-p 2.")
    return given["p"], given["max_p"]


def command(function: Callable[..., Result]) -> click.Command:
    """A command with --json, that sends warnings and errors to standard error as plain lines."""

    @functools.wraps(function)
    def run(**arguments: Any) -> None:
        as_json, said = arguments.pop("json"), []

        def show(message: Warning | str, *_: Any, **__: Any) -> None:
            if (text := in_flags(str(message))) not in said:
                said.append(text)
                say(f"Warning: {message}")

        with warnings.catch_warnings(), progress.shown(sys.stderr.isatty()):
            warnings.simplefilter("always", ConicDesignWarning)
            warnings.showwarning = show
            try:
                result = function(**arguments)
            except ConicDesignError as error:
                say(f"Error: {error}")
                sys.exit(1 if type(error) is SolverError else 2)
            except MemoryError:
                say("Error: The memory ran out. Use a larger machine, or split the problem.")
                sys.exit(2)
        text = (
            json.dumps(_plain({**result.data, "warnings": said}), indent=2)
            if as_json
            else in_flags(result.text)
        )
        click.echo(_printable(text, sys.stdout))
        sys.exit(int(result.failed))

    built = click.command()(run)
    built.params.append(click.Option(["--json"], is_flag=True, help="Print one JSON object."))
    return built


def reads_files(function: Callable[..., Result]) -> Callable[..., Result]:
    """Add the options that settle how files are read, and pass them on as ``files``."""

    @options(
        click.option(
            "--id-column",
            multiple=True,
            metavar="COLUMN",
            help="The ids in unit tables. Repeat it where they differ.",
        ),
        click.option("--drop-unmatched", is_flag=True, help="Leave out rows with unknown ids."),
        click.option(
            "--missing-code",
            multiple=True,
            metavar="[COLUMN=]CODE",
            help="Stands for nobody or no answer, as -99 may. Repeatable.",
        ),
        click.option("--encoding", help="The code page of text that is not Unicode."),
        click.option("--delimiter", help="A character, or comma, semicolon, tab or space."),
        click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
        click.option(
            "--header/--no-header", default=None, help="Whether row one names the columns."
        ),
        click.option("--sheet", help="The sheet of a workbook."),
    )
    @functools.wraps(function)
    def run(
        id_column: tuple[str, ...],
        drop_unmatched: bool,
        missing_code: tuple[str, ...],
        **arguments: Any,
    ) -> Result:
        from conicdesign.io.files import Files

        formats = {name: arguments.pop(name) for name in _FORMATS}
        codes = formats["missing_codes"] = {}
        for column, _, code in (text.rpartition("=") for text in missing_code):
            codes.setdefault(column or None, []).append(code)
        files = Files(formats, id_column, drop_unmatched)
        result = function(files=files, **arguments)
        if files.untouched:
            warn_of_unused(
                (*_FORMATS, "id_column", "drop_unmatched", "missing_code"), "no table is read"
            )
        return result

    return run


def is_given(value: Any) -> bool:
    """Whether an option whose default is nothing has a value."""
    return value is not None and value is not False and value != ()


def warn_of_unused(names: Iterable[str], reason: str) -> None:
    """Warn of those among the options that the user set."""
    context = click.get_current_context()
    for name in names:
        if context.get_parameter_source(name) is not ParameterSource.DEFAULT:
            warn(f"--{name.replace('_', '-')} has no effect, since {reason}.")


def named_files(pairs: tuple[str, ...]) -> dict[str, Path]:
    """The files of --other, by name."""
    named = {
        name: Path(file)
        for name, _, file in (pair.partition("=") for pair in pairs)
        if name and file
    }
    if len(named) < len(pairs):
        raise InputError("--other takes NAME=FILE, with a different name each time.")
    return named


def say(message: str) -> None:
    """Write a line to standard error."""
    flags = [flag for option in click.get_current_context().command.params for flag in option.opts]
    click.echo(_printable(in_flags(message, flags), sys.stderr), err=True)


def _printable(text: str, stream: Any) -> str:
    """Redirected output on Windows has a code page without Greek letters."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _plain(value: Any) -> Any:
    """The value in strict JSON, where a number that is not finite is null."""
    if hasattr(value, "to_dict"):
        value = value.to_dict("index") if value.ndim == 2 else value.to_dict()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, str):
        return in_flags(value)
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def named_values(pairs: Iterable[str], flag: str) -> dict[str, Any]:
    """NAME=VALUE pairs. A value is a number, true or false if it reads as one, and else text."""
    values: dict[str, Any] = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not equals or name in values:
            raise InputError(f"{flag} takes NAME=VALUE, with each name once, and not {pair!r}.")
        values[name] = {"true": True, "false": False}.get(text.lower(), text)
        for number in (lambda t: float(Fraction(t)), float, int):
            with suppress(ValueError, ZeroDivisionError):
                values[name] = number(text)
    return values


def shown(table: Any, digits: int = 5) -> str:
    """A table of results as text."""
    return table.to_string(float_format=f"{{:.{digits}g}}".format, na_rep="").replace(
        "<NA>", "    "
    )
