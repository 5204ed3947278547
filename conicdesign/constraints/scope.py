"""What a constraint knows of the problem, and the means to state its rows by unit id."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from conicdesign import memory
from conicdesign.constraints.rows import Rows
from conicdesign.errors import InputError, check_number, listing
from conicdesign.exposure.matrices import as_sparse
from conicdesign.exposure.units import Units, as_index, finite_numbers
from conicdesign.linalg import Array, Shares, members
from conicdesign.tolerances import RANK


@dataclass(frozen=True, eq=False)
class Scope:
    """The argument of :meth:`Constraint.rows`. Each method returns rows with the given limits."""

    _units: Units
    _q: Shares
    _labels: Array
    """Units with different labels are known to be uncorrelated."""
    _means: Array

    @classmethod
    def _of(cls, units: Units, q: Shares, labels: Array | None = None) -> "Scope":
        labels = np.arange(len(units)) if labels is None else labels
        return cls(units, q, labels, np.full(len(units), q))

    @property
    def q(self) -> float:
        """The probability of treatment, where all units have the same."""
        if isinstance(self._q, np.ndarray):
            raise InputError("The units have no common q. In rows(), use scope.probabilities.")
        return self._q

    @property
    def probabilities(self) -> pd.Series:
        """Each unit's probability of treatment."""
        return self._units.series(self._targets, "probability")

    @property
    def _targets(self) -> Array:
        """The probabilities that were asked for. A design's own are the ``_means``."""
        return np.full(len(self._units), self._q)

    @property
    def units(self) -> pd.Index:
        """The ids of the intervention units."""
        return self._units.ids

    def variance(
        self, weights: Any, lower: float | None = None, upper: float | None = None
    ) -> Rows:
        """Limit Var(Σₖ weightsₖ·gₖ).

        ``weights`` is a Series or mapping by id, in which absent units weigh 0, or a DataFrame
        with a column for each row to make.
        """
        table = pd.DataFrame(self._units.label(weights, "The weights"))
        vectors = np.zeros((table.shape[1], len(self._units)))
        vectors[:, self._distinct(table.index, "The weights")] = finite_numbers(
            table, "The weights"
        ).T
        return Rows.of_vectors(sparse.csr_array(vectors), *check_limits(lower, upper))

    def inner(
        self,
        matrix: Any,
        lower: float | None = None,
        upper: float | None = None,
        *,
        units: Iterable[Any] | None = None,
    ) -> Rows:
        """Limit <matrix, Σ>, for a symmetric DataFrame, or an array over the ids in ``units``."""
        entries = as_sparse(matrix, "The matrix").tocoo()
        if isinstance(matrix, pd.DataFrame):
            down, across = matrix.index, matrix.columns
        elif units is None and self._units.labelled:
            raise InputError(
                "The matrix has no ids, but the intervention units do, and data is never matched "
                "by position. Pass a DataFrame, or the ids of its rows as units=."
            )
        else:
            down = across = self.units if units is None else as_index(units, "units")
        if entries.shape != (len(down), len(down)):
            raise InputError(
                f"The matrix has shape {entries.shape}. It must be square, with a row and a column "
                f"for each of its {len(down):,} units."
            )
        size = len(self._units)
        first = self._distinct(down, "The matrix's index")[entries.row]
        second = self._distinct(across, "The matrix's header")[entries.col]
        whole = sparse.csr_array((entries.data, (first, second)), shape=(size, size))
        skew = sparse.triu(abs(whole - whole.T) > RANK * np.abs(entries.data).max(initial=0))
        if skew.nnz:
            ids = self._units.canonical_ids
            pairs = list(zip(ids[skew.row].tolist(), ids[skew.col].tolist(), strict=True))
            raise InputError(f"The matrix is not symmetric at {listing(pairs)}. Use (B + B')/2.")
        low, high = (np.array([limit]) for limit in check_limits(lower, upper))
        return Rows.of_terms(low, high, size, (np.zeros_like(first), first, second, entries.data))

    def correlation(
        self,
        pairs: Iterable[tuple[Any, Any]] | None = None,
        lower: float | None = None,
        upper: float | None = None,
    ) -> Rows:
        """Limit the correlation of each pair of ids, or of all pairs."""
        low, high = check_limits(lower, upper)
        if pairs is None:
            labels = self._labels if low <= 0 <= high else np.zeros_like(self._labels)
            return self._correlations(*pairs_within(labels), low, high)
        first, second = (self._units.locate(side, "The pairs") for side in split_pairs(pairs))
        if (first == second).any():
            twice = self._units.canonical_ids[first[first == second]]
            raise InputError(f"The pairs match {listing(twice)} with itself. Remove those.")
        order = np.lexsort((np.maximum(first, second), np.minimum(first, second)))
        return self._correlations(first[order], second[order], low, high)

    @property
    def _variances(self) -> Array:
        return self._means * (1 - self._means)

    def _correlations(self, first: Array, second: Array, lower: float, upper: float) -> Rows:
        scale = np.sqrt(self._variances[first] * self._variances[second])
        first, second, scale = (values[scale > 0] for values in (first, second, scale))
        terms = (np.arange(len(first)), first, second, 1 / scale)
        limits = np.full(len(first), lower), np.full(len(first), upper)
        return Rows.of_terms(*limits, len(self._units), terms)

    def _distinct(self, ids: Iterable[Any], what: str) -> Array:
        positions = self._units.locate(ids, what)
        if len(repeats := np.flatnonzero(np.bincount(positions) > 1)):
            twice = self._units.canonical_ids[repeats]
            raise InputError(f"{what} has duplicate ids: {listing(twice)}. Keep one of each.")
        return positions


def check_limits(lower: float | None, upper: float | None) -> tuple[float, float]:
    """The limits as numbers, infinite where absent."""
    low = -math.inf if lower is None else check_number("lower", lower, closed=True)
    high = math.inf if upper is None else check_number("upper", upper, closed=True)
    if math.isinf(low) and math.isinf(high):
        raise InputError("There is no finite limit. Give lower, upper or both.")
    if low > high:
        raise InputError(f"The lower limit {low:g} is above the upper limit {high:g}. Swap them.")
    return low, high


def split_pairs(pairs: Any) -> tuple[list[Any], list[Any]]:
    """The first and the second ids of a list of pairs or of a two-column table."""
    try:
        rows = list(pairs.itertuples(index=False) if isinstance(pairs, pd.DataFrame) else pairs)
        if any(isinstance(pair, str) for pair in rows):
            raise ValueError
        return [first for first, _ in rows], [second for _, second in rows]
    except (TypeError, ValueError):
        raise InputError("The pairs must be a list of (id, id), or a two-column table.") from None


def pairs_within(labels: Array) -> tuple[Array, Array]:
    """Every pair of positions that share a label."""
    sizes = np.bincount(labels).astype(float)
    memory.require(
        15 * np.sum(sizes**2),
        f"A limit on each of {np.sum(sizes * (sizes - 1)) / 2:,.0f} pairs of units",
        "List the pairs that matter, or split the problem with blocks= (--blocks).",
    )
    groups = [group for group in members(labels) if len(group) > 1]
    pairs = [group[np.array(np.triu_indices(len(group), 1))] for group in groups]
    first, second = np.hstack([np.zeros((2, 0), int), *pairs])
    order = np.lexsort((second, first))
    return first[order], second[order]
