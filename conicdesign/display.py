"""How results print: a short summary, as text or as HTML in a notebook."""

from abc import ABC, abstractmethod
from collections.abc import Container
from html import escape
from itertools import chain, count
from typing import TYPE_CHECKING, Any

import numpy as np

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
