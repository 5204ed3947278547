"""Recentered instruments z = B·(g − E g), one for each exposure.

Any fixed B is valid, and Var(z'ε) = ε'BΣB'ε is known. The optimal B is worked out cell by cell.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from conicdesign import parallel
from conicdesign.covariance import Covariance
from conicdesign.criterion.objective import Cell, best_whitening, criterion, orthogonalize
from conicdesign.errors import InputError
from conicdesign.linalg import (
    Array,
    column_basis,
    conjugate,
    dots,
    positive_part,
    power_norm,
    residualize,
    spectrum,
    thin_svd,
)
from conicdesign.problem.model import Model, Piece, combine
from conicdesign.tolerances import NEGLIGIBLE


@dataclass(frozen=True)
class Spectrum:
    """Facts about S, the covariance of the residualised exposure (W − cU)·g.

    ``dimension`` is (tr V)²/tr V² for V = Var(z): in effect, how many independent terms make up
    the numerator of the estimate.
    """

    trace: float
    largest: float
    smallest: float
    dimension: float


class Scores(NamedTuple):
    """The scores zᵢ'ε = bᵢ'g̃ of some columns ε. Each array has shape (exposures, ·, columns).

    ``weights`` is b. The covariance of two scores is the ``left`` of one times the ``right`` of
    the other.
    """

    weights: Array
    left: Array
    right: Array

    def covariance(self) -> Array:
        """Cov(zᵢ'ε, zⱼ'ε), of shape (columns, exposures, exposures)."""
        return np.einsum("ikn,jkn->nij", self.left, self.right)


class Instruments(ABC):
    """The instruments of a model under a design. Arrays have a column for each draw.

    Attributes
    ----------
    objective
        The criterion tr Sᵃ that the first instrument achieves.
    first_stage
        E[zᵢ'xⱼ], or None where that cannot be had exactly.
    """

    c: Array
    objective: float
    first_stage: Array | None
    spectrum: Spectrum

    @abstractmethod
    def apply(self, centred: Array) -> Array:
        """z = B·g̃, of shape (exposures, N, draws)."""

    @abstractmethod
    def adjoint(self, residuals: Array) -> Array:
        """B'ε, of shape (exposures, shocks, draws), for ε that is free of the covariates."""

    @abstractmethod
    def scores(self, residuals: Array, *, roughly: bool = False) -> Scores:
        """The scores of such ε. ``roughly`` allows a ``right`` that is near, and much quicker."""

    @abstractmethod
    def variance_norm(self, combination: Array, p: float) -> float:
        """‖Var(Σⱼ hⱼ·zⱼ)‖ in the Schatten norm that is dual to p, for h = ``combination``."""


@dataclass(frozen=True, eq=False)
class _Maps:
    """One cell's instruments on its ``rows``: B, and a ``root`` L of Σ with BΣB' = BL·(BL)'.

    ``first`` is BL for the whitened instruments, in the basis of the cell's loadings. ``lift``
    takes that basis to the rows, where it is not theirs.
    """

    rows: Array
    shocks: Array
    of_shocks: Array
    root: Array
    first: Array
    lift: Array | None


class CellInstruments(Instruments):
    """The instruments of Theorems 1 and 1′, or without ``whitened`` the recentered exposures."""

    def __init__(self, model: Model, covariance: Covariance, cells: Array, whitened: bool) -> None:
        self._model, self._shocks = model, len(covariance.shock_means)
        model.require_dense(cells, "Use fewer covariates, or smaller blocks.")
        with parallel.threads_for(np.bincount(cells).max()):
            pieces = [piece for piece in model.pieces(cells) if len(piece.rows)]
            self._cells, roots = zip(*(_standardized(p, covariance) for p in pieces), strict=True)
            _require_variation(model, self._cells)
            found = [self._best(j, whitened) for j in range(model.aims if whitened else 1)]
            (self.c, _, self.objective), aims = found[0], len(found)

            self._maps, self.first_stage = [], np.zeros((len(model.names),) * 2)
            for i, (piece, cell, root) in enumerate(zip(pieces, self._cells, roots, strict=True)):
                loadings, of_shocks = cell.loadings.copy(), piece.factors
                if whitened:  # The columns of L are orthogonal, so this undoes it.
                    loadings[:aims] = [z[i] for _, z, _ in found]
                    of_shocks[:aims] = loadings[:aims] @ (root / dots(root, root)).T
                self.first_stage += cell.products(loadings)
                if piece.lift is not None:
                    of_shocks = piece.lift @ of_shocks
                own = loadings[:aims].copy()
                self._maps.append(_Maps(piece.rows, piece.shocks, of_shocks, root, own, piece.lift))
        self._power = 1 - 2 * whitened / (model.p + 1)

    def _best(self, j: int, whitened: bool) -> tuple[Array, list[Array], float]:
        """Effect j's c, its instrument in each cell, and the criterion that this achieves."""
        order, p = np.argsort(np.arange(len(self._model.names)) != j, kind="stable"), self._model.p
        cells = [Cell(c.loadings[order], c.spanning) for c in self._cells] if j else self._cells
        c, instruments = best_whitening(cells, p if whitened else np.inf)
        return c, *orthogonalize(cells, instruments, p)

    def apply(self, centred: Array) -> Array:
        z = np.zeros((len(self._model.names), self._model.shape[0], centred.shape[1]))
        for maps in self._maps:
            z[:, maps.rows] = maps.of_shocks @ centred[maps.shocks]
        return np.array([residualize(self._model.basis, values) for values in z])

    def adjoint(self, residuals: Array) -> Array:
        weights = np.zeros((len(self._model.names), self._shocks, residuals.shape[1]))
        for maps in self._maps:
            weights[:, maps.shocks] = maps.of_shocks.swapaxes(1, 2) @ residuals[maps.rows]
        return weights

    def scores(self, residuals: Array, *, roughly: bool = False) -> Scores:
        weights = self.adjoint(residuals)
        stacked = np.concatenate([m.root.T @ weights[:, m.shocks] for m in self._maps], axis=1)
        return Scores(weights, stacked, stacked)

    def variance_norm(self, combination: Array, p: float) -> float:
        values = [spectrum(loadings) for loadings in self._combined(combination)]
        return power_norm(np.concatenate(values), conjugate(p))

    def variance_axes(self, combination: Array) -> list[tuple[Array, Array, Array]]:
        """For each cell its rows, and there the eigenvalues and eigenvectors of Var(Σⱼ hⱼ·zⱼ)."""
        found = []
        for maps, loadings in zip(self._maps, self._combined(combination), strict=True):
            axes, roots, _ = thin_svd(loadings)
            found.append((maps.rows, roots**2, axes if maps.lift is None else maps.lift @ axes))
        return found

    def _combined(self, h: Array) -> Iterator[Array]:
        for maps, cell in zip(self._maps, self._cells, strict=True):
            aims = len(maps.first)
            yield np.tensordot(h[:aims], maps.first, 1) + np.tensordot(
                h[aims:], cell.loadings[aims:], 1
            )

    @cached_property
    def spectrum(self) -> Spectrum:  # type: ignore[override]
        values = np.concatenate([spectrum(combine(cell.loadings, self.c)) for cell in self._cells])
        values = values[values > NEGLIGIBLE * values.max()]
        variances = values**self._power
        dimension = variances.sum() ** 2 / (variances @ variances)
        return Spectrum(values.sum(), values.max(), values.min(), dimension)


def best_criterion(model: Model, covariance: Covariance, cells: Array) -> float:
    """What the optimal first instrument achieves, without making it."""
    model.require_dense(cells, "Use fewer covariates, or smaller blocks.")
    with parallel.threads_for(np.bincount(cells).max()):
        pieces = (piece for piece in model.pieces(cells, lifted=False) if len(piece.rows))
        return criterion([_standardized(piece, covariance)[0] for piece in pieces], model.p)


def _standardized(piece: Piece, covariance: Covariance) -> tuple[Cell, Array]:
    """The loadings Y with A·g̃ = Y·u for u of unit covariance, and L with Y = A·L."""
    exposures, rows, shocks = piece.factors.shape
    if shocks <= 2 * exposures * rows + 100:
        values, vectors = positive_part(covariance.among(piece.shocks), NEGLIGIBLE)
    else:
        norms = np.linalg.norm(piece.factors, axis=(1, 2), keepdims=True)
        seen = column_basis(np.vstack(list(piece.factors / np.where(norms > 0, norms, 1))).T)
        values, vectors = positive_part(
            seen.T @ covariance.multiply(seen, piece.shocks), NEGLIGIBLE
        )
        vectors = seen @ vectors
    root = vectors * np.sqrt(values)
    return Cell(piece.factors @ root, piece.spanning), root


def _require_variation(model: Model, cells: tuple[Cell, ...]) -> None:
    products = np.sum([cell.products(cell.loadings) for cell in cells], axis=0)
    scale = np.array([np.linalg.norm(w.data) for w in model.exposures])
    for j, name in enumerate(model.names, 1):
        if np.linalg.eigvalsh((products / np.outer(scale, scale))[:j, :j])[0] <= NEGLIGIBLE:
            raise InputError(
                f"The first stage is zero: under this design the exposure {name!r} does not vary "
                "apart from the covariates and the other exposures. Use a design in which it does."
            )
