"""A table with one row per unit: which column is the id, and what type the others have."""

import logging
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from conicdesign.errors import InputError, listing, warn
from conicdesign.exposure.suspects import CODES_OPTION, MISSING, means_no_answer
from conicdesign.io.tables import cells
from conicdesign.io.tables.layout import ID_NAMES
from conicdesign.io.tables.table import Table
from conicdesign.linalg import Array

logger = logging.getLogger(__name__)

TOTALS = ("total", "totals", "grand total", "sum", "all")
_ID_OPTION = "id_column= (--id-column)"
_EXACT_BELOW = 2.0**53
_ID_LIKE = re.compile(r"(?i).*(?:id|code|key|fips|unit)|id.*")
_TIMESTAMP = re.compile(r"\d+[-/.]\d+[-/.]\d+[ T]\d+:\d\d.*")
_YES_OR_NO = cells.TRUTH | {
    **dict.fromkeys(("si", "sí", "oui", "sim", "ja", "treated", "treatment"), "1"),
    **dict.fromkeys(("non", "não", "nein", "untreated", "control", "comparison"), "0"),
}


@dataclass(frozen=True, eq=False)
class UnitTable:
    """A table, with the name of its id column and the ids in it."""

    table: Table
    id_column: str
    ids: pd.Index

    @classmethod
    def of(cls, table: Table, id_column: str | None, known: Collection[str] = ()) -> Self:
        """Ids that are ``known`` to belong in the table help to find their column."""
        name = _default_id_column(table, known) if id_column is None else table.find(id_column)
        return cls(table, name, unit_ids(table, name, known))

    @property
    def names(self) -> list[str]:
        """The columns but for the ids."""
        return [name for name in self.table.names if name != self.id_column]

    def labels(self, name: str) -> pd.Series:
        """A column as undamaged text, in which only a blank or a named code is missing."""
        table, name = self.table, self.table.find(name)
        labels = table.labels(name)
        texts = np.where(table.coded(name), "", table.ids(name) if labels is None else labels)
        if doubtful := [cell for cell in pd.unique(texts) if cell and cell.lower() in MISSING]:
            warn(
                f"{table.source}: {listing(doubtful)} in column {name!r} was read as a label like "
                f"any other. If it stands for a missing label, name it with {CODES_OPTION}."
            )
        return pd.Series(np.where(texts == "", np.nan, texts), self.ids, name=name)

    def values(self, name: str) -> pd.Series:
        """A column as numbers if every cell is one or is missing, and else as text."""
        name = self.table.find(name)
        texts = self._answers(name)
        values = self.table.numbers(texts)
        if values is None or ((np.abs(values) >= _EXACT_BELOW).any() and any(map(_is_long, texts))):
            values = np.where([cell.lower() in MISSING for cell in texts], np.nan, texts)
        elif all(cells.is_whole(cell) or cell.lower() in cells.TRUTH for cell in pd.unique(texts)):
            values = values.astype(np.int64)
        return pd.Series(values, self.ids, name=name)

    def numbers(self, name: str, or_else: str = "") -> pd.Series:
        """A column that must be numbers. ``or_else`` is the remedy if it is all text."""
        values = self.values(name)
        if values.dtype.kind in "if":
            return values
        texts = values.fillna("").to_numpy(object)
        if not (words := ~np.vectorize(cells.is_value)(texts)).any():
            raise InputError(
                f"{self.table.source}: the column {values.name!r} has both decimal points and "
                "decimal commas, or numbers too long to be values. Correct it."
            )
        row = int(words.argmax())
        remedy = f"Correct it, or if it stands for no answer name it with {CODES_OPTION}."
        if or_else and not any(map(cells.is_number, pd.unique(texts))):
            remedy = or_else
        raise InputError(
            f"{self.table.place(row)}: {values.name!r} is {texts[row]!r} for the unit "
            f"{self.ids[row]!r}, which is not a number ({words.sum():,} such cells in all). "
            f"{remedy}"
        )

    def _answers(self, name: str) -> Array:
        """The column's codes, but for what its value labels say of them."""
        table = self.table
        texts = np.where(table.coded(name), "", table.text(name))
        present, labels = set(pd.unique(texts)), table.label_of(name)
        if not (labels := {code: label for code, label in labels.items() if code in present}):
            return texts
        answers = {_YES_OR_NO.get(label.casefold()) for label in labels.values()}
        unanswered = {c: label for c, label in labels.items() if c != "0" and _is_unanswered(label)}
        if unanswered:
            shown = ", ".join(f"{code} ({label})" for code, label in unanswered.items())
            warn(f"{table.source}: in {name!r}, {shown} is read as missing, as its label says.")
            texts = np.where(np.isin(texts, list(unanswered)), "", texts)
        meant = {c: _YES_OR_NO.get(labels.get(c, "").casefold()) for c in pd.unique(texts) if c}
        if meant and None not in meant.values():
            return np.array([meant.get(code, "") for code in texts], dtype=object)
        if {"0", "1"} <= answers and any(truth not in (None, c) for c, truth in meant.items()):
            others = [labels.get(code, code) for code, truth in meant.items() if truth is None]
            warn(
                f"{table.source}: {name!r} is labelled as a yes and a no, but also has "
                f"{listing(others)}, so its codes are used as they stand. For 1 and 0, name the "
                f"others with {CODES_OPTION}."
            )
        return texts


def _is_unanswered(label: str) -> bool:
    """A label of None is an answer, as to the question of how much schooling one has."""
    return label.casefold() not in ("", "none", "nobody", "no one") and means_no_answer(label)


def _default_id_column(table: Table, known: Collection[str]) -> str:
    """The column called unit or id, or else the first, unless another has as good a claim."""
    if name := table.called(*ID_NAMES):
        _refuse_row_counter(table, name, known)
        return name
    first = table.names[0]
    if len(table.names) == 1:
        return first
    distinct = [name for name in table.names if _could_be_ids(table.text(name))]
    if first not in distinct:
        others = f"These have distinct values: {listing(distinct)}." if distinct else ""
        raise InputError(
            f"{table.source} has no column called unit or id, and its first column, {first!r}, "
            f"has repeated or blank values, or times. Name the id column with {_ID_OPTION}. "
            f"{others or 'No column has distinct values, so look for repeated rows.'}"
        )
    row_numbers = table.is_row_names(first) and all(map(cells.is_whole, table.text(first)))
    rivals = [name for name in distinct[1:] if _is_rival(table, name, known, row_numbers)]
    if rivals and (row_numbers or not _ID_LIKE.fullmatch(first)):
        looks = " which looks like row numbers," * row_numbers
        raise _two_readings(table, f"the first column, {first!r},{looks}", rivals)
    message = f"{table.source}: the ids are taken from the first column, {first!r}."
    if row_numbers and cells.counts_rows(table.text(first)) and len(distinct) > 1 and not known:
        warn(f"{message} It looks like row numbers. Choose with {_ID_OPTION}.")
    else:
        logger.info(message)
    return first


def _refuse_row_counter(table: Table, name: str, known: Collection[str]) -> None:
    """An id that only counts the rows is in doubt if another column has it in another order."""
    own = table.text(name)
    if cells.counts_rows(own):
        ids = set(known or own)
        named = [other for other in table.names if other != name and _ID_LIKE.fullmatch(other)]
        rivals = [
            o for o in named if _could_be_ids(table.raw(o)) and _fits(table.raw(o), own, ids, 0.9)
        ]
        if rivals and len(own) > 2:
            raise _two_readings(table, f"{name!r}, which only counts the rows,", rivals)


def _is_rival(table: Table, name: str, known: Collection[str], row_numbers: bool) -> bool:
    """Whether a later column of distinct values may hold the ids as well as the first."""
    texts, first = table.text(name), table.text(table.names[0])
    if (texts == first).all() or any(cells.is_number(t) and not cells.is_whole(t) for t in texts):
        return False
    named = _ID_LIKE.fullmatch(name) is not None
    if known:
        return (named or row_numbers or len(texts) > 10) and _fits(texts, first, known, 0.5)
    return (row_numbers and (named or len(texts) > 2)) or (named and cells.counts_rows(first))


def _fits(texts: Array, chosen: Array, ids: Collection[str], share: float) -> bool:
    """Whether over this share of the texts are ``ids`` but for zeros, and not the ``chosen``."""
    plain = np.array([text if text in ids else text.lstrip("0") for text in texts], dtype=object)
    return bool(np.mean([text in ids for text in plain]) > share and (plain != chosen).any())


def _two_readings(table: Table, first: str, rivals: list[str]) -> InputError:
    return InputError(
        f"{table.source}: the ids could be in {first} or in {listing(rivals)}. Name the id column "
        f"with {_ID_OPTION}."
    )


def _could_be_ids(texts: Array) -> bool:
    return all(texts) and len(set(texts)) == len(texts) and not _TIMESTAMP.fullmatch(texts[0])


def unit_ids(table: Table, name: str, known: Collection[str] = ()) -> pd.Index:
    """The ids in a column, which must all be present and distinct."""
    ids = table.ids(name, known)
    index = pd.Index(ids, name="unit")
    if (blank := ids == "").any():
        raise InputError(
            f"{table.place(blank.argmax())}, has no id in column {name!r} ({blank.sum():,} such "
            "rows in all). Fill it in or remove the row."
        )
    if (again := index.duplicated()).any():
        repeated = index[again].unique()
        raise InputError(
            f"{table.place(again.argmax())}, repeats an id in column {name!r}. {len(repeated):,} "
            f"ids occur more than once: {listing(repeated)}. Give each unit one row, or name "
            f"another column with {_ID_OPTION}."
        )
    if ids[-1].lower() in TOTALS:
        warn(f"{table.place(len(ids) - 1)}: {ids[-1]!r} was read as a unit. Remove a row of sums.")
    return index


def _is_long(cell: str) -> bool:
    return cells.is_whole(cell) and abs(float(cell)) >= _EXACT_BELOW
