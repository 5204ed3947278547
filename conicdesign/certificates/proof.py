"""The bounds for the whole, unsplit problem, from the blocks' matrices and multipliers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from conicdesign import parallel
from conicdesign.certificates.bounds import Multipliers, holder_bound
from conicdesign.certificates.factors import Factor
from conicdesign.certificates.sparse import sparse_bounds
from conicdesign.criterion.objective import Cell, criterion
from conicdesign.linalg import Array, members, power_norm, spectrum
from conicdesign.problem.model import Piece, combine
from conicdesign.problem.program import Program


@dataclass(frozen=True, eq=False)
class Proof:
    """All that a certificate rests on: a factor of C and multipliers for each block, and c.

    Where q is to be chosen, ``witnesses`` hold the multipliers from other q that cover that choice.
    """

    program: Program
    factors: Sequence[Factor]
    multipliers: Sequence[Multipliers]
    c: Array
    witnesses: Sequence["Proof"] | None = None

    def bounds(self) -> tuple[float, float]:
        """The lower and the upper bound on J, for correlation matrices, at this q and allowance.

        A witness has no factors, and so a lower bound of 0.
        """
        model = self.program.model
        if self.program.sparse:
            return sparse_bounds(model, self.multipliers[0].diagonal, self.c)[1:]
        cells = model.cells(self.program.labels)
        model.require_dense(cells, "Choose blocks that do not cut the network's edges.")
        with parallel.threads_for(np.bincount(cells).max()):
            pieces = model.pieces(cells, lifted=False)
            return self._lower(pieces) if self.factors else 0.0, self._upper(pieces)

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
        return float(max(breaches))

    def _lower(self, pieces: Sequence[Piece]) -> float:
        loadings = [
            Cell(self._by_block(piece, lambda b, a: a @ self.factors[b]), piece.spanning)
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
                _schatten_norm(self._by_block(piece, scaled), piece.spanning, p) for piece in pieces
            ]
        except np.linalg.LinAlgError:
            return math.inf
        return holder_bound(power_norm(np.array(norms), p), self.budget, p)

    def _by_block(self, piece: Piece, function: Callable[[int, Array], Array]) -> Array:
        """``function(block, its columns)`` for each block in the piece, side by side."""
        owners = self.program.labels[piece.shocks]
        if (owners == owners[0]).all():
            return function(owners[0], piece.factors)
        labels, local = np.unique(owners, return_inverse=True)
        parts = [
            function(b, piece.factors[..., at])
            for b, at in zip(labels, members(local), strict=True)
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
