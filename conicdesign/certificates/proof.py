"""The bounds for the whole, unsplit problem, from the blocks' matrices and multipliers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from conicdesign import parallel
from conicdesign.certificates.aims import Stance, least_risk, priced_weights
from conicdesign.certificates.bounds import Multipliers, holder_bound
from conicdesign.certificates.factors import Factor
from conicdesign.certificates.sparse import SparseDual, hubs_of, sparse_bounds
from conicdesign.criterion.objective import Cell, criterion
from conicdesign.criterion.replies import Replies, exposures_at, guard_of
from conicdesign.criterion.tangent import Aim
from conicdesign.linalg import Array, exponent, members, power_norm, spectrum
from conicdesign.problem.model import Piece, combine
from conicdesign.problem.program import Program
from conicdesign.tolerances import FEASIBLE, TINY


@dataclass(frozen=True, eq=False)
class Proof:
    """All that a certificate rests on: a factor of C and multipliers for each block, and c.

    Where q is to be chosen, ``witnesses`` hold the multipliers from other q that cover that choice.
    A goal that is not plain has a ``stance`` in place of c.
    """

    program: Program
    factors: Sequence[Factor]
    multipliers: Sequence[Multipliers]
    c: Array
    witnesses: Sequence["Proof"] | None = None
    stance: Stance | None = None

    def bounds(self) -> tuple[float, float]:
        """The lower and the upper bound on J, for correlation matrices, at this q and allowance.

        A witness has no factors, and so a lower bound of 0.
        """
        model = self.program.model
        if self.program.sparse:
            dual = SparseDual(model, self.c, hubs_of(model))
            return sparse_bounds(dual, self.multipliers[0].diagonal)[1:]
        if self.stance is not None:
            weights, a = priced_weights(self.program, {}), exponent(model.p)
            reached = sum(weights[j] * risk for j, risk in self.risks.items() if weights[j])
            least = self.least_risk(weights)
            return reached**-a if self.factors else 0.0, least**-a if least > 0 else math.inf
        cells = model.cells(self.program.labels)
        model.require_dense(cells, "Choose blocks that do not cut the network's edges.")
        with parallel.threads_for(np.bincount(cells).max()):
            pieces = model.pieces(cells, lifted=False)
            return self._lower(pieces) if self.factors else 0.0, self._upper(pieces)

    @cached_property
    def risks(self) -> dict[int, float]:
        """J^(−1/a) at the factors, for each effect that has a weight or a cap."""
        model, near = self.program.model, self.stance.c if self.stance else {}
        if not self.factors:
            return {}
        cells = model.cells(self.program.labels)
        counted = np.flatnonzero(priced_weights(self.program, dict.fromkeys(self.program.caps, 1)))
        with parallel.threads_for(np.bincount(cells).max()):
            pieces = [piece for piece in model.pieces(cells, lifted=False) if len(piece.rows)]
            roots = [
                self._by_block(p, np.eye(len(p.shocks)), lambda b, a: a @ self.factors[b])
                for p in pieces
            ]
            replies = Replies(model, pieces, roots)
            return {
                int(j): (replies.value(j, near.get(j)) + TINY**0.25) ** (-1 / exponent(model.p))
                for j in counted.tolist()
            }

    def least_risk(self, weights: Array) -> float:
        """A lower bound on this sum of risks, for all C within the constraints and the caps."""
        assert self.stance is not None
        program, (risks, c, prices), budget = self.program, self.stance, self.budget
        model, blocks = program.model, program.blocks
        weights = weights + priced_weights(program, prices) - priced_weights(program, {})
        if not budget > 0 or min(prices.values(), default=0) < 0 or not min(risks.values()) > 0:
            return 0.0
        cells = model.cells(program.labels, iterated=True)

        def scaled(b: int, columns: Array) -> Array:
            return self.multipliers[b].scale_columns(blocks[b], columns)

        with parallel.threads_for(np.bincount(cells).max()):
            pieces = [piece for piece in model.pieces(cells, lifted=False) if len(piece.rows)]
            try:
                aims = [
                    Aim(
                        weights[j],
                        budget * risk,
                        [
                            self._by_block(piece, a, scaled)
                            for piece, a in zip(
                                pieces, exposures_at(model, pieces, j, c[j]), strict=True
                            )
                        ],
                    )
                    for j, risk in risks.items()
                    if weights[j]
                ]
            except np.linalg.LinAlgError:
                return 0.0
            precise = program.exact and model.goal.averages is None
            least = least_risk(guard_of(model), aims, 10 * FEASIBLE if precise else 1e-4) / budget
        return least - sum(price * program.caps[label][1] for label, price in prices.items())

    @property
    def budget(self) -> float:
        """Σλ + μ'b over all blocks, on the scale of correlations."""
        return sum(m.budget(b) for m, b in zip(self.multipliers, self.program.blocks, strict=True))

    @property
    def row_weights(self) -> Array:
        """μ for each of the program's rows, as scaled to unit norm."""
        rows = np.zeros(len(self.program.rows))
        for block, multipliers in zip(self.program.blocks, self.multipliers, strict=True):
            if block.limits is not None:
                rows[block.limits.origin] = multipliers.rows
        return rows

    @property
    def forced(self) -> Array:
        """Whether each row holds C to a face, and so has no multiplier."""
        forced = np.zeros(len(self.program.rows), bool)
        for block in self.program.blocks:
            if block.limits is not None:
                forced[block.limits.null_origin] = True
        return forced

    @property
    def unproved(self) -> list[str]:
        """The nonlinear constraints whose rows hold only if the solver is right."""
        return [
            n.label
            for block, m in zip(self.program.blocks, self.multipliers, strict=True)
            for i, n in enumerate(block.nonlinear)
            if (not n.convex.cones.proves(m.conic[i]) if m.conic else m.assumed is not None)
        ]

    def violation(self) -> float:
        """The largest breach of the unit diagonal or of a scaled constraint row."""
        breaches = [0.0]
        for block, factor in zip(self.program.blocks, self.factors, strict=True):
            if isinstance(factor, np.ndarray):
                breaches.append(np.abs(np.sum(factor**2, axis=1) - 1).max())
                breaches.append(0.0 if block.limits is None else block.limits.violation(factor))
        if (program := self.program).sharing:
            rows, at = program.rows, program.shared
            vectors, each = rows.vectors[at].tocsc(), zip(program.blocks, self.factors, strict=True)
            total = sum(np.sum((vectors[:, b.shocks] @ factor) ** 2, axis=1) for b, factor in each)
            breaches.extend((total - rows.upper[at] / program.variance) / rows.norms[at])
        breaches.extend(self.risks[j] / limit - 1 for j, limit in program.caps.values())
        return float(max(breaches))

    def _lower(self, pieces: Sequence[Piece]) -> float:
        loadings = [
            Cell(
                self._by_block(piece, piece.factors, lambda b, a: a @ self.factors[b]),
                piece.spanning,
            )
            for piece in pieces
            if len(piece.rows)
        ]
        return criterion(loadings, self.program.model.p, self.c)

    def _upper(self, pieces: Sequence[Piece]) -> float:
        blocks, p = self.program.blocks, self.program.model.p

        def scaled(b: int, columns: Array) -> Array:
            return self.multipliers[b].scale_columns(blocks[b], combine(columns, self.c))

        try:
            norms = [
                _schatten_norm(self._by_block(piece, piece.factors, scaled), piece.spanning, p)
                for piece in pieces
            ]
        except np.linalg.LinAlgError:
            return math.inf
        return holder_bound(power_norm(np.array(norms), p), self.budget, p)

    def _by_block(
        self, piece: Piece, columns: Array, function: Callable[[int, Array], Array]
    ) -> Array:
        """``function(block, its columns)`` for each block in the piece, side by side."""
        owners = self.program.labels[piece.shocks]
        if (owners == owners[0]).all():
            return function(owners[0], columns)
        labels, local = np.unique(owners, return_inverse=True)
        parts = [
            function(b, columns[..., at]) for b, at in zip(labels, members(local), strict=True)
        ]
        return np.concatenate(parts, axis=-1)


def _schatten_norm(scaled: Array, spanning: Array, p: float) -> float:
    """‖X‖ₚ for X = scaled·scaled', less what the ``spanning`` covariates surely take from it.

    By Jensen's inequality tr (MXM)ᵖ ≤ tr Xᵖ − tr Q'XᵖQ, which adds up over the cells.
    """
    if not scaled.any():
        return 0.0
    if not spanning.size or math.isinf(p):
        return power_norm(spectrum(scaled), p)
    values, vectors = np.linalg.eigh(scaled @ scaled.T)
    kept = np.clip(1 - np.sum((spanning.T @ vectors) ** 2, axis=0), 1e-14, 1)
    return power_norm(np.maximum(values, 0) * kept ** (1 / p), p)
