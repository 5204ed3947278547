"""Gaussian rounding: draw ξ with correlation matrix R, and treat where ξ > t = Φ⁻¹(1−q)."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri, owens_t

from conicdesign.certificates.factors import (
    Factor,
    correlation_entries,
    correlation_rows,
)
from conicdesign.designs.parts import Part
from conicdesign.linalg import Array, Shares, slices, thin_svd
from conicdesign.tolerances import NEGLIGIBLE, RANK, TINY

_TIED = 1 - NEGLIGIBLE
_SEARCHED = 300


def rounded_covariance(correlation: Array, q: Shares, other: Shares | None = None) -> Array:
    """That of two shocks with the probabilities q and ``other``, by Owen's T.

    At a common q it is q(1−q) − 2·T(t, √((1−ρ)/(1+ρ))), which is arcsin(ρ)/2π at q = 1/2.
    """
    rho = np.where(np.abs(correlation) > _TIED, np.sign(correlation), correlation)
    if other is not None and (np.ndim(q) or np.ndim(other)):
        return _both_treated(rho, q, other) - q * other
    if q == 0.5:
        return np.arcsin(rho) / (2 * np.pi)
    with np.errstate(divide="ignore"):
        return q * (1 - q) - 2 * owens_t(ndtri(q), np.sqrt((1 - rho) / (1 + rho)))


def _both_treated(rho: Array, q: Shares, other: Shares) -> Array:
    """The bivariate normal distribution at two thresholds (Owen 1956)."""
    h, k = (np.where(each == 0.5, TINY**0.5, ndtri(each)) for each in (q, other))
    with np.errstate(divide="ignore", invalid="ignore"):
        root = np.sqrt(1 - rho**2)
        both = (q + other - (np.sign(h) != np.sign(k))) / 2
        both = both - owens_t(h, (k / h - rho) / root) - owens_t(k, (h / k - rho) / root)
    ends = np.where(rho > 0, np.minimum(q, other), np.maximum(q + other - 1, 0))
    return np.where((root > 0) & np.isfinite(h + 0 * rho) & np.isfinite(k), both, ends)


def principal_axes(factor: Array) -> tuple[Array, Array]:
    """The eigenvectors of FF', and the roots of its eigenvalues, less those that are zero."""
    axes, scales, _ = thin_svd(factor)
    return axes[:, scales > RANK], scales[scales > RANK]


class Rounded(Part):
    """What dense and sparse factors share."""

    q: Shares

    @property
    @abstractmethod
    def _factor(self) -> Factor: ...

    @abstractmethod
    def latent(self, normals: Array) -> Array:
        """A row of ξ for each row of independent standard normals."""

    def assign(self, numbers: Array) -> Array:
        return self.latent(ndtri(numbers)) > -ndtri(self.q)

    def latent_variances(self, shocks: Array) -> Array:
        """Those of some ξ. The threshold treats with probability q only where they are 1."""
        return correlation_entries(self._factor, shocks, shocks)

    def possible(self, g: Array) -> bool:
        """Tied shocks must agree. They are those with the same ξ in a few trial draws."""
        trials = self.latent(np.random.default_rng(0).normal(size=(4, self.width))).T
        tie = np.unique(np.round(trials, 9), axis=0, return_inverse=True)[1].ravel()
        tie = np.unique(
            np.column_stack([tie, np.full(len(g), self.q)]), axis=0, return_inverse=True
        )[1].ravel()
        return bool(np.all(np.bincount(tie, g) % np.bincount(tie) == 0))

    def covariance(self) -> Array:
        return self._rounded(correlation_rows(self._factor, slice(None)), np.s_[:, None], np.s_[:])

    def entries(self, first: Array, second: Array) -> Array:
        return self._rounded(correlation_entries(self._factor, first, second), first, second)

    def _rounded(self, rho: Array, first: Any, second: Any) -> Array:
        """The covariance of the shocks at these indices."""
        if isinstance(self.q, np.ndarray):
            return rounded_covariance(rho, self.q[first], self.q[second])
        return rounded_covariance(rho, self.q)


@dataclass(frozen=True, eq=False)
class Gaussian(Rounded):
    """ξ = axes·diag(scales)·axes'·η, by the one root of R that no choice of eigenvectors alters."""

    shocks: Array
    axes: Array
    scales: Array
    q: Shares

    @property
    def width(self) -> int:
        return len(self.shocks)

    @property
    def _factor(self) -> Array:
        return self.axes * self.scales

    def latent_variances(self, shocks: Array) -> Array:
        return np.sum((self._factor[shocks] @ self.axes.T) ** 2, axis=1)

    def latent(self, normals: Array) -> Array:
        return (normals @ self.axes * self.scales) @ self.axes.T

    def stripes(self) -> Iterator[Array]:
        factor, size = self._factor, len(self.shocks)
        for rows in slices(size, 4_000_000 // size):
            yield self._rounded(factor[rows] @ factor.T, np.s_[rows, None], np.s_[:])

    def multiply(self, vectors: Array) -> Array:
        return np.vstack([stripe @ vectors for stripe in self.stripes()])

    def multiply_roughly(self, vectors: Array) -> Array:
        return self._dense @ vectors

    @cached_property
    def _dense(self) -> Array:
        return self.covariance()

    def possible(self, g: Array) -> bool:
        """Whether an η of any plausible length gives g. In a large block, whether ties agree.

        The shortest η with G·η ≥ h has 1 + ‖η‖² = 1/r², where r is the residual of a
        non-negative least squares problem (Lawson and Hanson's least distance programming).
        """
        from scipy.optimize import nnls

        size, rank = self.axes.shape
        if rank == size or size > _SEARCHED:
            return rank == size or super().possible(g)
        signs = 2.0 * g - 1
        system = np.vstack([self._factor.T * signs, 1e-6 - signs * ndtri(self.q)])
        try:
            return nnls(system, np.eye(rank + 1)[-1], maxiter=20 * size)[1] > 0.01
        except RuntimeError:
            return super().possible(g)
