"""The criterion J = min over c of tr Sᵃ, and the instrument that attains it (Theorems 1 and 1′).

Write the assignment as g − E g = L·u, with u of unit covariance. An exposure is then Y·u with
*loadings* Y = W·L, and an instrument is Z·u. Its worst-case variance is N^(1/p)·(‖Z‖/<Z, Y>)²,
in the Schatten norm of order 2p/(p−1). Any Z therefore proves a lower bound on J.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conicdesign.criterion.guards import Guard
from conicdesign.criterion.search import minimize_over_c
from conicdesign.linalg import Array, exponent, spectrum
from conicdesign.problem.model import combine
from conicdesign.tolerances import RANK, TINY, VANISHING

SMOOTHING = 1e-8
"""The share of a typical singular value below which whitening stops lifting them."""


@dataclass(frozen=True, eq=False)
class Cell:
    """Exposures that are uncorrelated with those of every other cell.

    ``loadings`` has shape (exposures, r, d). ``spanning`` (r×L) holds the covariates that are
    still to be taken out.
    """

    loadings: Array
    spanning: Array

    @classmethod
    def closed(cls, loadings: Array) -> "Cell":
        """A cell with no covariate left in it."""
        return cls(loadings, np.zeros((loadings.shape[1], 0)))

    def products(self, instruments: Array) -> Array:
        """E[zᵢ'xⱼ], after residualising, for a stack of instruments."""
        whole = np.tensordot(instruments, self.loadings, ((1, 2), (1, 2)))
        absorbed = (self.spanning.T @ instruments, self.spanning.T @ self.loadings)
        return whole - np.tensordot(*absorbed, ((1, 2), (1, 2)))


@dataclass(frozen=True, eq=False)
class Optimum:
    """The minimax instrument, cell by cell, and the criterion that it achieves."""

    value: float
    c: Array
    instruments: list[Array]


def trace_power(loadings: Array, p: float) -> float:
    """tr (YY')ᵃ."""
    return float(np.sum(spectrum(loadings) ** exponent(p)))


def worst_case_variance(objective: float, size: int, p: float) -> float:
    """N^(1/p)·objective^(−1/a), at σ = 1."""
    return size ** (1 / p) * objective ** (-1 / exponent(p)) if objective > 0 else math.inf


def criterion(cells: Sequence[Cell], p: float, near: Array | None = None) -> float:
    """J, or a lower bound on it that is exact unless covariates span the cells.

    The search for c begins at ``near``.
    """
    if all(len(cell.loadings) == 1 and not cell.spanning.size for cell in cells):
        return sum(trace_power(cell.loadings[0], p) for cell in cells)
    # The value's error is the square of the instrument's, but for the kinks of p near 1.
    return optimal_instrument(cells, p, near, 1e-7 if p >= 2 else RANK).value


def best_whitening(
    cells: Sequence[Cell], guard: Guard, near: Array | None = None, precision: float = RANK
) -> tuple[Array, list[Array]]:
    """The c that minimises tr Sᵃ, and the whitened loadings of W − cU in each cell."""
    gram = np.sum([np.tensordot(c.loadings, c.loadings, ((1, 2), (1, 2))) for c in cells], axis=0)
    largest = max(
        np.sum(cell.loadings[0] ** 2) / max(1, min(cell.loadings.shape[1:])) for cell in cells
    )
    floor = SMOOTHING * math.sqrt(largest) or 1.0
    whitened: list[Array] = []

    def products(c: Array) -> Array:
        whitened[:] = guard.whiten([combine(cell.loadings, c) for cell in cells], floor)
        pairs = zip(cells, whitened, strict=True)
        return np.sum([np.tensordot(cell.loadings, z, 2) for cell, z in pairs], axis=0)

    return minimize_over_c(products, gram, precision, near), whitened


def optimal_instrument(
    cells: Sequence[Cell], p: float, near: Array | None = None, precision: float = RANK
) -> Optimum:
    """z = (S^†)^(1/(p+1))·(W − cU)·(g − E g), exactly orthogonal to the other exposures."""
    c, whitened = best_whitening(cells, Guard(p), near, precision)
    instruments, value = orthogonalize(cells, whitened, Guard(p))
    return Optimum(value, c, instruments)


def orthogonalize(
    cells: Sequence[Cell], instruments: Sequence[Array], guard: Guard
) -> tuple[list[Array], float]:
    """Make an instrument orthogonal to the other exposures (Lemma 1), and find its criterion."""
    stacks = [
        np.concatenate([z[None], cell.loadings[1:]])
        for z, cell in zip(instruments, cells, strict=True)
    ]
    products = np.sum([cell.products(z) for z, cell in zip(stacks, cells, strict=True)], axis=0)
    scale = np.sqrt(np.abs(np.diag(products)[1:])) + TINY
    inverse = np.linalg.pinv(products[1:, 1:] / scale / scale[:, None], rcond=10 * VANISHING)
    shift = inverse @ (products[0, 1:] / scale) / scale
    orthogonal = [combine(stack, shift) for stack in stacks]

    first_stage = products[0, 0] - shift @ products[1:, 0]
    squares = np.concatenate([spectrum(z) for z in orthogonal])
    norm = guard.norm(squares)
    return orthogonal, float(first_stage**2 / norm) ** exponent(guard.p) if norm > 0 else 0.0
