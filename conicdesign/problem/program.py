"""A problem at one q, split into blocks that each carry their own constraints."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from conicdesign import memory
from conicdesign.constraints.base import Constraint, Convex, blame
from conicdesign.constraints.budget import sets_share
from conicdesign.constraints.correlation import Together
from conicdesign.constraints.rows import Counts, Rows
from conicdesign.constraints.scope import Scope
from conicdesign.errors import TooLargeError
from conicdesign.exposure.units import Units
from conicdesign.linalg import Array, Sparse, components, gather, indicator, members
from conicdesign.problem.limits import Limits
from conicdesign.problem.model import CONIC_SIZE, DENSE_ORDER, Model
from conicdesign.tolerances import AUDITED, FEASIBLE

LISTED_SIZE = 2_000
"""The most shocks in a block that is implemented as a list of assignments."""


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """A convex constraint on the submatrix ``places`` of a block's C."""

    label: str
    convex: Convex
    places: Array
    variance: float

    def compile(self, correlation: Any) -> list[Any]:
        """CVXPY constraints on that submatrix."""
        return self.convex.compile(self.variance * correlation)

    def violation(self, factor: Array) -> float:
        """By how much C = FF' breaks the constraint."""
        return self.convex.violation(self.variance * factor[self.places] @ factor[self.places].T)


@dataclass(frozen=True, eq=False)
class Block:
    """Shocks that are solved together, and independently of the others."""

    shocks: Array
    limits: Limits | None = None
    nonlinear: tuple[Nonlinear, ...] = ()
    counts: Counts | None = None

    @property
    def constrained(self) -> bool:
        """Whether anything but the unit diagonal restricts C."""
        return self.limits is not None or bool(self.nonlinear)

    @property
    def rows(self) -> Limits:
        """The limits, even if there are none."""
        return Limits.none(len(self.shocks)) if self.limits is None else self.limits

    def admits(self, factor: Array) -> bool:
        """Whether C = FF' meets the constraints."""
        linear = self.limits is None or self.limits.violation(factor) <= FEASIBLE
        return linear and all(n.violation(factor) <= AUDITED for n in self.nonlinear)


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
    def blocks(self) -> list[Block]:
        """The blocks, with their constraints."""
        groups = members(self.labels)
        if not len(self.rows) and not self._nonlinear:
            return [Block(shocks) for shocks in groups]
        self._require_listable()
        rows, size = self.rows, len(groups)
        # A row lives in the block of its shocks. One about a pair from two blocks holds already.
        home = np.zeros(len(rows), int)
        home[rows.vectors.nonzero()[0]] = self.labels[rows.vectors.nonzero()[1]]
        home[rows.owner] = self.labels[rows.first]
        home[rows.owner[self.labels[rows.first] != self.labels[rows.second]]] = -1
        terms = members(home[rows.owner], size)
        return [
            Block(
                shocks,
                self._limits(shocks, own, terms[label]),
                tuple(self._nonlinear_in(label, shocks)),
                self._counts_in(shocks),
            )
            for label, (shocks, own) in enumerate(zip(groups, members(home, size), strict=True))
        ]

    def _require_listable(self) -> None:
        """Only a list of assignments keeps counts, so a block too large for one is not solved."""
        counted = self.labels[np.diff(self._counts.matrix.indptr) > 0]
        size = np.bincount(self.labels)[counted].max(initial=0)
        if size > LISTED_SIZE:
            raise TooLargeError(
                f"A fixed count takes blocks of up to {LISTED_SIZE:,} units, and this one joins "
                f"{size:,}. Fix the count within smaller groups, as with FixedCount(villages) "
                "(--strata), and if the network connects those also set blocks=villages "
                "(--blocks). Or use the standard design complete(problem) (--method complete)."
            )

    def _limits(self, shocks: Array, own: Array, terms: Array) -> Limits | None:
        """The rows ``own`` as limits on the block's correlation matrix."""
        if not len(own):
            return None
        rows, size = self.rows, len(shocks)
        vectors = rows.vectors[own]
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
        limits = Limits.reduced(flat, lower, upper, own, self.owners[own])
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


def stacked(constraints: Mapping[str, Constraint], method: str, scope: Scope) -> Sparse:
    """The rows of units that each constraint answers with, one below the other."""
    parts = [links for _, links in ask(constraints, method, scope)]
    return sparse.vstack([sparse.csr_array((0, len(scope.units))), *parts], format="csr")


def build_program(
    model: Model, units: Units, constraints: Mapping[str, Constraint], q: float, blocks: str | Array
) -> Program:
    """Merge the units that go together, and split the shocks into blocks.

    ``blocks`` is "exact", "auto", or a label per unit. Constraints join blocks in every case.
    """
    scope = Scope._of(units, q)
    source = components(stacked(constraints, "_merges", scope))
    model, merge = model.merged(source), indicator(source)
    joins = stacked(constraints, "_links", scope) @ merge
    exact = components(model.reach, model.covariate_reach, joins)
    if not isinstance(blocks, str):
        labels = components(indicator(blocks).T @ merge, joins)
    elif blocks == "auto":
        small = np.bincount(exact) <= CONIC_SIZE
        labels = components(model.reach, joins, indicator(exact).T.tocsr()[small])
    else:
        labels = exact

    lossless = components(indicator(exact).T, indicator(labels).T).max() == labels.max()
    program = Program(units, constraints, q, model, source, labels, bool(lossless))
    large = isinstance(blocks, str) and model.p in (1, 2) and not model.fits(labels, DENSE_ORDER)
    if large and all(sets_share(c) or isinstance(c, Together) for c in constraints.values()):
        return replace(program, labels=0 * labels, exact=True, sparse=True)
    return program
