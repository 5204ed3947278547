"""The public interface as plain data. ``python -m tests.released`` records it for a release."""

import inspect
import json
from pathlib import Path

import conicdesign as cd
from conicdesign.cli import main

RECORD = Path(__file__).with_name("released.json")


def arguments(function):
    """Those that can be given by position, in order, those by keyword, and those that must be."""
    try:
        own = [p for p in inspect.signature(function).parameters.values() if p.name[0] != "_"]
    except ValueError:  # Built in, as an exception's are.
        own = []
    return {
        "by position": [p.name for p in own if p.kind is p.POSITIONAL_OR_KEYWORD],
        "by keyword": [p.name for p in own if p.kind is p.KEYWORD_ONLY],
        "required": [p.name for p in own if p.default is p.empty and p.kind is not p.VAR_KEYWORD],
    }


def interface():
    """The arguments of each name, or nothing where it cannot be called. Flags are keywords."""
    found = {}
    named = {name: getattr(cd, name) for name in cd.__all__ if name != "plots"}
    named |= {f"plots.{name}": getattr(cd.plots, name) for name in cd.plots.__all__}
    for name, value in named.items():
        fields = getattr(value, "__dataclass_fields__", {})
        made_by_users = not any(field[0] == "_" for field in fields)
        found[name] = arguments(value) if made_by_users else {}
        if inspect.isclass(value) and not issubclass(value, Exception):
            for member in (m for m in {*dir(value), *fields} if m[0] != "_"):
                method = getattr(value, member, None)
                is_method = inspect.isfunction(method) or inspect.ismethod(method)
                found[f"{name}.{member}"] = arguments(method) if is_method else {}
    for name, command in main.commands.items():
        flags = [flag for p in command.params for flag in (*p.opts, *p.secondary_opts)]
        required = [p.opts[0] for p in command.params if p.required]
        found[f"conicdesign {name}"] = {"by keyword": flags, "required": required}
    return found


if __name__ == "__main__":
    brief = {name: {k: v for k, v in record.items() if v} for name, record in interface().items()}
    lines = (f"  {json.dumps(name)}: {json.dumps(brief[name])}" for name in sorted(brief))
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
