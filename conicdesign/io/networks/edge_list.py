"""What a file says of a network, and the exposure that this makes among the listed units."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from conicdesign.errors import InputError, listing, warn
from conicdesign.exposure import edges as rules
from conicdesign.exposure.exposure import Exposure
from conicdesign.exposure.suspects import (
    CODES_OPTION,
    check_numbers,
    codes_for_nobody,
    means_no_answer,
    misspelt,
    one_off,
)
from conicdesign.exposure.units import text_keys
from conicdesign.io.tables.cells import factorize
from conicdesign.io.tables.source import Source
from conicdesign.linalg import Array

logger = logging.getLogger(__name__)

ID_OPTIONS = "outcome= and intervention= (--outcome-id-column and --intervention-id-column)"
WEIGHT_OPTION = "weight= (--weight-column)"
NO_WEIGHTS = "weight=False (--no-weights)"
_NEW_DENOMINATOR = (
    "Shares are now of the listed neighbours only. If untreated outsiders should count in the "
    "denominator, put each share in a weight column, and leave out normalize=True (--normalize)."
)


@dataclass(frozen=True, eq=False)
class Listed:
    """The units of one side.

    ``column`` gives another column of their table, or None. ``name`` is that of the ids' own.
    """

    ids: pd.Index
    column: Callable[[str], pd.Series | None] = lambda name: None
    name: str | None = None

    @cached_property
    def keys(self) -> set[str]:
        """The ids as text."""
        return set(text_keys(self.ids))


@dataclass(frozen=True, eq=False)
class Wanted:
    """What the user says of a network. The names are those of :func:`read_edges`.

    With ``same_units``, every id in the file is on both sides unless units are listed.
    """

    rows: Listed | None = None
    columns: Listed | None = None
    outcome: str | None = None
    intervention: Sequence[str] = ()
    weight: str | Literal[False] | None = None
    undirected: bool = False
    normalize: bool = False
    drop_unmatched: bool = False
    same_units: bool = False

    @cached_property
    def known(self) -> set[str]:
        """Every listed id."""
        return set().union(*(side.keys for side in (self.rows, self.columns) if side))


@dataclass(frozen=True, eq=False)
class EdgeList:
    """A network as a file has it.

    Attributes
    ----------
    lines
        Where each edge is in the file, if that is known.
    sides
        The outcome units and the intervention units, if the format lists them.
    silent
        Units that have a row, but name nobody in it.
    """

    outcome: Array
    intervention: Array
    weight: Array
    notes: list[str] = field(default_factory=list)
    lines: Array | None = None
    sides: tuple[Sequence[str], Sequence[str]] | None = None
    silent: Sequence[str] = ()
    undirected: bool = False

    @classmethod
    def among(
        cls,
        units: Sequence[str],
        triples: Sequence[tuple[str, str, float]],
        notes: Sequence[str] = (),
    ) -> "EdgeList":
        """The edges of a format that lists its ``units``."""
        outcome, intervention, weight = np.array(triples, dtype=object).reshape(-1, 3).T
        return cls(outcome, intervention, weight.astype(float), list(notes), sides=(units, units))

    def where(self, kept: Array) -> "EdgeList":
        """Some of the edges."""
        lines = None if self.lines is None else self.lines[kept]
        outcome, intervention, weight = (
            self.outcome[kept],
            self.intervention[kept],
            self.weight[kept],
        )
        return replace(self, outcome=outcome, intervention=intervention, weight=weight, lines=lines)

    def without_codes(self, source: Source) -> "EdgeList":
        """Less the nodes of a graph file that are codes for nobody."""
        codes = {unit for unit in {*self.outcome, *self.intervention} if source.is_code(unit)}
        if not codes:
            return self
        edges = self.where(~np.isin(self.outcome, [*codes]) & ~np.isin(self.intervention, [*codes]))
        rows, columns = (
            [unit for unit in side if unit not in codes] for side in self.sides or [[], []]
        )
        notes = [*self.notes, f"{listing(sorted(codes))} stands for nobody, and is left out."]
        return replace(edges, sides=self.sides and (rows, columns), notes=notes)

    def mirrored(self, mutual: Array) -> "EdgeList":
        """With the ``mutual`` edges running both ways. A pair listed both ways counts once."""
        if mutual.all() or not mutual.any():
            return replace(self, undirected=bool(mutual.any()))
        pairs = pd.MultiIndex.from_arrays([self.outcome, self.intervention])
        back = self.where(mutual & ~pairs.swaplevel().isin(pairs))
        return replace(
            self,
            outcome=np.append(self.outcome, back.intervention),
            intervention=np.append(self.intervention, back.outcome),
            weight=np.append(self.weight, back.weight),
            lines=None
            if back.lines is None or self.lines is None
            else np.append(self.lines, back.lines),
            notes=[*self.notes, f"{mutual.sum():,} edges run both ways, as the file says."],
        )

    def exposure(self, source: Source, wanted: Wanted) -> Exposure:
        """W, with a note of all that was decided on the way."""
        undirected, notes = self.undirected or wanted.undirected, list(self.notes)
        if self.undirected and not wanted.undirected:
            notes.append("Each edge runs both ways, as the file says.")
        rows, columns = self._sides(source, wanted, undirected, notes)
        edges = self._matched(source, wanted, rows, columns, notes)
        if columns is None:
            edges._refuse_codes(source)
        ids, ends = edges._numbered
        naming, named = (pd.Index(ids[counts > 0], dtype=object) for counts in edges._counts)
        units = rules.sides(
            None if rows is None else rows.ids,
            None if columns is None else columns.ids,
            naming.append(pd.Index(self.silent, dtype=object)),
            named,
            same=undirected or (wanted.same_units and rows is None and columns is None),
        )
        down, across = (
            side.keys.get_indexer(ids)[end] for side, end in zip(units, ends, strict=True)
        )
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

    @cached_property
    def _numbered(self) -> tuple[Array, list[Array]]:
        """The distinct ids, and both ends of the edges as positions among them."""
        codes, ids = factorize(np.concatenate([self.outcome, self.intervention]))
        return ids, np.split(codes, 2)

    @property
    def _counts(self) -> list[Array]:
        """How often each of those ids is at either end."""
        ids, ends = self._numbered
        return [np.bincount(end, minlength=len(ids)) for end in ends]

    def _sides(
        self, source: Source, wanted: Wanted, undirected: bool, notes: list[str]
    ) -> tuple[Listed | None, Listed | None]:
        """The units of each side: as the user lists them, or else as the file does."""
        rows, columns = wanted.rows, wanted.columns
        if undirected:
            rows, columns = rows or columns, columns or rows
        if rows and not columns and self._leads_to(rows, source):
            columns = rows
            notes.append(
                "The outcome units are also the units to treat. If they are not, list those with "
                "intervention_units= (--intervention-units)."
            )
        if self.sides is None:
            return rows, columns
        own = [Listed(pd.Index(side)) for side in self.sides]
        rows, columns = rows or own[0], columns or own[1]
        if absent := sorted((own[0].keys - rows.keys) | (own[1].keys - columns.keys)):
            notes.append(f"{len(absent):,} units of the file are not listed: {listing(absent)}.")
        return rows, columns

    def _leads_to(self, rows: Listed, source: Source) -> bool:
        """Whether the units to treat are among the outcome units, and not just numbered alike."""
        if self.sides is not None:
            return set(self.sides[0]) == set(self.sides[1])
        named = set(self._numbered[0][self._counts[1] > 0])
        few = 1 < len(named) <= len(rows.keys) / 4 and named <= rows.keys
        if few and any(named == set(map(str, range(s, s + len(named)))) for s in (0, 1)):
            warn(
                f"{source}: the edges lead only to the first {len(named):,} ids of the "
                f"{len(rows.keys):,} listed units, which are all taken as units to treat. If those "
                "ids number something else, such as villages, list that with intervention_units= "
                "(--intervention-units)."
            )
        return not named.isdisjoint(rows.keys)

    def _matched(
        self,
        source: Source,
        wanted: Wanted,
        rows: Listed | None,
        columns: Listed | None,
        notes: list[str],
    ) -> "EdgeList":
        """The edges whose ends are both listed."""
        ids, ends = self._numbered
        stray = [_strays(ids, side)[end] for end, side in zip(ends, (rows, columns), strict=True)]
        if not (bad := stray[0] | stray[1]).any():
            return self
        found = ids[
            pd.unique(np.concatenate([end[at] for end, at in zip(ends, stray, strict=True)]))
        ]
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
            and set(self.outcome) <= columns.keys
            and set(self.intervention) <= rows.keys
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
            coded = any(map(means_no_answer, strangers)) or self._codes()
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
            return self.where(~bad)
        place = "" if self.lines is None else f", first on line {self.lines[bad][0]:,}"
        raise InputError(" ".join(filter(None, [f"{source}: {fact}{place}.", *remedies])))

    def _codes(self) -> list[str]:
        return codes_for_nobody(self._numbered[0], *self._counts)

    def _refuse_codes(self, source: Source) -> None:
        if codes := self._codes():
            at = np.isin(self.outcome, codes) | np.isin(self.intervention, codes)
            place = "" if self.lines is None else f", line {self.lines[at][0]:,}"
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
