"""What the user says of a network, and how messages name the options that say it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import pandas as pd

from conicdesign.exposure.units import text_keys

ID_OPTIONS = "outcome= and intervention= (--outcome-id-column and --intervention-id-column)"
WEIGHT_OPTION = "weight= (--weight-column)"
NO_WEIGHTS = "weight=False (--no-weights)"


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
