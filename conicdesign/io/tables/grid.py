"""The cells of a file as text, before anything is known about a header."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from conicdesign.errors import InputError
from conicdesign.io.tables.source import Source
from conicdesign.linalg import Array


@dataclass(frozen=True)
class Grid:
    """The rows of a file that are not empty.

    Attributes
    ----------
    cells
        Trimmed text, with blanks after the end of a short row.
    lines, widths
        Where each row is in the file, and how many fields it has there.
    delimiter
        What splits the fields, or None if the file is not text.
    named
        Whether the format itself names the columns, in which case the first row holds the names.
    labels
        Stata's or SPSS's value labels: for a column's position, the label of each code.
    undecoded
        Whether each character stands for a byte in an unknown code page, as before Stata 14.
    comments
        The lines of comment above the table.
    """

    source: Source
    cells: Array
    lines: Array
    widths: Array
    delimiter: str | None = None
    named: bool = False
    labels: dict[int, dict[str, str]] = field(default_factory=dict)
    undecoded: bool = False
    comments: str = ""

    @classmethod
    def from_rows(
        cls, source: Source, rows: Iterable[tuple[int, Sequence[str]]], delimiter: str | None = None
    ) -> Self:
        """Lay out rows of any length, each given with its line number."""
        flat: list[str] = []
        lines, lengths = [], []
        for line, row in rows:
            if any(row):
                flat.extend(row)
                lines.append(line)
                lengths.append(len(row))
        if not lines:
            raise InputError(f"{source} is empty. Check that it is the file that you mean.")
        widths = np.array(lengths)
        source.check_cells(len(widths) * int(widths.max()))
        cells = np.full((len(widths), widths.max()), "", dtype=object)
        cells[np.arange(widths.max()) < widths[:, None]] = np.array(flat, dtype=object)
        return cls(source, cells, np.array(lines), widths, delimiter).without(0)

    def __len__(self) -> int:
        return len(self.cells)

    def without(self, rows: int) -> Self:
        """The grid less its first ``rows``, and less any empty columns at its sides."""
        used = np.flatnonzero([any(column) for column in self.cells[rows:].T])
        start, stop = used[0], used[-1] + 1
        return replace(
            self,
            cells=self.cells[rows:, start:stop],
            lines=self.lines[rows:],
            widths=np.minimum(self.widths[rows:], stop) - start,
        )

    def skipping(self, rows: slice) -> Self:
        """The grid less some rows within it."""
        kept = np.delete(np.arange(len(self)), rows)
        return replace(
            self, cells=self.cells[kept], lines=self.lines[kept], widths=self.widths[kept]
        )

    def place(self, row: int) -> str:
        """The file and line of a row, for a message."""
        return f"{self.source}, {'line' if self.delimiter else 'row'} {self.lines[row]:,}"

    def show(self, row: int) -> str:
        """The start of a row, for a message."""
        joint = self.delimiter or ", "
        text = joint.join(self.cells[row, :30]).rstrip(joint)
        return repr(text if len(text) <= 60 else f"{text[:60]}…")
