"""A line on standard error that says what long work is doing, for callers that ask for it."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import ParamSpec, TypeVar

Item = TypeVar("Item")
Takes = ParamSpec("Takes")

_QUIET_SECONDS, _REFRESH_SECONDS = 1.0, 0.2


@dataclass(eq=False)
class Phase:
    """Some work, and how many of its steps are done."""

    title: str
    total: int | None
    done: int = 0

    def __str__(self) -> str:
        if self.total is not None:
            return f"{self.title} {self.done}/{self.total}"
        return f"{self.title}, step {self.done}" if self.done else self.title


_phases: ContextVar[list[Phase] | None] = ContextVar("phases", default=None)
"""Those that are under way, outermost first, or None if nobody is watching."""


@contextmanager
def shown(wanted: bool) -> Iterator[None]:
    """Show the phases within if that is ``wanted``, or if a caller already asked."""
    token = _phases.set([] if wanted and _phases.get() is None else _phases.get())
    try:
        yield
    finally:
        _phases.reset(token)


def reporting(title: str) -> Callable[[Callable[Takes, Item]], Callable[Takes, Item]]:
    """Make a function one phase, which is shown if it is called with ``progress=True``."""

    def decorate(function: Callable[Takes, Item]) -> Callable[Takes, Item]:
        @wraps(function)
        def call(*arguments: Takes.args, **options: Takes.kwargs) -> Item:
            with shown(bool(options.get("progress"))), phase(title):
                return function(*arguments, **options)

        return call

    return decorate


@contextmanager
def phase(title: str, total: int | None = None) -> Iterator[Phase]:
    """Name the work within. Its line is kept up to date even while one call takes long."""
    own, phases = Phase(title, total), _phases.get()
    if phases is None:
        yield own
        return
    phases.append(own)
    ended = threading.Event()
    writer = threading.Thread(target=_write, args=(phases, ended), daemon=True)
    if outermost := len(phases) == 1:
        writer.start()
    try:
        yield own
    finally:
        phases.remove(own)
        ended.set()
        if outermost:
            writer.join()


def steps(items: Iterable[Item], title: str, total: int | None = None) -> Iterator[Item]:
    """A phase with a step for each of the items."""
    with phase(title, len(items) if isinstance(items, Sized) else total) as own:
        for item in items:
            yield item
            own.done += 1


def _write(phases: list[Phase], ended: threading.Event) -> None:
    from tqdm import tqdm

    layout = "{desc} [{elapsed}]"
    with tqdm(leave=False, delay=_QUIET_SECONDS, miniters=0, bar_format=layout) as line:
        while not ended.wait(_REFRESH_SECONDS):
            line.set_description_str(": ".join(map(str, phases)), refresh=False)
            line.update(0)
