"""A TOML study file, whose keys are the options of ``conicdesign design``."""

import difflib
import tomllib
from pathlib import Path
from typing import Any

import click

TABLES = "conicdesign.constraints"
"""Where the context keeps the file's ``[[constraint]]`` tables."""

_NOT_KEYS = ("study", "json", "force", "help")


def read_study(context: click.Context, _: click.Parameter, path: Path | None) -> None:
    """Make the file's values the defaults. Its paths are relative to its own folder."""
    if path is None:
        return
    try:
        raw = path.read_bytes()
        study = tomllib.loads(
            raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        )
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise click.BadParameter(
            f"{path}, line {line}, is not UTF-8, as TOML must be. Save it as UTF-8."
        ) from None
    except (OSError, ValueError) as error:
        raise click.BadParameter(f"Cannot read {path} as TOML: {error}.") from None

    tables, others = study.pop("constraint", []), study.pop("other", {})
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise click.BadParameter(f"{path}: begin each constraint with a line [[constraint]].")
    if not isinstance(others, dict):
        raise click.BadParameter(f'{path}: list other exposures under [other], as name = "file".')
    context.meta[TABLES] = [
        {key: path.parent / str(v) if key in ("matrix", "pairs") else v for key, v in table.items()}
        for table in tables
    ]
    known = {
        str(option.name): option
        for option in context.command.params
        if option.name not in _NOT_KEYS
    }
    negatives = {
        flag.lstrip("-").replace("-", "_"): name
        for name, option in known.items()
        for flag in option.secondary_opts
    }
    defaults: dict[str, Any] = {
        "other": [f"{name}={path.parent / str(file)}" for name, file in others.items()]
    }
    for key, value in study.items():
        name = key.replace("-", "_")
        if name in negatives and isinstance(value, bool):
            name, value = negatives[name], not value
        if name not in known:
            near = difflib.get_close_matches(name, [*known, "constraint"], 1)
            hint = f"Did you mean {near[0]!r}?" if near else "Its keys are this command's options."
            raise click.BadParameter(f"{path} has the unknown key {key!r}. {hint}")
        is_path = isinstance(known[name].type, click.Path) or (name, study.get("method")) == (
            "by",
            "listed",
        )
        defaults[name] = (
            str(path.parent / str(value))
            if is_path
            else _as_typed(known[name], value, f"{path}: {key}")
        )
    context.default_map = defaults


def _as_typed(option: click.Parameter, value: Any, where: str) -> Any:
    """The value as it would be typed, so that it is checked in the same way."""
    several = option.multiple or option.nargs > 1
    values = value if isinstance(value, list) else [value]
    if option.multiple and option.nargs > 1:
        if not all(isinstance(item, list) for item in values):
            raise click.BadParameter(f"{where} cannot be {value!r}. Give lists, as in [[2, 4]].")
        return [[*map(str, item)] for item in values]
    if any(isinstance(item, dict | list) for item in values) or (values is value and not several):
        raise click.BadParameter(f"{where} cannot be {value!r}. Give a single value.")
    return [str(item) for item in values] if several else str(value)
