"""Gaussian rounding on a large network, where R = FF' is known by its products.

The rounded covariance is φᵢφⱼ·Rᵢⱼ, with φ the density at a threshold, and a rest of order Rᵢⱼ² or
less. That rest is kept on the diagonal and where R is strong, so no pass over all pairs is needed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from conicdesign.certificates.factors import SparseFactor, correlation_rows
from conicdesign.covariance import RELATED
from conicdesign.designs.gaussian import Gaussian, Rounded, principal_axes
from conicdesign.designs.parts import MOST_VARIETY
from conicdesign.designs.strong import strong_correlations
from conicdesign.linalg import Array, Shares, Sparse, psd_factor, slices
from conicdesign.operators import Matrix
from conicdesign.tolerances import NEGLIGIBLE

_FEW = 128

_LINEAR = 0.3
"""Where the linear part is this share of the variance, it is enough for whitening at p = 2."""


@dataclass(frozen=True, eq=False)
class Field(Rounded):
    """ξ = F·η, for the closed-form factor of a large network."""

    shocks: Array
    factor: SparseFactor
    q: Shares
    adaptive = True

    @property
    def width(self) -> int:
        return self.factor.shape[1]

    @property
    def _factor(self) -> SparseFactor:
        return self.factor

    def latent(self, normals: Array) -> Array:
        return (self.factor @ np.ascontiguousarray(normals.T)).T

    def prepare(self) -> None:
        """Find the strong pairs, so that a design whose analysis would not fit is never made."""
        _ = self._strong

    def multiply(self, vectors: Array) -> Array:
        return self.multiply_smoothly(vectors)

    def multiply_smoothly(self, vectors: Array) -> Array:
        """Σ·V with nothing simulated, since noise in the entries would swell a norm."""
        return self._linear(vectors) + self._strong[0] @ vectors

    def multiply_twice(self, vectors: Array) -> list[Array]:
        """Σ·V without bias. If it is simulated there are two, with independent errors."""
        return [self.multiply_smoothly(vectors)]

    def multiply_roughly(self, vectors: Array) -> Array:
        if self._own_rest is None:
            return Field.multiply_smoothly(self, vectors)
        return self._linear(vectors) + self._own_rest.astype(vectors.dtype) * vectors

    def related(self, variances: Array) -> tuple[Array, Array, Array]:
        pairs = self._strong[1].tocoo()
        return pairs.row, pairs.col, pairs.data

    def log_variety(self) -> float:
        """Draws that differ on a few of the shocks are distinct, and those are quick to draw."""
        (random,) = np.nonzero(self._variances)
        few = random[:: 1 + len(random) // _FEW]
        rows = [correlation_rows(self.factor, few[at])[:, few] for at in slices(len(few), 8)]
        root, q = psd_factor(np.vstack(rows)), np.full(len(self.shocks), self.q)[few]
        variety = Gaussian(few, *principal_axes(root), q).log_variety()
        return variety if variety == MOST_VARIETY else super().log_variety()

    def _linear(self, vectors: Array) -> Array:
        density = self._thresholds[1].astype(vectors.dtype, copy=False)
        product = self.factor @ self.factor.transposed_times(density * vectors)
        return np.multiply(density, product, out=product)

    @cached_property
    def _thresholds(self) -> tuple[Array, Array]:
        """Columns of t and φ(t)."""
        t = ndtri(np.full((1, len(self.shocks)), self.q)).T.clip(-40, 40)
        return t, np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)

    @property
    def _variances(self) -> Array:
        return np.full(len(self.shocks), self.q * (1 - self.q))

    @cached_property
    def _own_rest(self) -> Array | None:
        """The diagonal of the rest, if whitening can do without the strong pairs."""
        slopes, variances = self._thresholds[1] ** 2, self._variances[:, None]
        enough = self.factor.inner is not None and slopes.sum() > _LINEAR * variances.sum()
        return variances - slopes if enough else None

    @cached_property
    def _strong(self) -> tuple[Matrix, Sparse]:
        """The rest, and Σ at the related pairs."""
        density, variances = self._thresholds[1][:, 0], self._variances
        own, sd = np.arange(len(density), dtype=np.int32), np.sqrt(variances)
        rests, related = [(variances - density**2, own, own)], [(variances, own, own)]
        for down, across, rho in strong_correlations(self.factor):
            values = self._rounded(rho, down, across)
            rests.append((values - density[down] * density[across] * rho, down, across))
            near = np.abs(values) > RELATED * sd[down] * sd[across] + NEGLIGIBLE
            related.append((values[near], down[near], across[near]))
        return Matrix(_joined(rests)), _joined(related)


def _joined(pieces: list[tuple[Array, Array, Array]]) -> Sparse:
    values, down, across = map(np.concatenate, zip(*pieces, strict=True))
    pieces.clear()
    return sparse.csr_array((values, (down, across)))
