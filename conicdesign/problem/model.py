"""The outcome model in numbers: sparse exposures, and covariates as a low-rank correction."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from conicdesign import memory
from conicdesign.errors import InputError, listing
from conicdesign.linalg import (
    Array,
    Sparse,
    components,
    gather,
    indicator,
    members,
    pooled,
    tall_qr,
    thin_svd,
    unless_cancelled,
)
from conicdesign.problem.goal import PLAIN, Goal
from conicdesign.tolerances import NEGLIGIBLE

CONIC_SIZE = 200
"""The most shocks in a block that goes to a conic solver by default."""

DENSE_ORDER = 2_500
"""The largest order of matrix that is decomposed where a sparse route exists."""

JOINED_ORDER = 1_500
"""The largest order up to which covariates join the cells that they span."""

ITERATED_ORDER = 400
"""The same where a cell is decomposed dozens of times, unless one is that large anyway."""

_SMALL_CELL = 32
"""Tiny cells are pooled to this size, which changes no result and saves a loop over them."""


class UnitRows(NamedTuple):
    """A piece's ``exposures`` on its own rows, which ``local`` takes to its factors.

    The instrument that is Z in the piece's basis is ``mixer``'·Z on those rows.
    """

    exposures: Array
    local: Array
    mixer: Array


@dataclass(frozen=True, eq=False)
class Piece:
    """Some columns of the exposures, densely, in an orthonormal basis of their residuals.

    Attributes
    ----------
    factors
        Shape (exposures, r, shocks). Each A has the Gram matrix of its residualised columns.
    spanning
        The covariates that were not taken out because they reach other pieces, in that basis.
    rows, lift
        Basis vector i is column i of ``lift`` (the identity if None), placed on ``rows`` and
        then residualised.
    by_unit
        What equal weights need.
    """

    shocks: Array
    factors: Array
    spanning: Array
    rows: Array
    lift: Array | None
    by_unit: UnitRows | None = None


@dataclass(frozen=True, eq=False)
class Model:
    """y = Σⱼ θⱼ·Wⱼg + Qγ + ε, where the first coefficient is the one to design for."""

    names: tuple[str, ...]
    exposures: tuple[Sparse, ...]
    """N×K, in CSC form."""
    basis: Sparse
    """Q: N×L and orthonormal, in CSR form."""
    p: float
    aims: int = 1
    """How many of the first effects get their own best instrument."""
    goal: Goal = PLAIN

    @property
    def shape(self) -> tuple[int, int]:
        """(N, K)."""
        return self.exposures[0].shape

    @cached_property
    def reach(self) -> Sparse:
        """The pattern of who any exposure connects."""
        return sparse.csr_array(sum(abs(matrix) for matrix in self.exposures) != 0)

    @cached_property
    def _reaching(self) -> Array:
        return np.any([np.diff(matrix.indptr) for matrix in self.exposures], axis=0)

    @cached_property
    def covariate_reach(self) -> Sparse:
        """The L×K pattern of the shocks that each covariate touches."""
        return sparse.csr_array((self.basis != 0).T @ self.reach)

    @cached_property
    def gram(self) -> Array:
        """The inner products of the residualised exposure matrices."""
        absorbed = [self.basis.T @ matrix for matrix in self.exposures]
        pairs = list(zip(self.exposures, absorbed, strict=True))
        return np.array(
            [[w.multiply(u).sum() - qw.multiply(qu).sum() for u, qu in pairs] for w, qw in pairs]
        )

    def combined(self, c: Array) -> Sparse:
        """W − Σⱼ cⱼ·Uⱼ."""
        first, *others = self.exposures
        return first - sum(k * u for k, u in zip(c, others, strict=True)) if others else first

    def merged(self, source: Array) -> "Model":
        """The model in terms of shocks, where unit k takes shock ``source[k]``."""
        if np.array_equal(source, np.arange(len(source))):
            return self
        merge = indicator(source)
        exposures = tuple(unless_cancelled(w @ merge, w) for w in self.exposures)
        return replace(self, exposures=exposures)

    def scaled(self, scale: Array) -> "Model":
        """With each column times its ``scale``."""
        if np.all(scale == 1):
            return self
        exposures = tuple(sparse.csc_array(w @ sparse.diags_array(scale)) for w in self.exposures)
        for matrix in exposures:
            matrix.eliminate_zeros()
        return _Scaled(
            self.names, exposures, self.basis, self.p, self.aims, self.goal, plain=self, scale=scale
        )

    def check_identified(self) -> None:
        """Refuse a model in which no design could estimate every coefficient."""
        for name, matrix in zip(self.names, self.exposures, strict=True):
            largest = np.abs(matrix.data).max(initial=0)
            if largest == 0 and self.names[0] == "gate" != name:
                raise InputError(
                    f"The exposure {name!r} moves only as the spillover does, so their effects "
                    "cannot be told apart. The global effect holds both: leave it out, as with "
                    "other={} (--no-direct)."
                )
            if largest == 0:
                raise InputError(
                    f"The exposure {name!r} is all zero: no treatment reaches any outcome unit. "
                    "Check the edges and their weights."
                )
            if not 1e-30 <= largest <= 1e30:
                raise InputError(
                    f"The largest weight of the exposure {name!r} is {largest:.1e}, and its powers "
                    "would leave the range of floating point. Rescale it: the design is the same."
                )
        sizes = np.array([matrix.multiply(matrix).sum() for matrix in self.exposures])
        for j, name in enumerate(self.names):
            if self.gram[j, j] <= NEGLIGIBLE * sizes[j]:
                raise InputError(
                    f"The covariates (or the intercept) absorb the exposure {name!r}, so its "
                    "effect cannot be estimated. Remove those that determine it."
                )
            scale = np.sqrt(sizes[: j + 1])
            if (
                np.linalg.eigvalsh(self.gram[: j + 1, : j + 1] / np.outer(scale, scale))[0]
                <= NEGLIGIBLE
            ):
                raise InputError(
                    f"The exposure {name!r} is collinear with {listing(self.names[:j])}, given the "
                    "covariates, so their effects cannot be told apart. Remove one."
                )

    def fits(self, labels: Array, order: int) -> bool:
        """Whether each group of shocks is small on one side, and not vast on the other."""
        rows, shocks = self.extents(labels)
        return bool(np.all((np.minimum(rows, shocks) <= order) & (rows * shocks <= 8 * order**2)))

    def require_dense(self, labels: Array, remedy: str) -> None:
        """Refuse groups of shocks whose dense algebra would not fit in memory."""
        rows, shocks = self.extents(labels)
        sizes, worst = rows * shocks * len(self.names), np.argmax(rows * shocks)
        memory.require(
            4 * sizes.sum() + 8 * sizes[worst],
            f"A dense block of {rows[worst]:,.0f} by {shocks[worst]:,.0f} units",
            remedy,
        )

    def extents(self, labels: Array) -> tuple[Array, Array]:
        """The numbers of rows and of shocks of each group."""
        rows = (self.reach @ indicator(labels) != 0).sum(axis=0)
        return rows.astype(float), np.bincount(labels).astype(float)

    def cells(self, labels: Array, iterated: bool = False) -> Array:
        """Join groups of shocks into *cells*, over which S = WΣW' is block-diagonal.

        Covariates join the cells that they span while that keeps the cells small. Past that they
        are left to a low-rank correction: first the widest of them, then all.
        """
        links = (self.reach, indicator(labels).T)
        order = JOINED_ORDER
        if iterated or self.goal.averages is not None:
            largest = np.minimum(*self.extents(components(*links))).max()
            order = int(np.clip(1.1 * largest, ITERATED_ORDER, order))
        narrow = np.bincount(self.basis.indices, minlength=self.basis.shape[1]) <= order
        for covariates in (self.covariate_reach, self.covariate_reach[narrow]):
            cells = components(*links, covariates)
            if self.fits(cells, order):
                return pooled(cells, _SMALL_CELL)
        return pooled(components(*links), _SMALL_CELL)

    def pieces(self, cells: Array, lifted: bool = True) -> list[Piece]:
        """A piece for each cell, with the covariates that touch only that cell taken out.

        Unless ``lifted``, the way back to the rows may be left out, which saves most of the work.
        """
        if not lifted and not cells.any() and self.goal.averages is None:
            shocks, stack = np.arange(len(cells)), self.stack(np.arange(len(cells)))
            return [
                Piece(shocks, stack, np.zeros((stack.shape[1], 0)), np.arange(stack.shape[1]), None)
            ]
        local = (self.covariate_reach @ indicator(cells) != 0).sum(axis=1) <= 1
        return [self.piece(shocks, local) for shocks in members(cells)]

    def stack(self, shocks: Array) -> Array:
        """The ``factors`` of the piece with all covariates taken out. A large one is remembered."""
        if (key := shocks.tobytes()) not in self._last:
            stack = self.piece(shocks, lifted=False).factors
            if len(shocks) <= CONIC_SIZE:
                return stack
            self._last.clear()
            self._last[key] = stack
        return self._last[key]

    @cached_property
    def _last(self) -> dict[bytes, Array]:
        return {}

    def piece(self, shocks: Array, local: Array | None = None, lifted: bool = True) -> Piece:
        """The columns ``shocks``, with the ``local`` covariates (by default all) taken out."""
        if not self._reaching[shocks].any():
            nothing = np.zeros((len(self.names), 0, len(shocks)))
            return Piece(shocks, nothing, np.zeros((0, 0)), np.zeros(0, int), None)
        rows, raw = gather(self.exposures, shocks)
        columns, (covariates,) = gather([self.basis], rows)
        inside = np.ones(len(columns), bool) if local is None else local[columns]
        factors, lift, equal = raw, None, self.goal.averages is not None

        # On these rows I − QQ' = I − U·diag(σ²)·U', whose square root stands in for it.
        directions, stretch = np.zeros((len(rows), 0)), np.zeros(0)
        if inside.any():
            directions, sigma, _ = thin_svd(covariates[inside].T)
            root = np.sqrt(np.where(sigma**2 < 1 - 1e-11, 1 - sigma**2, 0.0))
            stretch = np.divide(1, root, out=np.zeros_like(root), where=root > 0) - 1
            factors = raw + (directions * (root - 1)) @ (directions.T @ raw)
            noise = np.linalg.norm(factors, axis=1) <= NEGLIGIBLE * np.linalg.norm(raw, axis=1)
            factors *= ~noise[:, None, :]
        if len(rows) > 1.2 * len(raw) * len(shocks) + 20 and not equal:
            lift, root = tall_qr(np.hstack(list(factors)), lifted)
            factors = np.array(np.split(root, len(raw), axis=1))
        if inside.any() and (lifted or equal):
            lift = np.eye(len(rows)) if lift is None else lift
            lift = lift + (directions * stretch) @ (directions.T @ lift)
        spanning, by_unit = covariates[~inside].T, None
        if equal:
            back = np.eye(len(rows)) if lift is None else lift.T
            mixers = (back - (back @ q.T) @ q for q in (covariates[inside], covariates))
            by_unit = UnitRows(raw, *mixers)
        spanning = spanning if lift is None else lift.T @ spanning
        return Piece(shocks, factors, spanning, rows, lift, by_unit)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Scaled(Model):
    """One decomposition serves every scaling of the columns."""

    plain: Model
    scale: Array

    def stack(self, shocks: Array) -> Array:
        scale = self.scale[shocks]
        return self.plain.stack(shocks) * scale if scale.any() else super().stack(shocks)


def combine(stack: Array, c: Array) -> Array:
    """W − Σⱼ cⱼ·Uⱼ, from the stack (W, U₁, …)."""
    return stack[0] - np.tensordot(c, stack[1:], 1) if len(c) else stack[0]
