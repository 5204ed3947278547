"""What a file says of a network."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from conicdesign.errors import listing
from conicdesign.io.tables.cells import factorize
from conicdesign.io.tables.source import Source
from conicdesign.linalg import Array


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
        one_way = mutual & ~pairs.swaplevel().isin(pairs)
        back = self.where(one_way)
        return replace(
            self,
            outcome=np.append(self.outcome, back.intervention),
            intervention=np.append(self.intervention, back.outcome),
            weight=np.append(self.weight, back.weight),
            lines=None if self.lines is None else np.append(self.lines, self.lines[one_way]),
            notes=[*self.notes, f"{mutual.sum():,} edges run both ways, as the file says."],
        )

    @cached_property
    def numbered(self) -> tuple[Array, list[Array]]:
        """The distinct ids, and both ends of the edges as positions among them."""
        codes, ids = factorize(np.concatenate([self.outcome, self.intervention]))
        return ids, np.split(codes, 2)

    @property
    def counts(self) -> list[Array]:
        """How often each of those ids is at either end."""
        ids, ends = self.numbered
        return [np.bincount(end, minlength=len(ids)) for end in ends]
