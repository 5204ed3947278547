"""The variance under independent coin flips, against which a design's gain is taken."""

import numpy as np
from scipy import sparse

from conicdesign.covariance import Covariance
from conicdesign.criterion.objective import worst_case_variance
from conicdesign.criterion.replies import least_variances
from conicdesign.linalg import Array, exponent, residualize
from conicdesign.operators import Quadrature
from conicdesign.problem.model import DENSE_ORDER, Model

_STEPS = 50


def bernoulli_variance(model: Model, coins: Covariance) -> float:
    """What the model's weights on the effects sum to. On a large network it is an estimate."""
    if model.goal.plain and not model.fits(model.cells(coins.labels), DENSE_ORDER):
        objective = _large_criterion(model.scaled(np.sqrt(coins.coin_variances)))
        return worst_case_variance(objective, model.shape[0], model.p)
    weights = {j: w for j, w in enumerate(model.goal.weights or [1]) if w}
    return float(np.dot([*weights.values()], least_variances(model, coins, weights)))


def _large_criterion(model: Model) -> float:
    """The least tr (A'MA)ᵃ over c, by quadrature on the shorter side of A = W − cU."""
    from scipy.optimize import minimize

    size, (gram, a) = min(model.shape), (model.gram, exponent(model.p))
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (size, 2 + 100_000 // size))
    start = np.linalg.solve(gram[1:, 1:], gram[0, 1:])
    steps = np.sqrt((gram[0, 0] - gram[0, 1:] @ start) / np.diag(gram)[1:])

    def value(move: Array) -> float:
        exposure = sparse.csr_array(model.combined(start + steps * move))

        def times(v: Array) -> Array:
            if size == model.shape[1]:
                return exposure.T @ residualize(model.basis, exposure @ v)
            return residualize(model.basis, exposure @ (exposure.T @ residualize(model.basis, v)))

        return Quadrature.of(times, probes, _STEPS).norm(a) ** a

    if not len(start):
        return value(start)
    return minimize(value, 0 * start, method="COBYLA", tol=0.03, options={"rhobeg": 0.1}).fun
