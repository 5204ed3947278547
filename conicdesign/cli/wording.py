"""The library's messages, for somebody who types flags and not Python.

A message that advises an argument gives its flag in brackets after it, as in ``force=True
(--force)``. Here only the flag is kept.
"""

import re
from collections.abc import Collection

_CALL = r"[\w.]+\([^()]*\)(?:\.\w+)?"
_ARGUMENT = rf"\w+=(?:'[^']*'|\{{[^}}]*\}}|{_CALL}|\w+)?|{_CALL}|\w+_\w+|[A-Z]\w*"
_BOTH = re.compile(rf"(?<![\w'])(?:{_ARGUMENT})(?: (?:and|or) (?:{_ARGUMENT}))* \((--[^()]*)\)")
_REFUSED = re.compile(r"\b([a-z_]+)(?= must be (?:a number|a whole number|one of|one character))")
_OTHER_NAMES = {"q": "budget", "cost": "soft-budget", "n_jobs": "jobs", "draws": "test-draws"}


def in_flags(message: str, flags: Collection[str] = ()) -> str:
    """The message without its Python. An argument that it refuses is named by one of ``flags``."""

    def flag_of(match: re.Match[str]) -> str:
        flag = f"--{_OTHER_NAMES.get(match[1], match[1].replace('_', '-'))}"
        return next((each for each in (flag, f"--{match[1]}") if each in flags), match[1])

    return _REFUSED.sub(flag_of, _BOTH.sub(r"\1", message))
