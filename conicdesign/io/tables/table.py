"""A table with named columns, each of which can be read as ids, as numbers or as text."""

import logging
import re
from collections import Counter
from collections.abc import Collection, Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from conicdesign.errors import InputError, listing, warn
from conicdesign.io.tables import cells, layout
from conicdesign.io.tables.decoding import recode
from conicdesign.io.tables.formats import read_grid
from conicdesign.io.tables.grid import Grid
from conicdesign.io.tables.source import Source
from conicdesign.linalg import Array

logger = logging.getLogger(__name__)

_ROW_NAMES = re.compile(r"X|(?i:index|level_0|unnamed: ?0|\.\.\.1|_n|row[ _.]?(?:names?|number))")


def match_name(names: Iterable[str], name: str, source: object) -> str:
    """The one of ``names`` that is ``name``, ignoring case and stray spaces."""
    names = list(names)
    matches = [other for other in names if cells.name_key(other) == cells.name_key(name)]
    if name in matches:
        return name
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(
            f"{source} has several columns like {name!r}: {listing(matches)}. Give the exact name."
        )
    others = f"Its columns are {listing(names, 40)}." if names else "It holds only ids."
    raise InputError(f"{source} has no column {name!r}. {others}")


class Table:
    """The rows of a grid below its header. Columns without a name are column1, column2, …"""

    def __init__(self, grid: Grid, header: bool) -> None:
        layout.check_rows(grid)
        self.grid, self.source, self.header = grid, grid.source, header
        self.body = grid.cells[int(header) :]
        if not len(self.body):
            raise InputError(f"{self.source} has a header, {grid.show(0)}, but no rows below it.")
        written = grid.cells[0] if header else [""] * self.body.shape[1]
        self.names = [name or f"column{n}" for n, name in enumerate(written, 1)]
        self.unnamed = {name for name, cell in zip(self.names, written, strict=True) if not cell}
        self._positions = {name: position for position, name in enumerate(self.names)}
        self._check_names()

    @classmethod
    def read(
        cls, source: Source, expected: Iterable[object] = (), ids: Collection[str] = ()
    ) -> "Table":
        """Read a file. Column names and ids that are expected in it help to find its header."""
        names = [name for name in expected if isinstance(name, str)]
        grid = layout.skip_titles(read_grid(source), names)
        header = layout.has_header(grid, names, ids)
        logger.info("%s: %s is %s.", grid.place(0), grid.show(0), "a header" if header else "data")
        return cls(grid, header)

    def _check_names(self) -> None:
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(
                f"{self.grid.place(0)}: several columns are called {listing(repeated)}. Rename "
                "them, or pass header=False (--no-header) if this row is data."
            )
        if self.header and len(self.names) > 1:
            top, (rows,) = self.grid.cells[0], np.nonzero(self.body[:, 0] == self.grid.cells[0, 0])
            again = rows[(self.body[rows] == top).all(axis=1)]
            if len(again) and not layout.is_numbered(top):
                raise InputError(f"{self.place(again[0])}, repeats the header. Remove it.")

    def place(self, row: int | np.integer) -> str:
        """The file and line of a row, for a message."""
        return self.grid.place(int(row) + self.header)

    @property
    def lines(self) -> Array:
        """Where each row is in the file."""
        return self.grid.lines[int(self.header) :]

    def find(self, name: str) -> str:
        return match_name(self.names, name, self.source)

    def called(self, *names: str) -> str | None:
        """The column with the first of these names, in any case, if there is one."""
        keys = set(map(cells.name_key, self.names))
        return next((self.find(name) for name in names if cells.name_key(name) in keys), None)

    def is_row_names(self, name: str) -> bool:
        """Whether this is the first column that R and pandas add, unnamed or as they name it."""
        if not self.header or name != self.names[0]:
            return False
        named = _ROW_NAMES.fullmatch(name) and all(map(cells.is_whole, self.text(name)[:1000]))
        return bool(name in self.unnamed or named) and pd.Index(self.text(name)).is_unique

    def label_of(self, name: str) -> dict[str, str]:
        """The value label of each of a column's codes that has one."""
        labels = self.grid.labels.get(self._positions[name], {})
        return dict(zip(labels, self._decoded(np.array([*labels.values()], object)), strict=True))

    def coded(self, name: str) -> Array:
        """Whether each cell of a column, or its value label, is a code for no answer."""
        if not self.source.has_codes:
            return np.zeros(len(self.body), bool)
        (places, distinct), labels = pd.factorize(self.text(name)), self.label_of(name)
        forms = ((cell, labels.get(cell, cell)) for cell in distinct)
        return np.array([any(self.source.is_code(f, name) for f in each) for each in forms])[places]

    def text(self, name: str) -> Array:
        """A column as it is written, with Stata's codes and not their labels."""
        return self._decoded(self.raw(name))

    def raw(self, name: str) -> Array:
        """The same with no guess at a code page, for a column that is only looked at."""
        return self.body[:, self._positions[name]]

    def labels(self, name: str) -> Array | None:
        """A column's value labels, if every code has one of its own."""
        if not (labels := self.label_of(name)):
            return None
        codes, distinct = pd.factorize(self.text(name))
        shown = [labels.get(code) if code else "" for code in distinct]
        if None in shown or len(set(shown)) < len(shown):
            return None
        return np.array(shown, dtype=object)[codes]

    def _decoded(self, texts: Array) -> Array:
        if not self.grid.undecoded or all(map(str.isascii, texts)):
            return texts
        return np.array(recode(texts, self.source), dtype=object)

    def ids(self, name: str, known: Collection[str] = ()) -> Array:
        """A column of ids, blank where one is missing.

        Labelled ids are their labels, since Stata's ``encode`` gives a name a different code in
        each file. They are the codes if more of those are ``known``.
        """
        written, labels = self.text(name), self.labels(name)
        if labels is None:
            self._check_digits(written, name)
            return written
        if not known:
            warn(
                f"{self.source}: the ids in {name!r} are its value labels, such as {labels[0]!r} "
                f"for the code {written[0]}. If your other files hold the codes, remove the labels "
                f"in Stata with: label values {name} ."
            )
        return max(labels, written, key=lambda ids: sum(unit in known for unit in ids))

    def _check_digits(self, ids: Array, name: str) -> None:
        """Refuse ids that were stored as numbers too long to keep their digits."""
        suspects = pd.unique(ids) if b"+" in self.source.content or not self.grid.delimiter else ()
        if rounded := next(filter(cells.ROUNDED.fullmatch, suspects), None):
            raise InputError(
                f"{self.place((ids == rounded).argmax())}: the id {rounded} in {name!r} was stored "
                "as a number that cannot hold all its digits. Go back to the original ids, and "
                "store them as text."
            )

    def numbers(self, texts: Array) -> Array | None:
        """One or more columns as floats, with NaN where missing, or None if any cell is text."""
        codes, distinct = cells.factorize(texts)
        point = cells.to_numbers(distinct, ".")
        # Outside text files, a point may come from a typed number, so it always marks decimals.
        typed = self.grid.delimiter is None and any("." in cell for cell in distinct)
        comma = None if typed else cells.to_numbers(distinct, ",")
        if point is not None and comma is not None:
            differs = (point != comma) & ~np.isnan(point)
            if differs.any() and self._decimal_mark(texts, distinct[differs.argmax()]) == ",":
                point = comma
        values = comma if point is None else point
        return None if values is None else values[codes].reshape(texts.shape)

    def weights(self, texts: Array) -> Array:
        """Like :meth:`numbers`, where every cell must be a finite number."""
        values = self.numbers(texts)
        if values is None:
            bad = ~np.vectorize(cells.is_value)(texts)
        elif not (bad := ~np.isfinite(values)).any():
            return values
        if not bad.any():
            raise InputError(
                f"{self.source} has both decimal points and decimal commas among its weights. "
                "Use one of them throughout."
            )
        first = tuple(np.argwhere(bad)[0])
        raise InputError(
            f"{self.place(first[0])}: the weight {texts[first]!r} is not a finite number "
            f"({bad.sum():,} in all). Correct it, with 0 where there is no link."
        )

    def _decimal_mark(self, texts: Array, cell: str) -> str:
        """Settle whether ``cell``, which is like 1.234 or 1,234, has decimals or thousands."""
        delimiter, mark = self.grid.delimiter, "." if "." in cell else ","
        if delimiter == "," and mark == "." and "," not in self._evident_marks:
            return "."
        if self.source.decimal is not None:
            return self.source.decimal
        if delimiter and len(self._evident_marks) == 1:
            return next(iter(self._evident_marks))
        if not self._evident_marks and (delimiter == ";") == (mark == ","):
            return mark
        raise InputError(
            f"{self.place(np.argwhere(texts == cell)[0, 0])}: the {mark!r} in {cell} could mark "
            "decimals or thousands. Name the decimal mark with decimal='.' or decimal=',' "
            "(--decimal)."
        )

    @cached_property
    def _evident_marks(self) -> set[str]:
        """The decimal marks of the columns that can be read in only one way."""
        marks = set()
        for column in self.body.T:
            distinct = pd.unique(column)
            fitting = [mark for mark in ".," if cells.to_numbers(distinct, mark) is not None]
            if len(fitting) == 1:
                marks.add(fitting[0])
        return marks
