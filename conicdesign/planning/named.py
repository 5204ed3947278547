"""Arguments that may be one thing, several, or a mapping by name."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from conicdesign.designs.design import Design, check_design
from conicdesign.display import unused_name
from conicdesign.errors import InputError, warn
from conicdesign.inference.analysis import Analysis


def several(items: Any) -> list[Any]:
    """The items, or the one item, as a list."""
    return list(items) if isinstance(items, Iterable) else [items]


def named(items: Any, kind: str, name_of: Callable[[Any], str]) -> dict[str, Any]:
    """The items by name. Those that would share one are numbered."""
    if isinstance(items, Mapping):
        result = dict(items)
    else:
        result = {}
        for item in several(items):
            result[unused_name(name_of(item), result)] = item
    if not result:
        raise InputError(f"Give at least one {kind}.")
    return result


def named_designs(designs: Any) -> dict[str, Design]:
    """Designs for the same outcome units, by name."""

    def name_of(design: Design) -> str:
        check_design(design)
        return (
            design.method
            if design.certificate is None
            else f"{design.method}, p={design.problem._p_text}"
        )

    result = named(designs, "design", name_of)
    first = next(iter(result))
    for name, design in result.items():
        check_design(design)
        if design.problem._model.names != result[first].problem._model.names:
            raise InputError(
                f"The designs {first!r} and {name!r} are for different effects. Give their "
                "problems the same target and other exposures."
            )
        if not design.problem._outcomes.keys.equals(result[first].problem._outcomes.keys):
            raise InputError(f"The designs {first!r} and {name!r} are for different outcome units.")
    return result


def evaluable(makers: Mapping[str, Callable[[], Analysis]]) -> dict[str, Analysis]:
    """The analyses that have instruments, with a warning for each other. There must be one."""
    analyses, failures = {}, {}
    for name, make in makers.items():
        try:
            analysis = make()
            analysis.instruments  # noqa: B018  Worked out once here, and not in every worker.
            analyses[name] = analysis
        except InputError as error:
            failures[name] = error
    if not analyses:
        raise next(iter(failures.values()))
    for name, failure in failures.items():
        warn(f"The design {name!r} cannot be evaluated, and is left blank. {failure}")
    return analyses
