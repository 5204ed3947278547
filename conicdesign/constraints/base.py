"""The base class of constraints."""

import math
from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from conicdesign.constraints.cones import Cones
from conicdesign.constraints.rows import Counts, Rows
from conicdesign.constraints.scope import Scope
from conicdesign.covariance import Covariance, DenseBlock
from conicdesign.errors import InputError, check_number, prefixed
from conicdesign.exposure.exposure import Exposure
from conicdesign.linalg import Array, Sparse, typical_variance
from conicdesign.tolerances import SATISFIED


class Measurement(NamedTuple):
    """A constraint's value on some Σ. With several rows, it is that of the tightest."""

    value: float
    lower: float
    upper: float
    slack: float
    satisfied: bool

    @classmethod
    def tightest(cls, values: Array, lower: Array, upper: Array, scales: Array) -> "Measurement":
        """The row with least room, in units of its scale."""
        if not len(values):
            return cls(math.nan, math.nan, math.nan, math.nan, True)
        slack = np.minimum(upper - values, values - lower)
        j = int(np.argmin(slack / scales))
        met = bool(slack[j] >= -SATISFIED * scales[j])
        return cls(float(values[j]), float(lower[j]), float(upper[j]), float(slack[j]), met)


class Convex(Protocol):
    """Limits that are not linear, on the covariance of the ``units`` (canonical positions)."""

    @property
    def units(self) -> Array: ...

    @property
    def cones(self) -> Cones: ...

    def worst(self, sigma: Array, allowance: float = 0.0) -> tuple[float, float]:
        """The excess of the matrix ``sigma`` over the loosened limits, and the scale of those."""


class Constraint:
    """A limit on the covariance Σ of the assignment.

    A subclass states linear limits in :meth:`rows`, and with that gets certificates, shadow
    prices, and 0/1 designs that keep it.

    Attributes
    ----------
    label
        The constraint's name in tables and errors. By default, that of its class.
    """

    label: str = "Constraint"
    _quantity = "its value"
    _fixed_on: str | None = None
    """What its limits are the same on at every q: "correlation", "covariance" or "count"."""

    def __init_subclass__(cls) -> None:
        if "label" not in vars(cls):
            cls.label = cls.__name__
        if "rows" in vars(cls) and "_fixed_on" not in vars(cls):
            cls._fixed_on = None

    def rows(self, scope: Scope) -> Rows | Iterable[Rows]:
        """The constraint as linear limits, made by the methods of ``scope``."""
        raise InputError(f"{type(self).__name__} must define the method rows(self, scope).")

    def joins(self, scope: Scope) -> list[pd.Index]:
        """The groups of units that this constraint forces into one block."""
        links = self._links(scope)
        ids = scope._units.canonical_ids
        return [ids[group] for group in np.split(links.indices, links.indptr[1:-1]) if len(group)]

    def measure(self, covariance: pd.DataFrame | Array, q: float = 0.5) -> Measurement:
        """The constraint's value, limits and slack on any covariance with marginals ``q``."""
        matrix, q = Exposure.from_matrix(covariance), check_number("q", q, 0, 1)
        if not matrix._rows.keys.equals(matrix._columns.keys):
            raise InputError("The covariance must be square, with the same ids on both sides.")
        units = np.arange(matrix.shape[1])
        block = DenseBlock(units, matrix._weights.toarray())
        with blame(self.label):
            return self._measure(
                Covariance(units, np.full(len(units), q), [block]),
                Scope._of(matrix._columns, q, np.zeros_like(units)),
            )

    def _rows(self, scope: Scope) -> Rows:
        stated = self.rows(scope)
        parts = list(stated) if isinstance(stated, Iterable) else [stated]
        if not all(isinstance(part, Rows) for part in parts):
            raise InputError("rows() must return what the methods of its scope return.")
        return Rows.stack(parts, len(scope.units))

    def _links(self, scope: Scope, sharing: bool = False) -> Sparse:
        """A row of units for each group that must be solved together, unless ``sharing`` helps."""
        rows, convex = self._rows(scope), self._convex(scope)
        links = [
            rows.support()[~(rows.separable | (rows.shareable & sharing))],
            self._merges(scope),
        ]
        if convex is not None:
            links.append(sparse.csr_array(np.bincount(convex.units, None, len(scope.units))[None]))
        return sparse.vstack(links, format="csr")

    def _merges(self, scope: Scope) -> Sparse:
        """A row of units for each group that always shares one assignment."""
        return sparse.csr_array((0, len(scope.units)))

    def _counts(self, scope: Scope) -> Counts:
        return Counts.stack([], len(scope.units))

    def _convex(self, scope: Scope, priced: bool = False) -> Convex | None:
        return None

    def _excess(self, covariance: Covariance, scope: Scope) -> float:
        """By how much all its limits would have to be loosened, which is negative if they hold."""
        rows = self._rows(scope)
        values = rows.values(covariance)
        return float(np.maximum(values - rows.upper, rows.lower - values).max(initial=-math.inf))

    def _measure(self, covariance: Covariance, scope: Scope) -> Measurement:
        rows = self._rows(scope)
        scales = rows.norms * typical_variance(scope._q)
        return Measurement.tightest(rows.values(covariance), rows.lower, rows.upper, scales)


def check_not_negative(label: str, name: str, value: float) -> None:
    """Refuse a constraint's argument that is negative or not finite."""
    with blame(label):
        check_number(name, check_number(name, value), 0, closed=True)


def blame(label: str) -> AbstractContextManager[None]:
    """Put the constraint's label in front of any input error."""
    return prefixed(f"Constraint {label!r}: ")
