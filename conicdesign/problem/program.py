"""A problem at one q, split into blocks that each carry their own constraints."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from conicdesign.constraints.base import Constraint, Convex, blame
from conicdesign.constraints.cones import Cones
from conicdesign.constraints.count import FixedCount
from conicdesign.constraints.penalty import Penalty
from conicdesign.constraints.rows import Counts, Rows
from conicdesign.constraints.scope import Scope
from conicdesign.constraints.share import sets_share
from conicdesign.constraints.spending import Spending
from conicdesign.constraints.variance import MaxVariance
from conicdesign.errors import TooLargeError, listing
from conicdesign.exposure.units import Units
from conicdesign.linalg import (
    Array,
    Shares,
    Sparse,
    collapsed,
    gather,
    indicator,
    members,
    typical_variance,
)
from conicdesign.problem.block import LISTED_SIZE, Block, Nonlinear, PricedRows
from conicdesign.problem.cuts import NO_CUTS, cut_rows
from conicdesign.problem.flatten import flat_rows
from conicdesign.problem.limits import Limits
from conicdesign.problem.model import Model
from conicdesign.problem.rations import rations


@dataclass(frozen=True, eq=False)
class Program:
    """The relaxed problem in numbers.

    Attributes
    ----------
    model
        In terms of shocks: unit k takes shock ``source[k]``. Where q differs by unit, its
        columns are times ``scale``, as are the rows, so that solvers see one ``variance``.
    labels
        The block of each shock.
    exact
        Whether the split loses nothing.
    sparse
        Whether the whole is one block, too large for dense algebra. Its bounds do without any
        fixed counts, which the design keeps by ranking.
    allowances
        By how much each penalty's limits are loosened.
    cuts
        Inequalities of 0/1 designs, which follow the constraints' rows.
    """

    units: Units
    constraints: Mapping[str, Constraint]
    q: Any
    model: Model
    source: Array
    labels: Array
    exact: bool
    sparse: bool = False
    allowances: Mapping[str, float] = field(default_factory=dict)
    cuts: Array = field(default_factory=lambda: NO_CUTS)

    @cached_property
    def variance(self) -> float:
        """q(1−q), or its mean."""
        return typical_variance(self.q)

    @cached_property
    def means(self) -> Array:
        """Each shock's probability of treatment."""
        return shock_means(self.q, self.source)

    @cached_property
    def scale(self) -> Array:
        """Σ = variance·diag(scale)·C·diag(scale). It is 0 where treatment is certain."""
        return shock_scale(self.q, self.source)

    def shares(self, block: Block) -> Shares:
        """The probabilities of a block's shocks."""
        return collapsed(self.means[block.shocks])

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
        stated = Rows.stack(list(self.stated.values()), len(self.units)).merged(self.source)
        return Rows.stack([stated, cut_rows(self.cuts, self.means)], len(self.labels)).scaled(
            self.scale
        )

    @cached_property
    def penalties(self) -> dict[str, Penalty]:
        """The penalties on Σ, less those that are free."""
        return {
            label: c
            for label, c in self.constraints.items()
            if isinstance(c, Penalty) and c.price and not sets_share(c)
        }

    @cached_property
    def caps(self) -> dict[str, tuple[int, float]]:
        """Each cap's effect, and its limit on J^(−1/a)."""
        model = self.model
        unit = self.variance / model.shape[0] ** (1 / model.p) / model.goal.worst_arm
        return {
            label: (model.names.index(c.effect), c.limit * unit)
            for label, c in self.constraints.items()
            if isinstance(c, MaxVariance)
        }

    @cached_property
    def priced(self) -> dict[str, Rows]:
        """Their rows, on the shocks."""
        inner = {label: penalty._inner for label, penalty in self.penalties.items()}
        return {
            label: rows.merged(self.source).scaled(self.scale)
            for label, rows in ask(inner, "_rows", self.scope)
        }

    @cached_property
    def owners(self) -> Array:
        """The number of the constraint that each row is from. The cuts count as one more."""
        lengths = [*map(len, self.stated.values()), len(self.cuts)]
        return np.repeat(np.arange(len(lengths)), lengths)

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
        if self.sparse:
            return [Block(np.arange(len(self.labels)))]
        return self._split(self.rows, self.owners, self.priced)

    @property
    def ranked(self) -> list[str]:
        """The constraints that ranking keeps."""
        counts = [label for label, c in self.constraints.items() if isinstance(c, FixedCount)]
        return counts if self.sparse else []

    @cached_property
    def strata(self) -> Array | None:
        """Each shock's stratum, if there are such constraints and ranking can keep them all."""
        counted = sparse.csr_array(self._counts.matrix)
        if not self.ranked or np.any(counted.data != 1):
            return None
        narrow = counted[np.diff(counted.indptr) < np.count_nonzero(self.scale)]
        if np.any(narrow.sum(axis=0) > 1):
            return None
        labels = narrow.T @ np.arange(1, 1 + narrow.shape[0])
        return np.unique(labels, return_inverse=True)[1]

    @cached_property
    def rationed(self) -> list[Block]:
        """The same, with a part of each shared row, and priced rows held to their allowance.

        Matrices and lists meet these.
        """
        if not self.sharing and not self.priced:
            return self.blocks
        vectors, limits = self.rows.vectors[self.shared], self.rows.upper[self.shared]
        shares, origin = rations(vectors, limits, self.blocks)
        parts, owners = [self.rows, shares], [self.owners, self.owners[self.shared][origin]]
        for label, rows in self.priced.items():
            parts.append(rows.loosened(self.allowances.get(label, 0.0)))
            owners.append(np.full(len(rows), list(self.constraints).index(label)))
        return self._split(Rows.stack(parts, len(self.labels)), np.concatenate(owners), {})

    def _split(self, rows: Rows, owners: Array, priced: Mapping[str, Rows]) -> list[Block]:
        groups = members(self.labels)
        if not len(rows) and not self.nonlinear and not priced:
            return [Block(shocks) for shocks in groups]
        self._require_listable()
        convex: list[list[Nonlinear]] = [[] for _ in groups]
        for label, limits in self.nonlinear.items():
            own = self.source[limits.units]
            b, scale = self.labels[own[np.argmax(self.scale[own])]], self.scale[own]
            places = np.searchsorted(groups[b], own) * (scale > 0)
            convex[b].append(self._nonlinear(label, limits, places, np.outer(scale, scale)))
        for label, soft in priced.items():
            for b, own, flat in flat_rows(soft, self.labels):
                give, places = 1 / (soft.norms[own] * self.variance), np.arange(len(groups[b]))
                sides = soft.lower[own] * give, soft.upper[own] * give
                cones = Cones.of_rows(flat / self.variance, *sides, give)
                convex[b].append(self._nonlinear(label, PricedRows(places, cones), places, 1.0))
        linear: dict[int, Limits] = {}
        for b, own, flat in flat_rows(rows, self.labels):
            scale = rows.norms[own] * self.variance
            found = Limits.reduced(
                flat, rows.lower[own] / scale, rows.upper[own] / scale, own, owners[own]
            )
            linear |= {b: found} if len(found) or found.null.size else {}
        return [
            Block(shocks, linear.get(b), tuple(convex[b]), self._counts_in(shocks))
            for b, shocks in enumerate(groups)
        ]

    def _nonlinear(self, label: str, convex: Convex, places: Array, scale: Shares) -> Nonlinear:
        if (penalty := self.penalties.get(label)) is None:
            return Nonlinear(label, convex, places, self.variance * scale)
        price = penalty.price * self.variance / self.model.shape[0] ** (1 / self.model.p)
        allowance = self.allowances.get(label, 0.0)
        return Nonlinear(
            label, convex, places, self.variance * scale, price, penalty._floor, allowance
        )

    @property
    def largest_counted(self) -> int:
        """The size of the largest block with a count in it."""
        counted = self.labels[np.diff(self._counts.matrix.indptr) > 0]
        return int(np.bincount(self.labels)[counted].max(initial=0))

    def _require_listable(self) -> None:
        """Here only a list of assignments keeps counts, so a block too large for one is refused."""
        if (size := self.largest_counted) <= LISTED_SIZE:
            return
        for label, links in ask(self.constraints, "_links", self.scope, True):
            wide = np.diff(links.indptr).max(initial=0) > LISTED_SIZE
            if wide and isinstance(self.constraints[label], Spending):
                raise TooLargeError(
                    f"{label!r} can hold in every draw for up to {LISTED_SIZE:,} units, and there "
                    f"are {size:,}. Leave out every_draw=True (--every-draw)."
                )
            if wide and not len(self.constraints[label]._counts(self.scope)):
                raise TooLargeError(
                    f"Here a fixed count takes blocks of up to {LISTED_SIZE:,} units, and "
                    f"{label!r} joins {size:,}. State it within smaller groups. A cap on a "
                    "variance, as in Balance, can be shared among blocks if it is above zero."
                )
        others = [
            k
            for k, c in self.constraints.items()
            if not (sets_share(c) or isinstance(c, FixedCount))
        ]
        cause = "arms, blocks that are given, or strata that cross"
        if not self.model.goal.plain:
            cause = "several effects, a range of p or equal weights"
        elif others or self.model.p not in (1, 2):
            cause = listing(others) or "a p other than 1 or 2"
        raise TooLargeError(
            f"This fixed count joins {size:,} units, and past {LISTED_SIZE:,} it cannot go with "
            f"{cause}. Do without that, or fix the count within smaller groups, as with "
            "FixedCount(villages) (--strata), and if the network or the covariates connect those "
            "also set blocks=villages (--blocks). State any other constraint but Balance within "
            "them too."
        )

    @cached_property
    def nonlinear(self) -> dict[str, Convex]:
        """The constraints' parts that are not rows."""
        binding = {
            label: c
            for label, c in self.constraints.items()
            if label in self.penalties or not isinstance(c, Penalty)
        }
        return {label: found for label, found in ask(binding, "_convex", self.scope) if found}

    @cached_property
    def _counts(self) -> Counts:
        answers = [counts for _, counts in ask(self.constraints, "_counts", self.scope)]
        counts = Counts.stack(answers, len(self.units))
        merged = sparse.csc_array(counts.matrix @ indicator(self.source))
        certain, merged = merged @ (self.means == 1), sparse.csc_array(merged * (self.scale > 0))
        merged.eliminate_zeros()
        return Counts(merged, counts.lower - certain, counts.upper - certain)

    def _counts_in(self, shocks: Array) -> Counts | None:
        own, (matrix,) = gather([self._counts.matrix], shocks)
        return (
            Counts(matrix, self._counts.lower[own], self._counts.upper[own]) if len(own) else None
        )


def shock_means(q: Shares, source: Array) -> Array:
    """From those of the units, which are the same within a shock."""
    means = np.zeros(source.max() + 1)
    means[source] = q
    return means


def shock_scale(q: Shares, source: Array) -> Array:
    """Each shock's standard deviation over the typical one."""
    means = shock_means(q, source)
    return np.sqrt(means * (1 - means) / typical_variance(q))


def ask(
    constraints: Mapping[str, Constraint], method: str, *arguments: Any
) -> Iterator[tuple[str, Any]]:
    """Each constraint's label and answer, with the label put on any input error."""
    for label, constraint in constraints.items():
        with blame(label):
            answer = getattr(constraint, method)(*arguments)
        yield label, answer


def joins(
    constraints: Mapping[str, Constraint], scope: Scope, source: Array, sharing: bool
) -> Sparse:
    """The rows of shocks that must be in one block. A certain treatment joins nothing."""
    random = sparse.diags_array(1.0 * (scope._variances > 0))
    return stacked(constraints, "_links", scope, sharing) @ random @ indicator(source)


def stacked(
    constraints: Mapping[str, Constraint], method: str, scope: Scope, *arguments: Any
) -> Sparse:
    """The rows of units that each constraint answers with, one below the other."""
    parts = [links for _, links in ask(constraints, method, scope, *arguments)]
    return sparse.vstack([sparse.csr_array((0, len(scope.units))), *parts], format="csr")
