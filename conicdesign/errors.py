"""The package's exceptions and its warning."""

import importlib
import sys
import time
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from types import FrameType, ModuleType


class ConicDesignError(Exception):
    """Base of every error that the package raises on purpose."""


class InputError(ConicDesignError, ValueError):
    """The data or the arguments cannot be used. The message gives the cause and the remedy."""


class TooLargeError(InputError):
    """The work was refused before it began, because it is past a size or memory limit."""


class InfeasibleError(ConicDesignError):
    """No design meets the constraints whose labels are in ``constraints``."""

    def __init__(self, message: str, constraints: Collection[str] = ()) -> None:
        super().__init__(message)
        self.constraints = tuple(constraints)


class SolverError(ConicDesignError):
    """No solver found a feasible covariance, and none proved that there is none."""


class NotFoundError(InfeasibleError, SolverError):
    """A search found no design that meets the ``constraints``. There may still be one."""


class MissingExtraError(ConicDesignError, ImportError):
    """An optional dependency is not installed."""


class ConicDesignWarning(UserWarning):
    """A result was returned, with a caveat that the user should read."""


def warn(message: str) -> None:
    """Issue a :class:`ConicDesignWarning` at the first caller outside the package."""
    package = Path(__file__).parent
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ConicDesignWarning, stacklevel=level)


@contextmanager
def prefixed(words: str) -> Iterator[None]:
    """Begin the message of any input error with these words, which say where it arose."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{words}{error}") from error.__cause__


def listing(values: Collection[object], limit: int = 8) -> str:
    """The first few of ``values``, for a message: ``'a', 'b' and 3 more``."""
    shown = ", ".join(repr(str(v)) if isinstance(v, str) else str(v) for v in islice(values, limit))
    return shown if len(values) <= limit else f"{shown} and {len(values) - limit:,} more"


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse an argument that is not one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {listing(choices)}, not {value!r}.")


def check_flag(name: str, value: object) -> bool:
    """``value`` as a bool. Text such as "no" would count as true."""
    if isinstance(value, str) or value not in (True, False):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_number(
    name: str,
    value: object,
    lower: float = -float("inf"),
    upper: float = float("inf"),
    *,
    closed: bool = False,
) -> float:
    """``value`` as a float between ``lower`` and ``upper``, which count only if ``closed``."""
    try:
        number = float("nan") if isinstance(value, bool | str) else float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = float("nan")
    if lower < number < upper or (closed and number in (lower, upper)):
        return number
    span = f"[{lower:g}, {upper:g}]" if closed else f"({lower:g}, {upper:g})"
    raise InputError(f"{name} must be a number in {span}, not {value!r}.")


def check_count(name: str, value: object, least: int = 1) -> int:
    """``value`` as an integer of at least ``least``."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value.__index__())


def deadline_after(time_limit: float | None) -> float:
    """When the time that begins now is up."""
    seconds = float("inf") if time_limit is None else time_limit
    return time.time() + check_number("time_limit", seconds, 0, closed=True)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module.partition('.')[0]}, which comes with the '{extra}' extra. In "
            f"the folder that you installed conicdesign from, run: pip install '.[{extra}]'"
        ) from error
