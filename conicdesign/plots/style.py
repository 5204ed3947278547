"""What all pictures share."""

import re
from typing import Any

from conicdesign.errors import InputError, import_extra

MAIN, ACCENT, MUTED = "#2166ac", "#d6604d", "#9aa3ad"


def colour_of(place: int, count: int) -> str:
    """That of one design among several. The first, which the others are held against, is grey."""
    return f"C{place - 1}" if place else MUTED if count > 1 else MAIN


def new_or(ax: Any) -> Any:
    """These axes, or new ones."""
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plot").subplots(
            figsize=(5.6, 4.2), layout="constrained"
        )[1]
    return ax


def check_kind(value: object, *kinds: type) -> None:
    """Refuse anything else."""
    if not isinstance(value, kinds):
        names = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"This picture is of a {names}, not a {type(value).__name__}.")


def literal(label: object) -> str:
    """A label that matplotlib will neither read as mathematics nor hide for its underscore."""
    text = re.sub(r"\bp=inf\b", "p=∞", str(label)).replace("$", r"\$")
    return f"\u200b{text}" if text.startswith("_") else text
