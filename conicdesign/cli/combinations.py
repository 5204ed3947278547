"""Linear combinations of effects, as they are typed."""

import re
from collections.abc import Iterable, Sequence

from conicdesign.errors import InputError, listing

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"


def parse_combinations(texts: Iterable[str], effects: Sequence[str]) -> dict[str, dict[str, float]]:
    """The weights in each NAME=SUM. An effect's own name may hold any sign."""
    names = "|".join(map(re.escape, sorted(effects, key=len, reverse=True)))
    term = re.compile(rf"\s*([-+])\s*(?:({_NUMBER})\s*\*\s*)?({names})\s*")
    found: dict[str, dict[str, float]] = {}
    for text in texts:
        name, _, terms = map(str.strip, text.partition("="))
        terms = terms if terms.startswith(("+", "-")) else f"+{terms}"
        if not name or name in (*found, *effects) or term.sub("", terms):
            raise InputError(
                f"--combine takes a new name and a sum, like 'T={effects[0]}+2*{effects[-1]}', "
                f"and not {text!r}. The effects are {listing(effects, 40)}."
            )
        weights = found[name] = {}
        for sign, size, effect in term.findall(terms):
            weights[effect] = weights.get(effect, 0) + float(sign + (size or "1"))
    return found
