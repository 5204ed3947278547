"""An edge list: which columns it uses, and which edges name units that are not listed."""

import re
import unicodedata
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from conicdesign.errors import InputError, listing, warn
from conicdesign.io.tables import cells
from conicdesign.io.tables.source import Source
from conicdesign.io.tables.table import Table

_ID_OPTIONS = "outcome= and intervention= (--outcome-id-column and --intervention-id-column)"
_WEIGHT_OPTION = "weight= (--weight-column)"
_SAVED_FLOAT = re.compile(r"\d+\.0")
_END_NAMES = ({"source", "target"}, {"from", "to"})


class EdgeList(NamedTuple):
    """What a file says about a network.

    ``edges`` has the columns outcome, intervention and weight, and is indexed by line number.
    ``units`` is every unit, if the format lists them.
    """

    edges: pd.DataFrame
    notes: list[str]
    units: list[str] | None = None


def edges_of(
    table: Table,
    outcome: str | None,
    intervention: str | None,
    weight: str | None,
    known: Collection[str],
) -> EdgeList:
    """The edges in a table, from the named columns or else the usual ones."""
    chosen = outcome is not None and intervention is not None
    weight = table.called("weight") if weight is None else table.find(weight)
    first, second, by_position = _id_columns(table, outcome, intervention, weight)
    unused = [name for name in table.names if name not in (first, second, weight)]
    notes = []
    if weight is None and not table.header and unused == ["column3"]:
        weight = unused.pop()
        notes.append("The file has no header, and its third column was read as the weight.")
    if unused := [name for name in unused if not _is_row_names(table, name)]:
        weighing = "weigh 1" if weight is None else f"are weighted by {weight!r}"
        note = (
            f"The edges run from {first!r} to {second!r} and {weighing}. The columns "
            f"{listing(unused)} are not used."
        )
        notes.append(note)
        if by_position or (weight is None and not chosen and _any_numbers(table, unused)):
            warn(f"{table.source}: {note} Choose columns with {_ID_OPTIONS} and {_WEIGHT_OPTION}.")
    edges = {
        "outcome": pd.Series(_ids(table, first, second, known), dtype=object),
        "intervention": pd.Series(_ids(table, second, first, known), dtype=object),
        "weight": 1.0 if weight is None else table.weights(table.text(weight)),
    }
    return EdgeList(pd.DataFrame(edges).set_axis(table.grid.lines[table.header :]), notes)


def _ids(table: Table, name: str, other: str, known: Collection[str]) -> np.ndarray:
    """A column's ids. If all end in .0, as floats are saved, the ending goes if that matches."""
    ids = table.ids(name, known)
    if not all(_SAVED_FLOAT.fullmatch(unit) for unit in ids if unit):
        return ids
    whole = np.array([unit.removesuffix(".0") for unit in ids], dtype=object)
    known = known or set(table.text(other))
    return max(ids, whole, key=lambda units: sum(unit in known for unit in units))


def _id_columns(
    table: Table, outcome: str | None, intervention: str | None, weight: str | None
) -> tuple[str, str, bool]:
    """The two id columns, and whether either was picked by its position alone."""
    first = None if outcome is None else table.find(outcome)
    second = None if intervention is None else table.find(intervention)
    if first is None and second is None:
        first = table.called("outcome_unit", "outcome unit", "outcome_id")
        second = table.called("intervention_unit", "intervention unit", "intervention_id")
    if first is not None and first == second:
        raise InputError(f"The column {first!r} cannot be both ends of an edge. See {_ID_OPTIONS}.")
    if first is not None and second is not None:
        return first, second, False
    free = [name for name in table.names if name not in (first, second, weight)]
    if len(free) > 2 and _is_row_names(table, free[0]):
        del free[0]
    if len(free) < (first is None) + (second is None):
        raise InputError(
            f"{table.source} needs two id columns, the outcome unit and the intervention unit, but "
            f"its columns are {listing(table.names)}. If they were not split properly, name the "
            "delimiter with delimiter= (--delimiter)."
        )
    for pair in _END_NAMES:
        ends = [name for name in free if cells.name_key(name) in pair]
        if len(ends) == 2 and first is None and second is None:
            return ends[0], ends[1], False
    return first or free.pop(0), second or free.pop(0), True


def _is_row_names(table: Table, name: str) -> bool:
    """Whether this is the unnamed first column that R and pandas write."""
    unnamed_first = table.header and name == table.names[0] and name in table.unnamed
    return unnamed_first and pd.Index(table.text(name)).is_unique


def _any_numbers(table: Table, names: list[str]) -> bool:
    return any(all(map(cells.is_value, pd.unique(table.text(name)))) for name in names)


def matched(
    edges: pd.DataFrame,
    outcome_ids: set[str] | None,
    intervention_ids: set[str] | None,
    source: Source,
    *,
    drop: bool,
) -> tuple[pd.DataFrame, list[str]]:
    """The edges whose ends are both listed, and a note if others were dropped."""
    ends = edges[["outcome", "intervention"]].to_numpy()
    lists = (outcome_ids, intervention_ids)
    stray = np.column_stack([_strays(end, ids) for end, ids in zip(ends.T, lists, strict=True)])
    rows = stray.any(axis=1)
    if not rows.any():
        return edges, []
    strangers = [unit for unit in pd.unique(ends[stray]) if unit]
    causes = ["have a blank id"] if (ends == "").any() else []
    if strangers:
        causes.append(f"name {len(strangers):,} unlisted ids ({listing(strangers)})")
    fact = f"{rows.sum():,} of the {len(edges):,} edges {' or '.join(causes)}"
    if drop and not rows.all():
        return edges[~rows], [f"{fact}, and were dropped."]
    remedy = (
        "Check that the files go together, and that the right columns are read."
        if rows.all()
        else "Correct them, or leave these edges out with drop_unmatched=True (--drop-unmatched)."
    )
    raise InputError(
        f"{source}: {fact}, first on line {edges.index[rows][0]:,}. "
        f"{_hint(ends, strangers, *lists)}{remedy}"
    )


def _strays(ids: np.ndarray, listed: set[str] | None) -> np.ndarray:
    return ids == "" if listed is None else ~pd.Index(ids, dtype=object).isin(listed)


def _hint(
    ends: np.ndarray, strangers: list[str], outcome_ids: set[str] | None, others: set[str] | None
) -> str:
    """The likely reason why ids do not match, if there is one."""
    if outcome_ids and others and set(ends[:, 0]) <= others and set(ends[:, 1]) <= outcome_ids:
        return f"They would all match with the two columns swapped: see {_ID_OPTIONS}. "
    listed = (outcome_ids or set()) | (others or set())
    by_form = {_loose(unit): unit for unit in sorted(listed)}
    for unit in strangers:
        if unit not in listed and (twin := by_form.get(_loose(unit))):
            return f"Ids are matched as text, so {unit!r} is not the listed {twin!r}. "
    return ""


def _loose(unit: str) -> str:
    return unicodedata.normalize("NFKC", unit).casefold().removesuffix(".0").strip().lstrip("0")
