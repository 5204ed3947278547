"""Large connected networks at p = 1 and 2, where no dense matrix is needed.

With G = W'MW, the optimal correlation matrix is FF' with F = Λ⁻¹W'M at p = 1, and F = Λ⁻¹GΛ^(−1/2)
at p = 2. G is sparse but for a low-rank correction from the covariates.
"""

import math

import numpy as np
from scipy import sparse

from conicdesign.certificates.bounds import holder_bound
from conicdesign.certificates.entrywise import Entrywise, Gram, Hubs
from conicdesign.certificates.factors import SparseFactor, own_loadings
from conicdesign.linalg import Array, exponent, residualize
from conicdesign.problem.model import Model
from conicdesign.tolerances import ROUNDING


class SparseDual:
    """The simplex dual at one c. Only p = 2 needs the ``hubs``."""

    def __init__(self, model: Model, c: Array, hubs: Hubs | None) -> None:
        self.model, self.p, self.c, self._hubs = model, model.p, c, hubs
        self.exposure = sparse.csc_array(model.combined(c))
        self.gram = Gram(self.exposure, self.exposure, model.basis)
        self.squares = hubs and Entrywise(self.gram, self.gram, hubs)
        lengths = self.gram.diagonal()
        self.blur = 1e-8 if len(c) else 0.0
        negligible = 0.0 if len(c) else 1e-18 * lengths.mean()
        self.reaching = lengths > np.maximum(ROUNDING * self.gram.raw_diagonal, negligible)
        self.norms = np.sqrt(lengths * self.reaching)

    def moments(self, weights: Array) -> Array:
        """diag(A'·X^(p−1)·A), which is λ²·diag(C₀)."""
        if self.squares is None:
            return self.norms**2
        return np.maximum(self.squares @ (self.reaching / weights), 0) * self.reaching

    def factor(self, weights: Array) -> SparseFactor:
        """C₀ rescaled to a unit diagonal."""
        moments = self.moments(weights)
        own = np.where(moments > 0, own_loadings(moments, self.blur), 1.0)
        lengths = np.sqrt(moments + own**2)
        inner = None if self.p == 1 else self.reaching / np.sqrt(weights)
        scale = (moments > 0) / lengths
        return SparseFactor(self.exposure, self.model.basis, scale, inner, own / lengths)

    def cross(self, weights: Array) -> Array:
        """diag(A_U'·X^(p−1)·A) for each other exposure."""
        grams = [Gram(other, self.exposure, self.model.basis) for other in self.model.exposures[1:]]
        rows = [
            Entrywise(g, self.gram, self._hubs) @ (self.reaching / weights)
            if self._hubs
            else g.diagonal()
            for g in grams
        ]
        return np.reshape(rows, (len(grams), len(weights))) * self.reaching

    def upper(self, weights: Array) -> float:
        trace = float(np.sum(self.moments(weights) / weights))
        return holder_bound(trace ** (1 / self.p), weights.sum(), self.p)


def hubs_of(model: Model) -> Hubs | None:
    """What the dual needs at any c."""
    return Hubs(model) if model.p == 2 else None


def sparse_bounds(dual: SparseDual, weights: Array) -> tuple[SparseFactor, float, float]:
    """The factor that λ and c give, and the lower and upper bound on J.

    The lower bound is that of the instrument Z = X^((p−1)/2), for which every trace is known.
    """
    model, p = dual.model, dual.p
    factor, moments, upper = dual.factor(weights), dual.moments(weights), dual.upper(weights)
    first_stage = float(moments @ factor.scale)
    if len(dual.c):
        # Z misses orthogonality by `slope`, which matters only as far as c can move. It cannot move
        # far, since ‖Y(c)‖ must stay under the bound. A few columns of Y_U limit that distance.
        slope = dual.cross(weights) @ factor.scale
        probes = np.linalg.qr(np.random.default_rng(0).normal(size=(factor.shape[1], 64)))[0]
        sampled = [other @ (factor @ probes) for other in model.exposures[1:]]
        loadings = np.array([residualize(model.basis, y).ravel() for y in sampled])
        reach = 2 * upper ** (1 / (2 * exponent(p)))
        first_stage -= reach * math.sqrt(slope @ np.linalg.solve(loadings @ loadings.T, slope))
    norm = float(np.sum(moments / weights)) ** (1 - 1 / p)
    return factor, (max(first_stage, 0.0) ** 2 / norm) ** exponent(p), upper
