"""(S + δ)^(−1/(p+1)) as a Chebyshev polynomial in a rough S, which is known by its products.

Estimates on large networks rest on every number here.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from conicdesign.covariance import Covariance
from conicdesign.designs.field import Field
from conicdesign.designs.parts import Part
from conicdesign.designs.stream import uniforms
from conicdesign.linalg import Array, Sparse
from conicdesign.operators import Matrix, Quadrature, by_columns
from conicdesign.problem.model import Model
from conicdesign.tolerances import RANK

_DEGREE = 300
_WRITTEN_OUT = 300
_PEAKS = 32

_CLEAR = np.pi / 2
"""The factor by which a peak stands above the rest."""

_SHY = 0.99
"""The peaks' directions are inexact. Whitened a little less, they cannot be the worst case."""


class _Effort(NamedTuple):
    """The degree is ``resolution`` times the root of S's largest eigenvalue over its mean.

    δ is that eigenvalue times (``floor``/degree)². The peaks get ``rounds`` of two products.
    """

    resolution: float
    floor: float
    rounds: int


_USUAL, _CAREFUL = _Effort(8, 1.4, 4), _Effort(70, 2, 8)
"""At p = 2 errors in the polynomial average out. At p = 1 the largest of them counts."""


class RoughCovariance:
    """Σ as an operator: its small blocks in one sparse matrix, and the large ones as they are."""

    def __init__(self, covariance: Covariance) -> None:
        self._large: list[Part] = []
        size = len(covariance.shock_means)
        pieces = [(covariance.coin_variances, np.arange(size), np.arange(size))]
        for block in covariance.blocks:
            if isinstance(block, Part) and (len(block.shocks) > _WRITTEN_OUT or block.adaptive):
                self._large.append(block)
            else:
                down, across = np.meshgrid(block.shocks, block.shocks)
                pieces.append((block.covariance().ravel(), down.ravel(), across.ravel()))
        values, down, across = map(np.concatenate, zip(*pieces, strict=True))
        self._small = Matrix(sparse.csr_array((values, (down, across)), shape=(size, size)))
        self.adaptive = any(part.adaptive for part in self._large)

    def __matmul__(self, vectors: Array) -> Array:
        if self.adaptive:  # Such a part holds all shocks, in order.
            return self._large[0].multiply_roughly(vectors)
        product = self._small @ vectors
        for part in self._large:
            product[part.shocks] = part.multiply_roughly(vectors[part.shocks])
        return product

    def closely(self, vectors: Array, p: float) -> list[Array]:
        """By a Σ that is good enough for the norm of p. At p = 2 there may be two to multiply."""
        if not isinstance(part := self._large[0] if self.adaptive else None, Field):
            return [self @ vectors]
        return part.multiply_twice(vectors) if p == 2 else [part.multiply_smoothly(vectors)]


class Whitener:
    """The polynomial in S = M·A·Σ·A'·M for one A = W − cU."""

    def __init__(self, model: Model, c: Array, sigma: RoughCovariance, power: float) -> None:
        self.exposure = sparse.csr_array(model.combined(c))
        self._exposure, self._sigma, size = Matrix(self.exposure), sigma, model.shape[0]
        thin = model.basis.nnz > np.prod(model.basis.shape) / 4
        self._basis = Matrix(model.basis.toarray() if thin else model.basis)
        self._effort = _USUAL if sigma.adaptive and model.p == 2 else _CAREFUL
        self._peaks, self._heights = np.zeros((size, 0)), np.zeros(0)
        if sigma.adaptive:
            values, weights = self._spectrum()
            few = weights @ (values > values.max() / _CLEAR) < 10 * _PEAKS < size
            if power and few and self._set_peaks_aside():
                values, weights = self._spectrum()
            self._top, self._least = float(values.max()), float(values.min())
            spread = math.sqrt(self._top * weights.sum() / (weights @ values))
            degree = min(8 * math.ceil(self._effort.resolution * spread / 8), _DEGREE)
        else:
            whole = LinearOperator(
                (size, size), lambda v: self.times(self._residual(np.c_[v])), dtype=float
            )
            self._top = float(eigsh(whole, 1, v0=probes(size, 1), tol=1e-4)[0][0])
            self._least, degree = 0.0, _DEGREE
        self._at_peaks = _SHY * self._heights[:, None] ** -power
        self._full, self._coarse = (self._series(d, power) for d in (degree, degree // 8 + 2))

    def __call__(self, vectors: Array, *, coarse: bool = False, precise: bool = False) -> Array:
        """Its product with columns that are free of the covariates."""
        series = self._coarse if coarse else self._full
        along = self._peaks.T @ vectors
        rest = by_columns(
            partial(self._sum, series), vectors - self._peaks @ along, precise=precise
        )
        return rest + self._peaks @ (self._at_peaks * along)

    @property
    def largest(self) -> float:
        """The largest eigenvalue of S."""
        return float(self._heights.max(initial=self._top))

    @property
    def largest_whitened(self) -> float:
        """The largest eigenvalue of P·S·P."""
        values = self._top * np.linspace(0, 1, 2_000) ** 2
        return float(np.max(self._full(values) ** 2 * values))

    def times(self, vectors: Array) -> Array:
        """S·V for such columns, without the peaks."""
        return self._residual(self._exposure @ (self._sigma @ (self._exposure.T @ vectors)))

    def _spectrum(self) -> Quadrature:
        two = self._residual(probes(len(self._peaks), 2))
        return Quadrature.of(partial(by_columns, self.times), two, 40)

    def _set_peaks_aside(self) -> bool:
        """Hubs give S a few large eigenvalues. Whitening those by themselves lowers the degree."""
        axes = self._residual(probes(len(self._peaks), _PEAKS))
        times = partial(by_columns, self.times, precise=True)
        for _ in range(self._effort.rounds):
            axes = np.linalg.qr(times(times(axes)))[0]
        heights, turn = np.linalg.eigh(axes.T @ times(axes))
        if heights[0] > RANK * heights[-1] and (clear := heights > _CLEAR * heights[0]).any():
            self._peaks, self._heights = axes @ turn[:, clear], heights[clear]
            self._basis = Matrix(_joined(self._basis.double, self._peaks))
        return bool(len(self._heights))

    def _residual(self, vectors: Array) -> Array:
        vectors -= self._basis @ (self._basis.T @ vectors)
        return vectors

    def _series(self, degree: int, power: float) -> chebyshev.Chebyshev:
        """δ is as small as the degree allows, and as a rough S that dips below zero does."""
        floor = max(self._top * (self._effort.floor / degree) ** 2, -3 * self._least)
        return chebyshev.Chebyshev.interpolate(
            lambda value: (value + floor) ** -power,
            degree if power else 0,
            (-floor / 2, 1.01 * self._top),
        )

    def _sum(self, series: chebyshev.Chebyshev, vectors: Array) -> Array:
        """By the recurrence Tₖ₊₁ = 2X·Tₖ − Tₖ₋₁, for X = shift + scale·S."""
        (shift, scale), (first, *others) = map(float, series.mapparms()), series.coef.tolist()
        total, before, now, factor = first * vectors, 0 * vectors, vectors, 1
        for coefficient in others:
            after = self.times(now)
            after *= factor * scale
            after += factor * shift * now
            after -= before
            total += coefficient * after
            before, now, factor = now, after, 2
        return total


def _joined(basis: Array | Sparse, axes: Array) -> Array | Sparse:
    dense = isinstance(basis, np.ndarray)
    return np.hstack([basis, axes]) if dense else sparse.hstack([basis, axes], format="csr")


def probes(size: int, count: int) -> Array:
    """Fixed columns of random signs."""
    return np.where(uniforms(0, slice(0, size), count) < 0.5, -1.0, 1.0)
