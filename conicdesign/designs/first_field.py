"""The rounded field of archives in format 1, whose estimates rest on a pass over all pairs."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from conicdesign import memory
from conicdesign.certificates.factors import correlation_rows
from conicdesign.covariance import RELATED
from conicdesign.designs.field import Field
from conicdesign.linalg import Array, Sparse, slices
from conicdesign.operators import Matrix
from conicdesign.tolerances import NEGLIGIBLE

_NEGLIGIBLE = 0.01
"""The correlation below which the rough product takes the rounded covariance to be linear."""


class SparseGaussian(Field):
    """It draws as a :class:`Field` does. No new design has one."""

    adaptive = False

    def multiply(self, vectors: Array) -> Array:
        """The rough product, and the rest by its series, for which single precision is ample."""
        t, density = self._thresholds
        terms = density * t / 2**0.5, density * (t**2 - 1) / 6**0.5
        product = self.multiply_roughly(vectors)
        scaled = [(weights * vectors).astype(np.float32) for weights in terms]
        for rows, rho in self._latent_stripes():
            rho *= np.abs(rho) <= _NEGLIGIBLE
            power = rho * rho
            for weights, single in zip(terms, scaled, strict=True):
                product[rows] += weights[rows] * (power.T @ single)
                power *= rho
        return product

    def multiply_roughly(self, vectors: Array) -> Array:
        return self.multiply_smoothly(vectors)

    @cached_property
    def _strong(self) -> tuple[Matrix, Sparse]:
        remainders, related, density = [], [], self._thresholds[1][:, 0]
        sd = np.sqrt(np.full(len(density), self.q * (1 - self.q)))
        for rows, rho in self._latent_stripes():
            at = np.flatnonzero(np.abs(rho) > _NEGLIGIBLE)
            if rows.start == 0:
                memory.require(
                    3.0 * len(at) * len(rho) / rho.shape[1],
                    f"The covariance of {len(rho):,} rounded units",
                    "Choose p = 1, whose correlations reach less far.",
                )
            kept = rho.ravel()[at].astype(float)
            kept = np.where(np.abs(kept) > 1 - 1e-6, np.sign(kept), kept)
            across, down = np.divmod(at.astype(np.int32), rho.shape[1])
            values, shape = self._rounded(kept, rows.start + down, across), rho.shape[::-1]
            slopes = density[rows.start + down] * density[across]
            remainders.append(sparse.csr_array((values - slopes * kept, (down, across)), shape))
            near = np.abs(values) > RELATED * sd[rows.start + down] * sd[across] + NEGLIGIBLE
            related.append(sparse.csr_array((values[near], (down[near], across[near])), shape))
        return Matrix(sparse.vstack(remainders, format="csr")), sparse.vstack(related, format="csr")

    def _latent_stripes(self) -> Iterator[tuple[slice, Array]]:
        """R in single precision, a few columns at a time."""
        for at in slices(len(self.shocks), 32):
            yield at, correlation_rows(self.factor, at, np.float32).T
