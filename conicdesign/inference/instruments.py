"""Recentered instruments z = B·(g − E g), one for each exposure.

Any fixed B is valid, and Var(z'ε) = ε'BΣB'ε is known. The optimal B is worked out cell by cell.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from conicdesign import parallel
from conicdesign.covariance import Covariance
from conicdesign.criterion.objective import Cell
from conicdesign.criterion.replies import Replies
from conicdesign.errors import InputError
from conicdesign.linalg import (
    Array,
    conjugate,
    dots,
    power_norm,
    residualize,
    spectrum,
    thin_svd,
)
from conicdesign.problem.model import Model, combine
from conicdesign.problem.models import Weighting
from conicdesign.tolerances import AUDITED, NEGLIGIBLE, RANK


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
        """The scores of such ε. ``roughly`` allows ones that are near, and much quicker."""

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
        with parallel.threads_for(np.bincount(cells).max()):
            self.replies = replies = Replies.under(model, covariance, cells, lifted=True)
            pieces, roots, self._cells = replies.pieces, replies.roots, replies.cells
            _require_variation(model, self._cells)
            equal = model.goal.averages is not None
            made, aims = whitened or equal, model.aims if whitened or equal else 1
            best = partial(replies.best, precision=RANK if model.goal.plain else AUDITED)
            found = [best(j) if whitened else replies.unwhitened(j) for j in range(aims)]
            self.objective, self.c = found[0].value, found[0].c
            if equal:
                self.c = np.linalg.solve(model.gram[1:, 1:], model.gram[0, 1:])

            self._maps, self.first_stage = [], np.zeros((len(model.names),) * 2)
            for i, (piece, cell, root) in enumerate(zip(pieces, self._cells, roots, strict=True)):
                loadings, of_shocks = cell.loadings.copy(), piece.factors.copy()
                if made:  # The columns of L are orthogonal, so this undoes it.
                    loadings[:aims] = [reply.instruments[i] for reply in found]
                    of_shocks[:aims] = loadings[:aims] @ (root / dots(root, root)).T
                self.first_stage += cell.products(loadings)
                if piece.lift is not None:
                    of_shocks = piece.lift @ of_shocks
                own = loadings[:aims].copy()
                self._maps.append(_Maps(piece.rows, piece.shocks, of_shocks, root, own, piece.lift))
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
        if self._model.goal.orders or self._model.goal.averages:
            variances = np.concatenate([spectrum(maps.first[0]) for maps in self._maps])
        dimension = variances.sum() ** 2 / (variances @ variances)
        return Spectrum(values.sum(), values.max(), values.min(), dimension)


class WeightedInstruments(Instruments):
    """Those of a model whose rows are weighted for known errors, in the outcomes' own terms.

    Their worst cases stay in the weighted terms.
    """

    def __init__(self, inner: Instruments, weighting: Weighting) -> None:
        self._inner, self._weighting = inner, weighting
        self.c, self.first_stage = inner.c, inner.first_stage

    @property
    def objective(self) -> float:  # type: ignore[override]
        return self._inner.objective

    @property
    def spectrum(self) -> Spectrum:  # type: ignore[override]
        return self._inner.spectrum

    def apply(self, centred: Array) -> Array:
        return np.array([self._weighting.matrix @ z for z in self._inner.apply(centred)])

    def adjoint(self, residuals: Array) -> Array:
        return self._inner.adjoint(self._weighted(residuals))

    def scores(self, residuals: Array, *, roughly: bool = False) -> Scores:
        return self._inner.scores(self._weighted(residuals), roughly=roughly)

    def variance_norm(self, combination: Array, p: float) -> float:
        return self._inner.variance_norm(combination, p)

    def _weighted(self, residuals: Array) -> Array:
        return residualize(self._weighting.basis, self._weighting.matrix @ residuals)


def _require_variation(model: Model, cells: list[Cell]) -> None:
    products = np.sum([cell.products(cell.loadings) for cell in cells], axis=0)
    scale = np.array([np.linalg.norm(w.data) for w in model.exposures])
    for j, name in enumerate(model.names, 1):
        if np.linalg.eigvalsh((products / np.outer(scale, scale))[:j, :j])[0] <= NEGLIGIBLE:
            raise InputError(
                f"The first stage is zero: under this design the exposure {name!r} does not vary "
                "apart from the covariates and the other exposures. Use a design in which it does."
            )
