"""How results print: a short summary, as text or as HTML in a notebook."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Hashable, Iterator, Mapping
from dataclasses import dataclass
from html import escape
from itertools import chain, count
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from conicdesign.errors import listing

if TYPE_CHECKING:
    import pandas as pd


def unused_name(name: str, taken: Container[str]) -> str:
    """``name``, or where that is taken the first free one of "name 2", "name 3", …"""
    candidates = chain([name], (f"{name} {number}" for number in count(2)))
    return next(candidate for candidate in candidates if candidate not in taken)


def span(values: Any) -> str:
    """The value, or the least and the largest."""
    low, high = (f"{end(values):.4g}" for end in (np.min, np.max))
    return low if low == high else f"{low} to {high}"


class Summarized(ABC):
    """A result that prints a title, a few facts, and perhaps a table and notes."""

    @abstractmethod
    def _facts(self) -> dict[str, str]: ...

    def _table(self) -> "pd.DataFrame | None":
        return None

    def _notes(self) -> tuple[str, ...]:
        return ()

    def __repr__(self) -> str:
        facts, table = self._facts(), self._table()
        width = max(map(len, facts), default=0)
        lines = [f"{name:<{width}}  {value}" for name, value in facts.items()]
        if table is not None and len(table):
            lines += table.to_string(float_format="{:.4g}".format, max_rows=20).splitlines()
        lines += [f"Note: {note}" for note in self._notes()]
        return "\n  ".join([type(self).__name__, *map(str.rstrip, lines)])

    def _repr_html_(self) -> str:
        table = self._table()
        facts = "".join(
            f'<tr><th style="text-align:left">{escape(name)}</th>'
            f'<td style="text-align:left">{escape(value)}</td></tr>'
            for name, value in self._facts().items()
        )
        html = f"<b>{type(self).__name__}</b><table>{facts}</table>"
        if table is not None and len(table):
            html += table.to_html(float_format="{:.4g}".format, max_rows=20)
        return html + "".join(f"<p>Note: {escape(note)}</p>" for note in self._notes())


Result = TypeVar("Result", bound=Summarized)


@dataclass(frozen=True, eq=False, repr=False)
class ByOutcome(Summarized, Mapping[Hashable, Result]):
    """A result for each outcome, by its column name."""

    _results: Mapping[Hashable, Result]

    def __getitem__(self, outcome: Hashable) -> Result:
        return self._results[outcome]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def _notes(self) -> tuple[str, ...]:
        return self._by_outcome(lambda result: result._notes())

    def _by_outcome(self, notes_of: Callable[[Result], tuple[str, ...]]) -> tuple[str, ...]:
        """Each note once, with the outcomes that it is about unless those are all."""
        about: dict[str, list[Hashable]] = {}
        for name, result in self.items():
            for note in notes_of(result):
                about.setdefault(note, []).append(name)
        return tuple(
            note if len(names) == len(self) else f"{note} This is about {listing(names)}."
            for note, names in about.items()
        )
