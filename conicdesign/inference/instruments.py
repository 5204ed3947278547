"""Recentered instruments z = B·(g − E g), one for each exposure.

Any fixed B is valid, and Var(z'ε) = ε'BΣB'ε is known. The optimal B is worked out cell by cell.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from conicdesign import parallel
from conicdesign.covariance import Covariance
from conicdesign.errors import InputError
from conicdesign.linalg import Array, column_basis, positive_part, residualize, spectrum
from conicdesign.problem.model import Model, Piece, combine
from conicdesign.relaxation.criterion import Cell, best_c, orthogonalize, whiten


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
    def score_covariance(self, residuals: Array) -> Array:
        """Cov(zᵢ'ε, zⱼ'ε) for each such ε, of shape (draws, exposures, exposures)."""


@dataclass(frozen=True, eq=False)
class _Maps:
    """One cell's instruments on its ``rows``: B, and Z with ZZ' = BΣB'."""

    rows: Array
    shocks: Array
    of_shocks: Array
    loadings: Array


class CellInstruments(Instruments):
    """The instruments of Theorems 1 and 1′, or without ``whitened`` the recentered exposures."""

    def __init__(self, model: Model, covariance: Covariance, cells: Array, whitened: bool) -> None:
        self._model, self._shocks = model, len(covariance.shock_means)
        model.require_dense(cells, "Use fewer covariates, or smaller blocks.")
        with parallel.threads_for(np.bincount(cells).max()):
            pieces = [piece for piece in model.pieces(cells) if len(piece.rows)]
            self._cells, readers = zip(*(_standardized(p, covariance) for p in pieces), strict=True)
            _require_variation(model, self._cells)
            self.c, floor = best_c(self._cells, model.p if whitened else np.inf)
            first = [
                whiten(combine(cell.loadings, self.c), model.p if whitened else np.inf, floor)
                for cell in self._cells
            ]
            first, self.objective = orthogonalize(self._cells, first, model.p)

            self._maps, self.first_stage = [], np.zeros((len(model.names),) * 2)
            for piece, cell, reader, z in zip(pieces, self._cells, readers, first, strict=True):
                loadings, of_shocks = cell.loadings.copy(), piece.factors
                if whitened:
                    loadings[0], of_shocks[0] = z, z @ reader
                self.first_stage += cell.products(loadings)
                if piece.lift is not None:
                    loadings, of_shocks = piece.lift @ loadings, piece.lift @ of_shocks
                self._maps.append(_Maps(piece.rows, piece.shocks, of_shocks, loadings))
        self._power = 1 - 2 * whitened / (model.p + 1)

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

    def score_covariance(self, residuals: Array) -> Array:
        scores = [maps.loadings.swapaxes(1, 2) @ residuals[maps.rows] for maps in self._maps]
        stacked = np.concatenate(scores, axis=1)
        return np.einsum("idn,jdn->nij", stacked, stacked)

    @cached_property
    def spectrum(self) -> Spectrum:  # type: ignore[override]
        values = np.concatenate([spectrum(combine(cell.loadings, self.c)) for cell in self._cells])
        values = values[values > 1e-12 * values.max()]
        variances = values**self._power
        dimension = variances.sum() ** 2 / (variances @ variances)
        return Spectrum(values.sum(), values.max(), values.min(), dimension)


def _standardized(piece: Piece, covariance: Covariance) -> tuple[Cell, Array]:
    """The loadings Y with A·g̃ = Y·u for u of unit covariance, and the matrix that reads u off g̃."""
    exposures, rows, shocks = piece.factors.shape
    if shocks <= 2 * exposures * rows + 100:
        values, vectors = positive_part(covariance.among(piece.shocks), 1e-12)
    else:
        norms = np.linalg.norm(piece.factors, axis=(1, 2), keepdims=True)
        seen = column_basis(np.vstack(list(piece.factors / np.where(norms > 0, norms, 1))).T)
        values, vectors = positive_part(seen.T @ covariance.multiply(seen, piece.shocks), 1e-12)
        vectors = seen @ vectors
    root = np.sqrt(values)
    return Cell(piece.factors @ (vectors * root), piece.spanning), (vectors / root).T


def _require_variation(model: Model, cells: tuple[Cell, ...]) -> None:
    products = np.sum([cell.products(cell.loadings) for cell in cells], axis=0)
    scale = np.array([np.linalg.norm(w.data) for w in model.exposures])
    for j, name in enumerate(model.names, 1):
        if np.linalg.eigvalsh((products / np.outer(scale, scale))[:j, :j])[0] <= 1e-12:
            raise InputError(
                f"The first stage is zero: under this design the exposure {name!r} does not vary "
                "apart from the covariates and the other exposures. Use a design in which it does."
            )
