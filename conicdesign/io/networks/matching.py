"""The exposure that a file's edges make among the listed units."""

import logging
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from conicdesign.errors import InputError, listing, warn
from conicdesign.exposure import edges as rules
from conicdesign.exposure.exposure import Exposure
from conicdesign.exposure.suspects import (
    CODES_OPTION,
    check_numbers,
    check_spelling,
    codes_for_nobody,
    means_no_answer,
    misspelt,
    one_off,
)
from conicdesign.io.networks.edge_list import EdgeList
from conicdesign.io.networks.wanted import ID_OPTIONS, Listed, Wanted
from conicdesign.io.tables.source import Source
from conicdesign.linalg import Array

logger = logging.getLogger(__name__)

_SEPARATOR = re.compile(r"[ ,;|]+")
_NEW_DENOMINATOR = (
    "Shares are now of the listed neighbours only. If untreated outsiders should count in the "
    "denominator, put each share in a weight column, and leave out normalize=True (--normalize)."
)


def exposure_of(edges: EdgeList, source: Source, wanted: Wanted) -> Exposure:
    """W, with a note of all that was decided on the way."""
    undirected, notes = edges.undirected or wanted.undirected, list(edges.notes)
    if edges.undirected and not wanted.undirected:
        notes.append("Each edge runs both ways, as the file says.")
    _refuse_lists(edges, source, wanted)
    rows, columns = _sides(edges, source, wanted, undirected, notes)
    edges = _matched(edges, source, wanted, rows, columns, notes)
    if columns is None:
        _refuse_codes(edges, source)
    ids, ends = edges.numbered
    if not wanted.known:
        check_spelling(ids.tolist(), str(source), "units")
    naming, named = (pd.Index(ids[counts > 0], dtype=object) for counts in edges.counts)
    units = rules.sides(
        None if rows is None else rows.ids,
        None if columns is None else columns.ids,
        naming.append(pd.Index(edges.silent, dtype=object)),
        named,
        same=undirected or (wanted.same_units and rows is None and columns is None),
    )
    down, across = (side.keys.get_indexer(ids)[end] for side, end in zip(units, ends, strict=True))
    weights = np.ones(len(down)) if wanted.weight is False else edges.weight
    if not np.isfinite(weights).all():
        raise InputError(f"{source} has a weight that is not a finite number. Correct it.")
    check_numbers(weights, f"{source}: the weight")
    exposure = Exposure._of_edges(
        *units,
        down,
        across,
        weights,
        undirected=undirected,
        normalize=wanted.normalize,
        listed=columns is not None,
    )
    return with_notes(exposure, notes)


def _sides(
    edges: EdgeList, source: Source, wanted: Wanted, undirected: bool, notes: list[str]
) -> tuple[Listed | None, Listed | None]:
    """The units of each side: as the user lists them, or else as the file does."""
    rows, columns = wanted.rows, wanted.columns
    if undirected:
        rows, columns = rows or columns, columns or rows
    if rows and not columns and _leads_to(edges, rows, source):
        columns = rows
        notes.append(
            "The outcome units are also the units to treat. If they are not, list those with "
            "intervention_units= (--intervention-units)."
        )
    if edges.sides is None:
        return rows, columns
    own = [Listed(pd.Index(side)) for side in edges.sides]
    rows, columns = rows or own[0], columns or own[1]
    if absent := sorted((own[0].keys - rows.keys) | (own[1].keys - columns.keys)):
        notes.append(f"{len(absent):,} units of the file are not listed: {listing(absent)}.")
    return rows, columns


def _leads_to(edges: EdgeList, rows: Listed, source: Source) -> bool:
    """Whether the units to treat are among the outcome units, and not just numbered alike."""
    if edges.sides is not None:
        return set(edges.sides[0]) == set(edges.sides[1])
    named = set(edges.numbered[0][edges.counts[1] > 0])
    few = 1 < len(named) <= len(rows.keys) / 4 and named <= rows.keys
    if few and any(named == set(map(str, range(s, s + len(named)))) for s in (0, 1)):
        warn(
            f"{source}: the edges lead only to the first {len(named):,} ids of the "
            f"{len(rows.keys):,} listed units, which are all taken as units to treat. If those "
            "ids number something else, such as villages, list that with intervention_units= "
            "(--intervention-units)."
        )
    if (apart := named.isdisjoint(rows.keys)) and (hint := misspelt(rows.keys, named)):
        raise InputError(
            f"{source}: no edge leads to a listed unit. {hint} If they are other units, list them "
            "with intervention_units= (--intervention-units)."
        )
    return not apart


def _matched(
    edges: EdgeList,
    source: Source,
    wanted: Wanted,
    rows: Listed | None,
    columns: Listed | None,
    notes: list[str],
) -> EdgeList:
    """The edges whose ends are both listed."""
    ids, ends = edges.numbered
    stray = [_strays(ids, side)[end] for end, side in zip(ends, (rows, columns), strict=True)]
    if not (bad := stray[0] | stray[1]).any():
        return edges
    found = ids[pd.unique(np.concatenate([end[at] for end, at in zip(ends, stray, strict=True)]))]
    strangers = [unit for unit in found if unit]
    causes = ["have a blank id"] * (len(strangers) < len(found))
    if strangers:
        causes.append(f"name {len(strangers):,} unlisted ids ({listing(strangers)})")
    fact = f"{bad.sum():,} of the {len(bad):,} edges {' or '.join(causes)}"
    seen = set(ids)
    misread = one_off(wanted.known, seen)
    if (
        rows
        and columns
        and set(edges.outcome) <= columns.keys
        and set(edges.intervention) <= rows.keys
    ):
        misread = f"They would all match with the two columns swapped: see {ID_OPTIONS}."
    hint = misspelt(wanted.known, seen)
    if misread or bad.all():
        remedies = [
            misread
            or hint
            or "Check that the files go together, and that the right columns are read."
        ]
    elif not wanted.drop_unmatched:
        coded = any(map(means_no_answer, strangers)) or _codes(edges)
        remedies = [
            hint,
            f"Name any code for nobody with {CODES_OPTION}." if coded else "",
            "Correct them, or leave them out with drop_unmatched=True (--drop-unmatched).",
            "Shares are then of the listed neighbours only." * wanted.normalize,
        ]
    else:
        notes.append(f"{fact}, and were dropped. {hint}".strip())
        if wanted.normalize and strangers:
            warn(f"{source}: {fact}, and were dropped. {_NEW_DENOMINATOR}")
        return edges.where(~bad)
    place = "" if edges.lines is None else f", first on line {edges.lines[bad][0]:,}"
    raise InputError(" ".join(filter(None, [f"{source}: {fact}{place}.", *remedies])))


def _refuse_lists(edges: EdgeList, source: Source, wanted: Wanted) -> None:
    """A question with several answers is saved as one cell, such as ``2 3`` or ``2,3``."""
    ids, (naming, _) = edges.numbered[0], edges.counts
    cells = [
        cell for cell in ids[naming == 0] if _SEPARATOR.search(cell) and cell not in wanted.known
    ]
    real = {*ids[naming > 0], *wanted.known} if cells and edges.sides is None else set()
    if lists := [cell for cell in cells if real.issuperset(_SEPARATOR.split(cell))]:
        raise InputError(
            f"{source}: cells such as {listing(lists, 3)} hold several ids. Give each id a row or "
            "a column of its own. If such a cell is one unit, list the units to treat with "
            "intervention_units= (--intervention-units)."
        )


def _codes(edges: EdgeList) -> list[str]:
    return codes_for_nobody(edges.numbered[0], *edges.counts)


def _refuse_codes(edges: EdgeList, source: Source) -> None:
    if codes := _codes(edges):
        at = np.isin(edges.outcome, codes) | np.isin(edges.intervention, codes)
        place = "" if edges.lines is None else f", line {edges.lines[at][0]:,}"
        raise InputError(
            f"{source}{place}: {listing(codes)} in {at.sum():,} edges could be a code for "
            f"nobody, or a unit. Name a code with {CODES_OPTION}. If it is a unit, list the "
            "units with outcome_units= (--units), and if those to treat are others, with "
            "intervention_units= (--intervention-units)."
        )


def with_notes(exposure: Exposure, notes: list[str]) -> Exposure:
    """The exposure with these notes before its own."""
    for note in notes:
        logger.info(note)
    return replace(exposure, notes=(*notes, *exposure.notes))


def _strays(ids: Array, listed: Listed | None) -> Array:
    return ids == "" if listed is None else ~pd.Index(ids, dtype=object).isin(listed.keys)
