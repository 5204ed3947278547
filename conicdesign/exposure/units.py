"""Unit ids: matching them, and putting labelled data in one fixed order."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from conicdesign.errors import InputError, listing
from conicdesign.exposure import suspects
from conicdesign.linalg import Array

ByUnit: TypeAlias = pd.Series | Mapping[Any, Any] | Sequence[Any] | Array
"""A value for each unit, by id. Only units without ids take a sequence."""

OUTCOME, INTERVENTION = "outcome unit", "intervention unit"


def id_text(value: object) -> str:
    """The text by which an id is matched: 1001, 1001.0 and "1001" are one id, "01001" another."""
    if isinstance(value, tuple):
        return f"({', '.join(map(id_text, value))})"
    if isinstance(value, float | np.floating) and value.is_integer():
        if abs(float(value)) >= 1 / np.finfo(type(value)).epsneg:
            raise InputError(
                f"The id {value} is stored as a floating-point number, which cannot hold all its "
                "digits. Read the id column as text."
            )
        return str(int(value))
    return str(value)


def as_index(ids: Iterable[Any], what: str) -> pd.Index:
    """``ids`` as a flat index, none of them missing."""
    if isinstance(ids, str | pd.DataFrame) or not isinstance(ids, Iterable):
        raise InputError(f"{what} must be a sequence of ids, not a {type(ids).__name__}.")
    values = ids if isinstance(ids, pd.Index | pd.Series | np.ndarray | range) else list(ids)
    index = pd.Index(values, tupleize_cols=False).to_flat_index()
    if index.hasnans:
        raise InputError(
            f"{what} has a missing id at position {listing(np.flatnonzero(index.isna()))} "
            "(counting from 0). Fill it in or remove the row."
        )
    return index


def text_keys(ids: pd.Index) -> pd.Index:
    """The :func:`id_text` of each id."""
    if ids.inferred_type == "string" and not ids.hasnans:
        return pd.Index(ids.to_numpy(object), dtype=object)
    codes, distinct = pd.factorize(ids)
    return pd.Index(np.array([id_text(v) for v in distinct.tolist()], object)[codes], dtype=object)


def group_codes(labels: pd.Series, what: str) -> Array:
    """Number the distinct labels 0, 1, … in order of appearance."""
    if labels.isna().any():
        raise InputError(
            f"{what} is missing for {listing(labels.index[labels.isna()])}. Give each unit a label."
        )
    codes, distinct = pd.factorize(text_keys(pd.Index(labels, tupleize_cols=False)))
    suspects.check_labels(distinct, what)
    return codes


def finite_numbers(data: pd.Series | pd.DataFrame, what: str) -> Array:
    """The values as floats, all of them finite."""
    try:
        if any(dtype.kind in "mM" for dtype in np.atleast_1d(np.array(data.dtypes, object))):
            raise TypeError("these are dates or durations")
        values = data.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers, but {_first_word(data) or error}.") from None
    bad = ~np.isfinite(values) if values.ndim == 1 else ~np.isfinite(values).all(axis=1)
    if bad.any():
        raise InputError(
            f"{what} has {bad.sum():,} missing (NaN) or infinite values, at "
            f"{listing(data.index[bad])}. Fill them in or remove them."
        )
    return values


def _first_word(data: pd.Series | pd.DataFrame) -> str | None:
    for _, column in pd.DataFrame(data).select_dtypes(exclude="number").items():
        words = column[pd.to_numeric(column, errors="coerce").isna() & column.notna()]
        if len(words):
            return f"is {words.iloc[0]!r} for {listing(words.index[:1])}. Correct it"
    return None


class Units:
    """The ids of one side of the network.

    Users see ``ids`` in the order they gave. Every array inside the package is in *canonical*
    order (by length of the id's text, then by the text), so no result depends on row order.
    """

    def __init__(self, ids: Iterable[Any], kind: str, *, labelled: bool = True) -> None:
        self.ids = as_index(ids, f"The list of {kind}s").rename("unit")
        self.kind = kind
        self.labelled = labelled
        keys = text_keys(self.ids)
        texts = keys.tolist()
        by_text = np.array(sorted(range(len(texts)), key=texts.__getitem__), dtype=int)
        lengths = np.fromiter(map(len, texts), int, len(texts))
        self.order: Array = by_text[np.argsort(lengths[by_text], kind="stable")]
        self.keys = keys[self.order]
        if self.keys.has_duplicates:
            raise InputError(
                f"The {kind}s have duplicate ids: {listing(self.ids[keys.duplicated()].unique())}. "
                "List each unit once."
            )

    def __len__(self) -> int:
        return len(self.ids)

    @classmethod
    def in_order(cls, ids: pd.Index, kind: str) -> "Units":
        """Units that nobody has listed, and that users therefore see in canonical order."""
        units = cls(ids, kind)
        units.ids, units.order = units.ids[units.order], np.arange(len(units))
        return units

    @cached_property
    def rank(self) -> Array:
        """The canonical position of each of ``ids``."""
        return np.argsort(self.order)

    @cached_property
    def canonical_ids(self) -> pd.Index:
        """``ids`` in canonical order."""
        return self.ids[self.order]

    def find(self, ids: pd.Index) -> Array:
        """Canonical positions of ``ids``, with −1 for strangers."""
        if ids.equals(self.ids):
            return self.rank
        codes, distinct = pd.factorize(ids)
        return self.keys.get_indexer(text_keys(distinct))[codes]

    def own_among(self, treated: "Units") -> Array:
        """Each unit's own position among the intervention units, or −1 where it is not one."""
        same = (self.labelled or len(self) == len(treated)) and not self._counted_apart(treated)
        return treated.keys.get_indexer(self.keys) if same else np.full(len(self), -1)

    def _counted_apart(self, fewer: "Units") -> bool:
        """Whether both are numbered from the same start, as 500 households and 100 villages are.

        An id that they share then names two different things.
        """
        if not len(fewer) < 0.75 * len(self) or self.keys[0] not in ("0", "1"):
            return False
        counter = pd.RangeIndex(start := int(self.keys[0]), start + len(self)).astype(str)
        return all(np.array_equal(side.keys, counter[: len(side)]) for side in (fewer, self))

    def locate(self, ids: Iterable[Any], what: str) -> Array:
        """Canonical positions of ``ids``, all of which must be known."""
        index = as_index(ids, what)
        positions = self.find(index)
        if (positions < 0).any():
            unknown = index[positions < 0].unique()
            why = suspects.why_unmatched(set(self.keys), set(text_keys(index)))
            raise InputError(
                f"{what} names {len(unknown):,} unknown ids, which are not among the {self.kind}s: "
                f"{listing(unknown)}. {why or 'Correct or remove them.'}"
            )
        return positions

    def label(self, data: Any, what: str) -> pd.Series | pd.DataFrame:
        """``data`` as a Series or DataFrame indexed by id. Only unlabelled units take an array."""
        if isinstance(data, pd.Series | pd.DataFrame):
            return data
        if isinstance(data, Mapping):
            return pd.Series(list(data.values()), index=as_index(data, what))
        if self.labelled:
            raise InputError(
                f"{what} has no ids, but the {self.kind}s do, and data is never matched by "
                "position. Pass a pandas Series or DataFrame indexed by unit id."
            )
        values = np.asarray(data)
        if values.ndim not in (1, 2) or len(values) != len(self):
            raise InputError(
                f"{what} has shape {values.shape}, but there are {len(self):,} {self.kind}s. "
                "Give one row to each."
            )
        return (pd.Series if values.ndim == 1 else pd.DataFrame)(values, index=self.ids)

    def align(self, data: Any, what: str, *, partial: bool = False) -> pd.Series | pd.DataFrame:
        """``data`` in canonical order. If ``partial``, absent units get missing values."""
        table = self.label(data, what)
        if table.index.equals(self.ids):
            return table.iloc[self.order].set_axis(self.canonical_ids)
        positions = self.locate(table.index, what)
        seen = np.bincount(positions, minlength=len(self))
        ids = self.canonical_ids
        if (seen > 1).any():
            raise InputError(f"{what} has duplicate ids: {listing(ids[seen > 1])}. Keep one each.")
        if not partial and (seen == 0).any():
            raise InputError(
                f"{what} lacks {(seen == 0).sum():,} of the {self.kind}s: "
                f"{listing(ids[seen == 0])}. Add a row for each."
            )
        return table.set_axis(positions).reindex(range(len(self))).set_axis(ids)

    def column(self, data: Any, what: str, *, partial: bool = False) -> pd.Series:
        """Like :meth:`align`, for one value per unit."""
        table = self.align(data, what, partial=partial)
        if table.ndim == 2 and table.shape[1] != 1:
            raise InputError(f"{what} has {table.shape[1]} columns. Pass the one that you mean.")
        return table if table.ndim == 1 else table.iloc[:, 0]

    def groups(self, groups: Any, what: str, *, partial: bool = False) -> Array:
        """A group number for each unit, from labels per unit or from lists of ids.

        If ``partial``, units may be left out, and get −1.
        """
        labels, codes = self._labels(groups, what, partial), np.full(len(self), -1)
        codes[self.find(labels.index)] = group_codes(labels, what)
        return codes

    def by_group(self, groups: Any, values: Any, what: str) -> tuple[Array, pd.Series]:
        """Each unit's group number or −1, and one of ``values`` for each group, by its label."""
        codes = self.groups(groups, "The stratum", partial=True)
        names = text_keys(pd.Index(self._labels(groups, what, True), tupleize_cols=False)).unique()
        given = pd.Series(dict(values) if isinstance(values, Mapping) else values)
        keys = text_keys(given.index)
        if keys.has_duplicates or set(keys) != set(names):
            odd = (
                names.difference(keys)
                if set(names) - set(keys)
                else keys[keys.duplicated() | ~keys.isin(names)]
            )
            raise InputError(
                f"{what} must be given once for each stratum, by its label, and is not for "
                f"{listing(odd)}."
            )
        return codes, pd.Series(finite_numbers(given, what), keys)[names]

    def _labels(self, groups: Any, what: str, partial: bool) -> pd.Series:
        """Those of the units that are named, in canonical order."""
        if _is_list_of_groups(groups):
            lists = [list(group) for group in groups]
            ids = as_index([unit for group in lists for unit in group], what)
            groups = pd.Series(np.repeat(range(len(lists)), [len(g) for g in lists]), index=ids)
        table = self.label(groups, what)
        present = self.column(pd.Series(True, index=table.index), what, partial=partial).notna()
        return self.column(table.astype(object), what, partial=partial)[present.to_numpy()]

    def series(self, values: Array, name: str | None = None) -> pd.Series:
        """Canonical values, labelled and in the user's order."""
        return pd.Series(values[self.rank], index=self.ids, name=name)

    def table(self, values: Array, columns: Iterable[Any]) -> pd.DataFrame:
        """Canonical rows, labelled and in the user's order."""
        return pd.DataFrame(values[self.rank], index=self.ids, columns=list(columns))

    def square(self, matrix: Array) -> pd.DataFrame:
        """A canonical unit-by-unit matrix, labelled and in the user's order."""
        return pd.DataFrame(matrix[np.ix_(self.rank, self.rank)], index=self.ids, columns=self.ids)


def _is_list_of_groups(groups: Any) -> bool:
    return (
        isinstance(groups, list | tuple)
        and len(groups) > 0
        and all(isinstance(group, Iterable) and not isinstance(group, str) for group in groups)
    )
