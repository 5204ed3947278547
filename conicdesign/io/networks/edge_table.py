"""A table of edges, or of the friends that each row names: which columns hold what."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from conicdesign.errors import InputError, listing, warn
from conicdesign.exposure.edges import WIDE_WEIGHTS, marks_ties, siblings
from conicdesign.exposure.suspects import MISSING
from conicdesign.io.networks.edge_list import EdgeList
from conicdesign.io.networks.wanted import ID_OPTIONS, NO_WEIGHTS, WEIGHT_OPTION, Wanted
from conicdesign.io.tables import cells
from conicdesign.io.tables.source import Source
from conicdesign.io.tables.table import Table
from conicdesign.linalg import Array

_SAVED_FLOAT = re.compile(r"-?\d+\.0")
_END_NAMES = ({"source", "target"}, {"from", "to"})
_NAMING = re.compile(r"(?:unit|id|ego|respondent|hh)(?:[_ .]?id)?")
_NAMED = re.compile(r"(?:friend|alter|neighbou?r|peer|contact|nominee)(?:[_ .]?id)?")
_SAYS_UNDIRECTED = re.compile(r"(?im)^(?:%\s*sym\b|#\s*undirected\b)")
_MUTUAL = {"undirected": True, "mutual": True, "directed": False}
_SEVERAL = "intervention= (--intervention-id-column)"


class _Columns(NamedTuple):
    """The columns of the ids, and whether any was picked ``by_position`` alone."""

    outcome: str
    intervention: list[str]
    by_position: bool


def read_edge_table(source: Source, wanted: Wanted) -> EdgeList:
    """The edges in a table, from the named columns or else the usual ones."""
    table = Table.read(source, [wanted.outcome, *wanted.intervention, wanted.weight], wanted.known)
    wide, notes = len(wanted.intervention) > 1, []
    if wide and wanted.weight:
        raise InputError(WIDE_WEIGHTS)
    weight = table.find(wanted.weight) if wanted.weight else None
    if wanted.weight is None and not wide:
        weight = table.called("weight")
    ends = _id_columns(table, wanted, weight)
    direction = _direction_column(table)
    used = (ends.outcome, *ends.intervention, weight, direction)
    unused = [name for name in table.names if name not in used and not table.is_row_names(name)]
    if ends.by_position:
        _refuse_matrix(table, ends)
    _check_for_more_ids(table, ends, unused, wanted)

    if weight is None and wanted.weight is None and not wide:
        if weight := _unnamed_weight(table, unused):
            unused.remove(weight)
            notes.append("The file has no header, and its third column was read as the weight.")
        else:
            _refuse_unused_ties(table, ends, unused)
    if unused:
        notes.append(_note_unused(table, ends, weight, unused, wanted))

    _check_heading(table, ends, wanted)
    edges = _edges(table, ends, weight, wanted.known, notes)
    if direction is not None:
        said = pd.Series(table.text(direction), table.lines).str.lower().map(_MUTUAL)
        return edges.mirrored(said[edges.lines].to_numpy(bool))
    return edges.mirrored(np.array([_SAYS_UNDIRECTED.search(table.grid.comments) is not None]))


def _edges(
    table: Table, ends: _Columns, weight: str | None, known: Collection[str], notes: list[str]
) -> EdgeList:
    """An edge for each cell that names somebody. Among several columns, a blank names nobody."""
    naming = _ids(table, ends.outcome, ends.intervention[0], known)
    named = np.column_stack([_ids(table, name, ends.outcome, known) for name in ends.intervention])
    nobody = np.column_stack([table.coded(name) for name in ends.intervention])
    nobody |= table.coded(ends.outcome)[:, None]
    if nobody.any():
        notes.append(f"{nobody.sum():,} cells hold a code for nobody, and make no edge.")
        if real := sorted(set(named[nobody & ~table.coded(ends.outcome)[:, None]]) & set(known)):
            warn(f"{table.source}: {listing(real)} is taken as a code, but is a listed unit too.")
    if len(ends.intervention) > 1:
        nobody |= np.isin(
            named,
            [
                cell
                for cell in pd.unique(named.ravel())
                if cell.lower() in MISSING and cell not in known
            ],
        )
    rows = np.nonzero(~nobody)[0]
    weights = np.ones(len(naming))
    if weight is not None:
        texts = table.text(weight)
        texts = np.where(table.coded(weight) & (texts != "0"), "", texts)
        weights = table.weights(np.where(nobody[:, 0], "0", texts) if nobody.any() else texts)
    silent = naming[nobody.all(axis=1) & ~table.coded(ends.outcome)]
    return EdgeList(
        naming[rows],
        named[~nobody],
        weights[rows],
        notes,
        table.lines[rows],
        silent=[unit for unit in silent if unit],
    )


def _ids(table: Table, name: str, other: str, known: Collection[str]) -> Array:
    """A column's ids. If all end in .0, as floats are saved, the ending goes if that matches."""
    ids = table.ids(name, known)
    if not all(_SAVED_FLOAT.fullmatch(unit) or unit.lower() in MISSING for unit in ids):
        return ids
    whole = np.array([unit.removesuffix(".0") for unit in ids], dtype=object)
    known = known or set(table.text(other))
    return max(ids, whole, key=lambda units: sum(unit in known for unit in units))


def _id_columns(table: Table, wanted: Wanted, weight: str | None) -> _Columns:
    first = None if wanted.outcome is None else table.find(wanted.outcome)
    others = list(dict.fromkeys(map(table.find, wanted.intervention)))
    if first is None and not others:
        first = table.called("outcome_unit", "outcome unit", "outcome_id")
        others = [
            *filter(
                None, [table.called("intervention_unit", "intervention unit", "intervention_id")]
            )
        ]
    if first in others:
        raise InputError(f"The column {first!r} cannot be both ends of an edge. See {ID_OPTIONS}.")
    if first is not None and others:
        return _Columns(first, others, False)
    taken = (first, *others, weight or table.called("weight"))
    free = [name for name in table.names if name not in taken]
    needed = (first is None) + (not others)
    if len(free) > needed and table.is_row_names(free[0]):
        del free[0]
    if len(free) < needed:
        raise InputError(
            f"{table.source} needs two id columns, the outcome unit and the intervention unit, but "
            f"its columns are {listing(table.names)}. If they were not split properly, name the "
            "delimiter with delimiter= (--delimiter)."
        )
    if needed == 2 and (pair := _named_ends(free)):
        return _Columns(pair[0], [pair[1]], False)
    if first is None and others and len(free) > 1:
        own = wanted.rows and wanted.rows.name
        naming = [name for name in free if name.casefold() == own]
        naming = naming or [name for name in free if _NAMING.fullmatch(cells.name_key(name))]
        if len(naming) == 1:
            return _Columns(naming[0], others, False)
        if len(others) > 1:
            raise InputError(
                f"{table.source}: who names the friends could be in any of {listing(free)}. Say "
                "which with outcome= (--outcome-id-column)."
            )
    return _Columns(first or free.pop(0), others or [free.pop(0)], len(others) < 2)


def _named_ends(names: list[str]) -> list[str] | None:
    """The two ends, if the columns' names tell them."""
    for pair in _END_NAMES:
        if len(ends := [name for name in names if cells.name_key(name) in pair]) == 2:
            return ends
    naming, named = (
        [n for n in names if kind.fullmatch(cells.name_key(n))] for kind in (_NAMING, _NAMED)
    )
    if len(naming) == len(named) == 1:
        return naming + named
    swapped = len(names) == 2 and (named == names[:1] or naming == names[1:])
    return names[::-1] if swapped and named else None


def _direction_column(table: Table) -> str | None:
    """Gephi's, which says of each edge whether it is directed."""
    name = table.called("type")
    return (
        name if name and {v.lower() for v in pd.unique(table.raw(name))} <= _MUTUAL.keys() else None
    )


def _looks_like_matrix(table: Table, second: str) -> bool:
    """Whether all is numbers, and the shape or the would-be ids in ``second`` say so."""
    height, width = table.body.shape
    if width < 3 or height < 2 or table.numbers(table.body[:1000, 1:]) is None:
        return False
    values = {cell.removesuffix(".0") for cell in pd.unique(table.text(second))} - {""}
    if values <= {"0", "1"} or not all(cells.is_whole(v) or v.lower() in MISSING for v in values):
        return width > 3 or table.called("weight") is None
    if table.header and set(table.names[1:]) == set(table.body[:, 0]):
        return True
    hollow = height == width and set(table.body.diagonal()) == {"0"}
    return hollow or (width > 3 and height in (width, width - 1) and not table.header)


def _refuse_matrix(table: Table, ends: _Columns) -> None:
    if _looks_like_matrix(table, ends.intervention[0]):
        raise InputError(
            f"{table.source} could be a matrix of {len(table.body):,} rows, or edges from "
            f"{ends.outcome!r} to {ends.intervention[0]!r}. Read a matrix with read_matrix "
            f"(--matrix), or name the columns of the edges with {ID_OPTIONS}."
        )


def _check_for_more_ids(table: Table, ends: _Columns, unused: list[str], wanted: Wanted) -> None:
    """Surveys hold friends in wide form, a column for each. One alone is seldom what is meant."""
    numbered_alike = siblings(ends.intervention[0], [ends.outcome])  # As column1 and column2 are.
    found = [] if numbered_alike else siblings(ends.intervention[0], unused)
    if not found and not wanted.intervention and unused and len(table.body) >= 5:
        found = _holding_ids(table, ends, unused, wanted.known)
    if not found:
        return
    fact = f"{table.source}: {listing(found)} may hold ids, as {ends.intervention[0]!r} does"
    if (
        not wanted.intervention
        and len(table.body) > 2
        and not table.header
        and cells.counts_rows(table.raw(ends.outcome))
    ):
        raise InputError(
            f"{fact}, and {ends.outcome!r} may only count the rows. Name who is exposed, and each "
            f"column of those to whom, with {ID_OPTIONS}."
        )
    if not wanted.intervention:
        raise InputError(
            f"{fact}. Name each column of ids with {_SEVERAL}, even if there is only one."
        )
    warn(f"{fact}, and is not used. To use several columns, name each with {_SEVERAL}.")


def _holding_ids(
    table: Table, ends: _Columns, names: list[str], known: Collection[str]
) -> list[str]:
    """The columns that hold many distinct ids, where each unit has one row."""
    if not pd.Index(table.text(ends.outcome), dtype=object).is_unique:
        return []
    ids = {*known, *table.text(ends.outcome), *table.text(ends.intervention[0])}
    values = {name: set(table.raw(name)) - {""} for name in names}
    many = max(len(table.body) / 3, 3)
    return [name for name, own in values.items() if len(own & ids) > max(many, 0.7 * len(own))]


def _unnamed_weight(table: Table, unused: list[str]) -> str | None:
    """The third of three columns with no header. KONECT says what its third is, and adds a time."""
    konect = re.match(r"%\s*(?:a?sym|bip)\s+(\w+)", table.grid.comments.strip())
    weighted = (
        unused == ["column3"] if konect is None else konect[1] not in ("unweighted", "dynamic")
    )
    return "column3" if not table.header and weighted and "column3" in unused else None


def _check_heading(table: Table, ends: _Columns, wanted: Wanted) -> None:
    """What the lines above the edges say of them."""
    if re.match(r"\s*%\s*bip\b", table.grid.comments) and (wanted.same_units or wanted.undirected):
        raise InputError(
            f"{table.source} says that it is bipartite, so an id means another unit on each side. "
            "Leave out other='direct' and undirected=True (--direct and --undirected)."
        )
    first, second = table.raw(ends.outcome), table.raw(ends.intervention[0])
    counts = not table.header and len(first) > 4 and second[0] == str(len(first) - 1)
    if counts and first[0] == str(len({*first[1:], *second[1:]})):
        warn(
            f"{table.place(0)} was read as an edge, but is also the number of units and of edges. "
            "If it is only that, remove it."
        )


def _refuse_unused_ties(table: Table, ends: _Columns, unused: list[str]) -> None:
    pairs = table.text(ends.outcome), table.text(ends.intervention[0])
    for name in unused:
        if (
            len(pd.unique(table.raw(name))) > 4
            or (values := table.numbers(table.raw(name))) is None
        ):
            continue
        if marks_ties(name, values, *pairs, alone=len(unused) == 1):
            raise InputError(
                f"{table.source}: the column {name!r} is 0 in {np.sum(values == 0):,} rows. If it "
                f"says which pairs are linked, name it with {WEIGHT_OPTION}. If every row is an "
                f"edge, say so with {NO_WEIGHTS}."
            )


def _note_unused(
    table: Table, ends: _Columns, weight: str | None, unused: list[str], wanted: Wanted
) -> str:
    """The note of what was left aside. It is a warning too, where a column was not chosen."""
    weighing = "weigh 1" if weight is None else f"are weighted by {weight!r}"
    note = (
        f"The edges run from {ends.outcome!r} to {listing(ends.intervention)} and {weighing}. The "
        f"columns {listing(unused)} are not used."
    )
    chosen = (wanted.outcome is not None and bool(wanted.intervention)) or len(
        ends.intervention
    ) > 1
    unweighed = weight is None and wanted.weight is None and not chosen
    numbers = (all(map(cells.is_value, pd.unique(table.raw(name)))) for name in unused)
    if ends.by_position or (unweighed and any(numbers)):
        warn(f"{table.source}: {note} Choose columns with {ID_OPTIONS} and {WEIGHT_OPTION}.")
    return note
