"""Each effect's best instrument under one covariance, whatever the problem's goal."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from conicdesign import parallel
from conicdesign.covariance import Covariance
from conicdesign.criterion.averages import Average
from conicdesign.criterion.guards import Guard, Regret
from conicdesign.criterion.objective import (
    Cell,
    best_whitening,
    criterion,
    orthogonalize,
    worst_case_variance,
)
from conicdesign.errors import InputError, TooLargeError, listing
from conicdesign.linalg import Array, column_basis, exponent, positive_part, spectrum
from conicdesign.problem.model import DENSE_ORDER, Model, Piece, combine
from conicdesign.tolerances import AUDITED, NEGLIGIBLE, RANK

_VALUED, _AVERAGED = 3e-5, 1e-3
"""How precise an instrument is where only its value counts, and where it has equal weights.
Its variance is off by the square of that."""

_COSTLIEST = 25.0
"""The factor on the variance of a side effect past which it keeps its uneven weights."""


class Reply(NamedTuple):
    """An instrument cell by cell, its J, and the multipliers ``c`` of its moments."""

    value: float
    c: Array
    instruments: list[Array]


@dataclass(frozen=True, eq=False)
class Replies:
    """A model's ``pieces``, with a root L of the covariance LL' of each one's shocks."""

    model: Model
    pieces: Sequence[Piece]
    roots: Sequence[Array]

    @classmethod
    def under(cls, model: Model, covariance: Covariance, cells: Array, lifted: bool) -> Self:
        """For a design. The columns of each root are orthogonal."""
        require_decomposable(model, cells)
        pieces = [piece for piece in model.pieces(cells, lifted) if len(piece.rows)]
        return cls(model, pieces, [_root(piece, covariance) for piece in pieces])

    @cached_property
    def cells(self) -> list[Cell]:
        """Their loadings."""
        return [
            Cell(p.factors @ root, p.spanning)
            for p, root in zip(self.pieces, self.roots, strict=True)
        ]

    def best(self, effect: int, near: Array | None = None, precision: float = RANK) -> Reply:
        """What the goal calls for. The search sets out from ``near``."""
        if not self.equal(effect):
            return self.weighted(effect, near, precision)
        return self._averaged(effect, near, max(precision, _AVERAGED), self.model.p)

    def equal(self, effect: int) -> bool:
        """Whether it gets equal weights. A side effect is spared those that would ruin it."""
        goal = self.model.goal
        if goal.averages is None or goal.counted[effect]:
            return goal.averages is not None
        products = np.sum([cell.products(cell.loadings) for cell in self.cells], axis=0)
        return bool(
            self.difficulty(effect).sum() <= _COSTLIEST * np.linalg.inv(products)[effect, effect]
        )

    def value(self, effect: int, near: Array | None = None) -> float:
        """Its J alone, which is quicker."""
        if self.model.goal.plain:
            return criterion(self._first(effect), self.model.p, near)
        return self.best(effect, near, _VALUED if self.model.p >= 2 else RANK).value

    def weighted(self, effect: int, near: Array | None = None, precision: float = RANK) -> Reply:
        """The best with any weights on the units."""
        cells, guard = self._first(effect), guard_of(self.model)
        if self.model.goal.orders and not self.model.goal.scales:
            orders = self.model.goal.orders
            bests = [criterion(cells, p) ** (1 / exponent(p)) for p in orders]
            guard = Regret(guard.p, orders, [best / bests[0] for best in bests])
        c, whitened = best_whitening(cells, guard, near, precision)
        instruments, value = orthogonalize(cells, whitened, guard)
        return Reply(value, c, instruments)

    def unwhitened(self, effect: int) -> Reply:
        """The exposure itself, made orthogonal to the others or given equal weights."""
        if self.equal(effect):
            return self._averaged(effect, None, RANK, np.inf)
        cells = self._first(effect)
        c, plain = best_whitening(cells, Guard(np.inf))
        instruments, value = orthogonalize(cells, plain, guard_of(self.model))
        return Reply(value, c, instruments)

    def difficulty(self, effect: int) -> Array:
        """For each unit, the variance of the instrument that equal weights call for."""
        found = np.zeros(self.model.shape[0])
        for piece, average in zip(self.pieces, self._averages(effect), strict=True):
            found[piece.rows] = average.difficulty
        return found

    def _first(self, effect: int) -> list[Cell]:
        order = _with_first(self.model, effect)
        return [Cell(c.loadings[order], c.spanning) for c in self.cells] if effect else self.cells

    def _averages(self, effect: int) -> Iterator[Average]:
        assert self.model.goal.averages is not None
        moments = self.model.goal.averages.moments[effect]
        for piece, root in zip(self.pieces, self.roots, strict=True):
            assert piece.by_unit is not None
            yield Average(piece.by_unit, root, moments[:, piece.rows])

    def _averaged(self, effect: int, near: Array | None, precision: float, p: float) -> Reply:
        model, averages = self.model, self.model.goal.averages
        assert averages is not None
        c, found = np.zeros(averages.moments.shape[1:]), []
        for piece, average in zip(self.pieces, self._averages(effect), strict=True):
            if (lost := np.isinf(average.difficulty)).any():
                raise InputError(
                    f"Equal weights need each unit's own {model.names[effect]} effect, but the "
                    f"exposure of {listing(averages.ids[piece.rows[lost]])} does not vary apart "
                    "from its other exposures and the covariates. Leave those out of the outcome "
                    "units, or do without the covariate or the constraint that ties it. Degree is "
                    "left out by a design with control_degree=False (--no-control-degree)."
                )
            found.append(average.best(p, None if near is None else near[:, piece.rows], precision))
        # The multiple of Y(u) that is whitened into each cell's instrument.
        sizes = np.array([size for _, _, size in found])
        shares = (sizes / sizes.max()) ** (1 / max(2 * exponent(model.p) - 1, 0.02))
        shares = np.maximum(shares, AUDITED**2) * (sizes > 0)
        for piece, (_, own, _), share in zip(
            self.pieces, found, shares / shares.sum(), strict=True
        ):
            c[:, piece.rows] = share * own
        instruments = [z for z, _, _ in found]
        norm = guard_of(model).norm(np.concatenate([*map(spectrum, instruments)]))
        return Reply(norm ** -exponent(model.p), c, instruments)


def least_variances(model: Model, covariance: Covariance, effects: Iterable[int]) -> list[float]:
    """The worst-case variances of their best instruments, without making those."""
    cells = model.cells(covariance.labels)
    with parallel.threads_for(np.bincount(cells).max()):
        replies = Replies.under(model, covariance, cells, lifted=False)
        return [worst_case_variance(replies.value(j), model.shape[0], model.p) for j in effects]


def require_decomposable(model: Model, cells: Array) -> None:
    """Refuse cells that are too large for the memory, or for the goal."""
    model.require_dense(cells, "Use fewer covariates, or smaller blocks.")
    tall = model.goal.averages is not None and model.extents(cells)[0].max() > DENSE_ORDER
    if tall or not (model.goal.plain or model.fits(cells, DENSE_ORDER)):
        raise TooLargeError(
            "Several effects, a range of p and equal weights take networks whose connected parts "
            f"have up to {DENSE_ORDER:,} units. Design for one effect at one p, or for a part."
        )


def guard_of(model: Model) -> Guard:
    """The errors that the model's goal guards against."""
    goal = model.goal
    return Regret(model.p, goal.orders, goal.scales) if goal.scales else Guard(model.p)


def exposures_at(model: Model, pieces: Sequence[Piece], effect: int, c: Array) -> list[Array]:
    """Each piece's A, which has E[z'Ag] = 1 for every instrument z that estimates the effect."""
    if (averages := model.goal.averages) is None:
        return [combine(piece.factors[_with_first(model, effect)], c) for piece in pieces]
    c, found = c / np.vdot(c, averages.moments[effect]), []
    for piece in pieces:
        assert piece.by_unit is not None
        rows = np.einsum("kn,knd->nd", c[:, piece.rows], piece.by_unit.exposures)
        found.append(piece.by_unit.local @ rows)
    return found


def _with_first(model: Model, effect: int) -> Array:
    return np.argsort(np.arange(len(model.names)) != effect, kind="stable")


def _root(piece: Piece, covariance: Covariance) -> Array:
    """L with A·g̃ = A·L·u for u of unit covariance, and any A that the piece has."""
    factors = piece.factors if piece.by_unit is None else piece.by_unit.exposures
    exposures, rows, shocks = factors.shape
    if shocks <= 2 * exposures * rows + 100:
        values, vectors = positive_part(covariance.among(piece.shocks), NEGLIGIBLE)
    else:
        norms = np.linalg.norm(factors, axis=(1, 2), keepdims=True)
        seen = column_basis(np.vstack(list(factors / np.where(norms > 0, norms, 1))).T)
        values, vectors = positive_part(
            seen.T @ covariance.multiply(seen, piece.shocks), NEGLIGIBLE
        )
        vectors = seen @ vectors
    return vectors * np.sqrt(values)
