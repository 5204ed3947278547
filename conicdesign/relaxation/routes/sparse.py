"""The simplex dual of a large connected network at p = 1 and 2, on sparse matrices."""

import numpy as np

from conicdesign import memory
from conicdesign.certificates.sparse import SparseDual
from conicdesign.criterion.search import minimize_over_c
from conicdesign.linalg import Array
from conicdesign.problem.model import Model
from conicdesign.relaxation.routes.base import Settings
from conicdesign.relaxation.routes.simplex import FINE, fixed_point
from conicdesign.tolerances import NEGLIGIBLE, VANISHING


def solve_sparse(model: Model, settings: Settings) -> tuple[Array, Array]:
    """The optimal λ and c."""
    degrees = np.diff(model.reach.indptr).astype(float)
    memory.require(
        6 * np.minimum(np.sum(degrees**2), float(model.shape[1]) ** 2)
        + 8.0 * sum(model.shape) * model.basis.shape[1],
        f"The sparse route on {model.shape[1]:,} units with {model.basis.shape[1]:,} covariates",
        "Thin out the network, or use fewer covariates.",
    )

    def products(c: Array) -> Array:
        dual = SparseDual(model, c)
        weights = _weights(dual, settings)
        others = dual.cross(weights) @ (1 / weights) / np.sum(dual.moments(weights) / weights)
        return dual.upper(weights) * np.append(1 + c @ others, others)

    c = minimize_over_c(products, model.gram, NEGLIGIBLE)
    dual = SparseDual(model, c)
    weights = _weights(dual, settings)
    return weights * dual.upper(weights) / weights.sum(), c


def _weights(dual: SparseDual, settings: Settings) -> Array:
    """The optimal λ."""
    weights, live = np.full(len(dual.norms), VANISHING), dual.reaching | (dual.blur > 0)

    def moments(some: Array) -> Array:
        weights[live] = some
        return dual.moments(weights)[live]

    fine = settings._replace(tol=FINE, blur=dual.blur)
    weights[live] = fixed_point(moments, dual.norms[live], fine)
    return weights
