"""The labelled exposure matrix W."""

import logging
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from conicdesign import memory
from conicdesign.display import Summarized
from conicdesign.errors import InputError, check_choice, check_number, listing
from conicdesign.exposure import edges, spatial
from conicdesign.exposure.matrices import as_sparse
from conicdesign.exposure.units import INTERVENTION, OUTCOME, Units, finite_numbers, group_codes
from conicdesign.linalg import Array, Sparse, indicator

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, repr=False)
class Exposure(Summarized):
    """Who is exposed to whom: outcome unit i gets the exposure xᵢ = Σₖ Wᵢₖ·gₖ.

    Build one with a ``from_`` method. Each takes ``normalize=True`` to divide every row by its
    sum, which turns a count of treated neighbours into a share. Exposures add, subtract and scale.

    Attributes
    ----------
    notes
        How repeated edges and self-loops were treated, and how many units have no edge.
    """

    _rows: Units
    _columns: Units
    _weights: Sparse
    notes: tuple[str, ...] = ()

    @classmethod
    def from_edges(
        cls,
        table: pd.DataFrame | Iterable[tuple[Any, ...]],
        outcome_units: Iterable[Any] | None = None,
        intervention_units: Iterable[Any] | None = None,
        *,
        outcome: Hashable | None = None,
        intervention: Hashable | list[Hashable] | None = None,
        weight: Hashable | None = None,
        undirected: bool = False,
        normalize: bool = False,
    ) -> Self:
        """Build W from one row per edge. Repeated edges add up, and self-loops are kept.

        Parameters
        ----------
        table
            A DataFrame, or (outcome unit, intervention unit[, weight]) tuples.
        outcome_units, intervention_units
            Every id on that side, with those that have no edge. By default, the ids in the edges.
        outcome, intervention, weight
            Column names. By default the first two columns are the ids, and a column called
            ``weight`` is the weight; without one, every edge weighs 1. ``intervention`` may be a
            list of columns, as of friends that each row names, with blanks where it names fewer.
            ``weight=False`` says that the edges have no weight.
        undirected
            Each edge runs both ways, and a pair listed in both directions counts once. The two
            sides then have the same units, so one list is enough.
        """
        if not isinstance(table, pd.DataFrame):
            if isinstance(table, str) or not isinstance(table, Iterable):
                raise InputError(
                    f"The edges must be a DataFrame or tuples, not a {type(table).__name__}. "
                    "To read a file, use conicdesign.read_edges."
                )
            table = pd.DataFrame(table).rename(columns={2: "weight"})
        receivers, senders, weights, naming = edges.edge_columns(
            table, outcome, intervention, weight
        )
        if intervention_units is None and not (undirected and outcome_units is not None):
            edges.check_ids(receivers, senders)
        rows, columns = edges.sides(
            outcome_units, intervention_units, naming, senders, same=undirected
        )
        down, across = (
            side.locate(ids, "The edge table")
            for side, ids in ((rows, receivers), (columns, senders))
        )
        return cls._of_edges(
            rows,
            columns,
            down,
            across,
            weights,
            undirected=undirected,
            normalize=normalize,
            listed=intervention_units is not None,
        )

    @classmethod
    def _of_edges(
        cls,
        rows: Units,
        columns: Units,
        down: Array,
        across: Array,
        weights: Array,
        *,
        undirected: bool,
        normalize: bool,
        listed: bool,
    ) -> Self:
        """From edges between canonical positions. The ``columns`` were ``listed``, or else seen."""
        if undirected and not rows.keys.equals(columns.keys):
            raise InputError(
                "An undirected network has the same units on both sides, but the two lists "
                f"differ in {listing(rows.keys.symmetric_difference(columns.keys))}."
            )
        matrix = edges.add_up(down, across, weights, (len(rows), len(columns)))
        notes = []
        if repeats := len(weights) - matrix.nnz:
            notes.append(f"{repeats:,} repeated edges were added to the first of their kind.")
        if not listed and len(rows) > len(columns) and columns.keys.isin(rows.keys).all():
            unassigned = len(rows) - len(columns)
            notes.append(
                f"{unassigned:,} outcome units reach nobody and so get no assignment. To treat "
                "them too, list them as intervention_units= (--intervention-units)."
            )
        if undirected:
            matrix, both_ways = edges.mirror(matrix, rows)
            if both_ways:
                notes.append(f"{both_ways:,} pairs listed in both directions count once.")
        return cls._build(rows, columns, matrix, normalize, notes)

    @classmethod
    def from_matrix(
        cls,
        matrix: Any,
        outcome_units: Iterable[Any] | None = None,
        intervention_units: Iterable[Any] | None = None,
        *,
        normalize: bool = False,
    ) -> Self:
        """Build W from an array, a sparse matrix or a DataFrame, with outcome units as rows.

        A DataFrame brings its own ids. An array takes the given ones, or else 0, 1, … in order.
        """
        if isinstance(matrix, pd.DataFrame):
            if outcome_units is not None or intervention_units is not None:
                raise InputError("A DataFrame brings its own ids. Leave out the lists of units.")
            outcome_units, intervention_units = matrix.index, matrix.columns
        weights = as_sparse(matrix, "The exposure matrix W")
        rows = _units_or_range(outcome_units, weights.shape[0], OUTCOME)
        columns = _units_or_range(intervention_units, weights.shape[1], INTERVENTION)
        return cls._build(rows, columns, weights[rows.order][:, columns.order], normalize)

    @classmethod
    def from_networkx(
        cls, graph: Any, *, weight: str | None = "weight", normalize: bool = False
    ) -> Self:
        """Build W from a graph. A directed edge i → k exposes i to k's treatment.

        Edges that lack the ``weight`` attribute weigh 1, as all do if it is None.
        """
        import networkx

        if not isinstance(graph, networkx.Graph):
            raise InputError(f"Expected a NetworkX graph, not a {type(graph).__name__}.")
        links = [(i, k, data.get(weight, 1.0)) for i, k, data in graph.edges(data=True)]
        table = pd.DataFrame(links, columns=["from", "to", "weight"])
        nodes = list(graph.nodes)
        return cls.from_edges(
            table, nodes, nodes, undirected=not graph.is_directed(), normalize=normalize
        )

    @classmethod
    def from_groups(cls, groups: Any, *, leave_out: bool = False, normalize: bool = True) -> Self:
        """Expose each unit to the average treatment in its group.

        ``groups`` is a label per unit. With ``leave_out``, the average omits the unit itself.
        """
        ids = groups.index if isinstance(groups, pd.Series) else None
        ids = list(groups) if isinstance(groups, Mapping) else ids
        rows, columns = (
            _units_or_range(ids, len(groups), kind) for kind in (OUTCOME, INTERVENTION)
        )
        membership = indicator(rows.groups(groups, "The group label"))
        memory.require(
            5 * np.sum(membership.sum(axis=0) ** 2),
            "Listing every pair within the groups",
            "Make the groups the intervention units, with an edge from each member.",
        )
        matrix = membership @ membership.T - leave_out * sparse.eye_array(len(rows))
        return cls._build(rows, columns, matrix, normalize)

    @classmethod
    def from_coordinates(
        cls,
        coordinates: Any,
        radius: float | tuple[float, float] | None = None,
        *,
        sources: Any = None,
        weights: Any = None,
        nearest: int | None = None,
        metric: str = "great-circle",
        normalize: bool = False,
    ) -> Self:
        """Expose each unit to the others within ``radius``, or to the ``sources`` that are.

        Parameters
        ----------
        coordinates
            With ``metric="great-circle"``, latitude and longitude in degrees (the other way round
            if they are named so), or one column of geopoints. Distances are then in km. With
            ``"planar"``, any number of Euclidean coordinates.
        radius
            A distance, or a ring such as ``(2, 4)``: over 2 and up to 4. One from 0 includes 0.
        sources
            Such a table of the places that are treated, if those are others. A source with a
            unit's own id and place is that unit, and no neighbour.
        weights
            What each source counts for, such as its population.
        nearest
            Only this many of the nearest, and any that tie with the last. It needs no radius.

        Examples
        --------
        >>> line = pd.DataFrame({"x": [0, 1, 3, 7]})
        >>> cd.Exposure.from_coordinates(line, (1, 4), metric="planar").matrix.sum(axis=1)
        array([1., 1., 3., 1.])
        """
        check_choice("metric", metric, ("great-circle", "planar"))
        ring = spatial.check_ring(radius, nearest)
        place = spatial.on_plane if metric == "planar" else spatial.on_sphere
        rows, table = _places(coordinates, OUTCOME)
        columns, others = _places(coordinates if sources is None else sources, INTERVENTION)
        if set(others.columns) == set(table.columns):
            others = others[list(table.columns)] if table.columns.is_unique else others
        points = place(table)
        origins = points if sources is None else place(others)
        if origins.shape[1] != points.shape[1]:
            raise InputError("The sources need as many columns as the coordinates.")
        own = columns.find(rows.canonical_ids)
        own[(own < 0) | (points != origins[own]).any(axis=1)] = -1
        ends = ring if metric == "planar" else tuple(map(spatial.chord, ring))
        matrix = spatial.neighbours(points, origins, ends, own, nearest)
        if weights is not None:
            matrix = matrix * finite_numbers(columns.column(weights, "The weight"), "The weight")
        return cls._build(rows, columns, matrix, normalize)

    @classmethod
    def from_membership(
        cls, groups: pd.Series, intervention_units: Iterable[Any] | None = None
    ) -> Self:
        """Expose each unit to the one that it belongs to, as a household to its village.

        As ``other={"direct": ...}`` this makes a household's direct effect that of its village.
        """
        if not isinstance(groups, pd.Series):
            raise InputError("Expected a Series with each outcome unit's group, indexed by its id.")
        group_codes(groups, "The group")
        table = pd.DataFrame({"unit": groups.index, "group": groups.to_numpy()})
        listed = groups.unique() if intervention_units is None else intervention_units
        return cls.from_edges(table, groups.index, listed)

    @classmethod
    def _build(
        cls,
        rows: Units,
        columns: Units,
        matrix: Sparse,
        normalize: bool,
        notes: Iterable[str] = (),
    ) -> Self:
        """Finish a matrix that is in canonical order."""
        matrix = sparse.csr_array(matrix, dtype=float)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        if normalize:
            matrix = edges.shares(matrix, rows)
        receivers, senders = matrix.nonzero()
        counts = {
            "self-loops were kept": np.sum(rows.own_among(columns)[receivers] == senders),
            "outcome units have no edge": len(rows) - np.count_nonzero(np.bincount(receivers)),
            "intervention units reach nobody": len(columns)
            - np.count_nonzero(np.bincount(senders)),
        }
        notes = (*notes, *(f"{count:,} {fact}." for fact, count in counts.items() if count))
        for note in notes:
            logger.info(note)
        return cls(rows, columns, matrix, notes)

    @property
    def outcome_units(self) -> pd.Index:
        """The ids of the rows."""
        return self._rows.ids

    @property
    def intervention_units(self) -> pd.Index:
        """The ids of the columns."""
        return self._columns.ids

    @property
    def shape(self) -> tuple[int, int]:
        """(N, K)."""
        return len(self._rows), len(self._columns)

    @property
    def matrix(self) -> Sparse:
        """A sparse copy of W, ordered as ``outcome_units`` and ``intervention_units``."""
        return self._weights[self._rows.rank][:, self._columns.rank]

    def to_frame(self) -> pd.DataFrame:
        """W as a dense, labelled table."""
        memory.require(
            np.prod(self.shape, dtype=float), "A dense W", "Use .matrix, which is sparse."
        )
        return pd.DataFrame(self.matrix.toarray(), self.outcome_units, self.intervention_units)

    def apply(self, g: Any) -> pd.Series:
        """The exposure x = W·g of each outcome unit under the assignment ``g``."""
        values = finite_numbers(self._columns.column(g, "The assignment"), "The assignment")
        return self._rows.series(self._weights @ values, "exposure")

    def scaled(self, *, outcome: Any = None, intervention: Any = None) -> Self:
        """With each row, or each column, times a value by id."""
        weights = self._weights
        if outcome is not None:
            weights = (
                weights * finite_numbers(self._rows.column(outcome, "outcome"), "outcome")[:, None]
            )
        if intervention is not None:
            weights = weights * finite_numbers(
                self._columns.column(intervention, "intervention"), "intervention"
            )
        return self._build(self._rows, self._columns, weights, False)

    def without(self, other: "Exposure") -> Self:
        """With no link where ``other`` has one, such as that of a household to its own village."""
        links = other._on(self._rows, self._columns, "The exposure to leave out") != 0
        return self._build(self._rows, self._columns, self._weights - self._weights * links, False)

    def __radd__(self, zero: int) -> Self:
        return self if zero == 0 else NotImplemented

    def __add__(self, other: "Exposure") -> Self:
        """By id. One of the two may leave out units that the other has."""
        if not isinstance(other, Exposure):
            return NotImplemented
        wide = self if sum(self.shape) >= sum(other.shape) else other
        narrow = other if wide is self else self
        total = wide._weights + narrow._on(wide._rows, wide._columns, "The exposure that is added")
        negative = np.sum(total.data < 0)
        notes = [f"{negative:,} weights are negative."] * bool(negative)
        return self._build(wide._rows, wide._columns, total, False, notes)

    def __sub__(self, other: "Exposure") -> Self:
        return self + -other if isinstance(other, Exposure) else NotImplemented

    def __mul__(self, factor: float) -> Self:
        if np.ndim(factor):
            raise InputError(
                "To scale an Exposure by id, name the side: W.scaled(intervention=values)."
            )
        return self._build(
            self._rows, self._columns, self._weights * check_number("The factor", factor), False
        )

    __rmul__, __array_ufunc__, __pandas_priority__ = __mul__, None, 5000

    def __truediv__(self, factor: float) -> Self:
        return self * (1 / factor)

    def __neg__(self) -> Self:
        return self * -1

    def _on(self, rows: Units, columns: Units, what: str) -> Sparse:
        """The weights among more units."""
        if not self._rows.labelled and (rows.labelled or columns.labelled):
            raise InputError(
                f"{what} has no ids, but W does, and data is never matched by position. Pass an "
                "Exposure or a DataFrame."
            )
        if not self._rows.labelled and self.shape != (shape := (len(rows), len(columns))):
            raise InputError(f"{what} has shape {self.shape}, but W has {shape}.")
        down = indicator(rows.locate(self.outcome_units, what), len(rows))
        across = indicator(columns.locate(self.intervention_units, what), len(columns))
        return sparse.csr_array(down.T @ self.matrix @ across)

    def _facts(self) -> dict[str, str]:
        return {
            "outcome units": f"{self.shape[0]:,}",
            "intervention units": f"{self.shape[1]:,}",
            "edges": f"{self._weights.nnz:,}",
        }

    def _notes(self) -> tuple[str, ...]:
        return self.notes


def _places(coordinates: Any, kind: str) -> tuple[Units, pd.DataFrame]:
    ids = coordinates.index if isinstance(coordinates, pd.DataFrame | pd.Series) else None
    units = _units_or_range(ids, len(coordinates), kind)
    return units, pd.DataFrame(units.align(coordinates, "The coordinates"))


def _units_or_range(ids: Iterable[Any] | None, size: int, kind: str) -> Units:
    units = Units(range(size), kind, labelled=False) if ids is None else Units(ids, kind)
    if len(units) != size:
        raise InputError(
            f"There are {len(units):,} {kind} ids, but the matrix's shape has room for {size:,}."
        )
    return units
