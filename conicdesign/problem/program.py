"""A problem at one q, split into blocks that each carry their own constraints."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from conicdesign import memory
from conicdesign.constraints.base import Constraint, Convex, blame
from conicdesign.constraints.rows import Counts, Rows
from conicdesign.constraints.scope import Scope
from conicdesign.errors import TooLargeError
from conicdesign.exposure.units import Units
from conicdesign.linalg import Array, Sparse, gather, indicator, members
from conicdesign.problem.block import LISTED_SIZE, Block, Nonlinear
from conicdesign.problem.limits import Limits
from conicdesign.problem.model import Model
from conicdesign.problem.rations import rations


@dataclass(frozen=True, eq=False)
class Program:
    """The relaxed problem in numbers.

    Attributes
    ----------
    model
        In terms of shocks: unit k takes shock ``source[k]``.
    labels
        The block of each shock.
    exact
        Whether the split loses nothing.
    sparse
        Whether the whole is one block, too large for dense algebra.
    """

    units: Units
    constraints: Mapping[str, Constraint]
    q: float
    model: Model
    source: Array
    labels: Array
    exact: bool
    sparse: bool = False

    @property
    def variance(self) -> float:
        """q(1−q), the diagonal of Σ."""
        return self.q * (1 - self.q)

    @cached_property
    def scope(self) -> Scope:
        """What the constraints are told."""
        return Scope._of(self.units, self.q, self.labels[self.source])

    @cached_property
    def stated(self) -> dict[str, Rows]:
        """Each constraint's rows, on the units."""
        return dict(ask(self.constraints, "_rows", self.scope))

    @cached_property
    def rows(self) -> Rows:
        """All the rows, on the shocks."""
        return Rows.stack(list(self.stated.values()), len(self.units)).merged(self.source)

    @cached_property
    def owners(self) -> Array:
        """The number of the constraint that each row is from."""
        return np.repeat(np.arange(len(self.stated)), [len(rows) for rows in self.stated.values()])

    @cached_property
    def shared(self) -> Array:
        """Whether each row is a limit on a variance that is shared out among several blocks."""
        reached = abs(self.rows.vectors) @ indicator(self.labels)
        return self.rows.shareable & (np.diff(reached.indptr) > 1)

    @cached_property
    def sharing(self) -> list[str]:
        """The constraints that have such rows."""
        return [list(self.stated)[i] for i in np.unique(self.owners[self.shared])]

    @cached_property
    def blocks(self) -> list[Block]:
        """The blocks, with the constraints that lie within them. Upper bounds rest on these."""
        return self._split(self.rows, self.owners)

    @cached_property
    def rationed(self) -> list[Block]:
        """The same, each with its part of the shared rows too. Matrices and lists meet these."""
        if not self.sharing:
            return self.blocks
        vectors, limits = self.rows.vectors[self.shared], self.rows.upper[self.shared]
        parts, origin = rations(vectors, limits, self.blocks)
        owners = np.append(self.owners, self.owners[self.shared][origin])
        return self._split(Rows.stack([self.rows, parts], len(self.labels)), owners)

    def _split(self, rows: Rows, owners: Array) -> list[Block]:
        groups = members(self.labels)
        if not len(rows) and not self._nonlinear:
            return [Block(shocks) for shocks in groups]
        self._require_listable()
        size = len(groups)
        # A row lives in the block of its shocks. One about a pair from two blocks holds already.
        home = np.zeros(len(rows), int)
        home[rows.vectors.nonzero()[0]] = self.labels[rows.vectors.nonzero()[1]]
        home[rows.owner] = self.labels[rows.first]
        home[rows.owner[self.labels[rows.first] != self.labels[rows.second]]] = -1
        home[np.flatnonzero(self.shared)] = -1
        terms = members(home[rows.owner], size)
        return [
            Block(
                shocks,
                self._limits(rows, owners, shocks, own, terms[label]),
                tuple(self._nonlinear_in(label, shocks)),
                self._counts_in(shocks),
            )
            for label, (shocks, own) in enumerate(zip(groups, members(home, size), strict=True))
        ]

    def _require_listable(self) -> None:
        """Only a list of assignments keeps counts, so a block too large for one is not solved."""
        counted = self.labels[np.diff(self._counts.matrix.indptr) > 0]
        size = np.bincount(self.labels)[counted].max(initial=0)
        if size <= LISTED_SIZE:
            return
        for label, links in ask(self.constraints, "_links", self.scope, True):
            wide = np.diff(links.indptr).max(initial=0) > LISTED_SIZE
            if wide and not len(self.constraints[label]._counts(self.scope)):
                raise TooLargeError(
                    f"A fixed count takes blocks of up to {LISTED_SIZE:,} units, and {label!r} "
                    f"joins {size:,}. State it within smaller groups. A cap on a variance, as in "
                    "Balance, can be shared among blocks instead, but only if it is above zero."
                )
        raise TooLargeError(
            f"A fixed count takes blocks of up to {LISTED_SIZE:,} units, and this one joins "
            f"{size:,}. Fix the count within smaller groups, as with FixedCount(villages) "
            "(--strata), and if the network or the covariates connect those also set "
            "blocks=villages (--blocks). State any other constraint but Balance within them "
            "too. Or use the standard design complete(problem) (--method complete)."
        )

    def _limits(
        self, rows: Rows, owners: Array, shocks: Array, own: Array, terms: Array
    ) -> Limits | None:
        """The rows ``own`` as limits on the block's correlation matrix."""
        if not len(own):
            return None
        size, vectors = len(shocks), rows.vectors[own]
        memory.require(
            12.0 * size**2 + 6 * np.sum(np.diff(vectors.indptr).astype(float) ** 2),
            f"Constraining a block of {size:,} units",
            "State the constraints on smaller groups of units, such as within each village.",
        )
        first, second = (np.searchsorted(shocks, side[terms]) for side in (rows.first, rows.second))
        owner, half = np.searchsorted(own, rows.owner[terms]), rows.weight[terms] / 2
        pieces = [(half, owner, first * size + second), (half, owner, second * size + first)]
        for j in np.flatnonzero(np.diff(vectors.indptr)):
            span = slice(vectors.indptr[j], vectors.indptr[j + 1])
            at, v = np.searchsorted(shocks, vectors.indices[span]), vectors.data[span]
            places = np.add.outer(at * size, at).ravel()
            pieces.append((np.outer(v, v).ravel(), np.full(len(places), j), places))
        data, down, across = map(np.concatenate, zip(*pieces, strict=True))
        norms = rows.norms[own]
        flat = sparse.csr_array((data / norms[down], (down, across)), shape=(len(own), size * size))
        lower, upper = (side[own] / (norms * self.variance) for side in (rows.lower, rows.upper))
        limits = Limits.reduced(flat, lower, upper, own, owners[own])
        return limits if len(limits) or limits.null.size else None

    @cached_property
    def _nonlinear(self) -> dict[str, Convex]:
        answers = ask(self.constraints, "_convex", self.scope)
        return {label: convex for label, convex in answers if convex is not None}

    def _nonlinear_in(self, block: int, shocks: Array) -> Iterator[Nonlinear]:
        for label, convex in self._nonlinear.items():
            own = self.source[convex.units]
            if self.labels[own[0]] == block:
                yield Nonlinear(label, convex, np.searchsorted(shocks, own), self.variance)

    @cached_property
    def _counts(self) -> Counts:
        answers = [counts for _, counts in ask(self.constraints, "_counts", self.scope)]
        counts = Counts.stack(answers, len(self.units))
        merged = sparse.csc_array(counts.matrix @ indicator(self.source))
        return Counts(merged, counts.lower, counts.upper)

    def _counts_in(self, shocks: Array) -> Counts | None:
        own, (matrix,) = gather([self._counts.matrix], shocks)
        return (
            Counts(matrix, self._counts.lower[own], self._counts.upper[own]) if len(own) else None
        )


def ask(
    constraints: Mapping[str, Constraint], method: str, *arguments: Any
) -> Iterator[tuple[str, Any]]:
    """Each constraint's label and answer, with the label put on any input error."""
    for label, constraint in constraints.items():
        with blame(label):
            answer = getattr(constraint, method)(*arguments)
        yield label, answer


def stacked(
    constraints: Mapping[str, Constraint], method: str, scope: Scope, *arguments: Any
) -> Sparse:
    """The rows of units that each constraint answers with, one below the other."""
    parts = [links for _, links in ask(constraints, method, scope, *arguments)]
    return sparse.vstack([sparse.csr_array((0, len(scope.units))), *parts], format="csr")
