"""The simplex dual of a large connected network at p = 1 and 2, on sparse matrices."""

import numpy as np

from conicdesign import memory
from conicdesign.certificates.sparse import SparseDual, hubs_of
from conicdesign.criterion.search import minimize_over_c
from conicdesign.linalg import Array
from conicdesign.problem.model import Model
from conicdesign.relaxation.routes.base import Settings
from conicdesign.relaxation.routes.simplex import FINE, fixed_point
from conicdesign.tolerances import NEGLIGIBLE, VANISHING


def solve_sparse(model: Model, settings: Settings) -> tuple[SparseDual, Array]:
    """The dual at the optimal c, and the optimal λ."""
    memory.require(
        8.0 * sum(model.shape) * model.basis.shape[1],
        f"The sparse route on {model.shape[1]:,} units with {model.basis.shape[1]:,} covariates",
        "Use fewer covariates.",
    )
    hubs = hubs_of(model)
    last: list[tuple[SparseDual, Array]] = []

    def products(c: Array) -> Array:
        near = last.pop()[1] if last else None
        dual = SparseDual(model, c, hubs)
        last.append((dual, weights := _weights(dual, settings, near)))
        others = dual.cross(weights) @ (1 / weights) / np.sum(dual.moments(weights) / weights)
        return dual.upper(weights) * np.append(1 + c @ others, others)

    minimize_over_c(products, model.gram, NEGLIGIBLE)
    dual, weights = last.pop()
    return dual, weights * dual.upper(weights) / weights.sum()


def _weights(dual: SparseDual, settings: Settings, near: Array | None) -> Array:
    """The optimal λ."""
    weights, live = np.full(len(dual.norms), VANISHING), dual.reaching | (dual.blur > 0)

    def moments(some: Array) -> Array:
        weights[live] = some
        return dual.moments(weights)[live]

    fine = settings._replace(tol=FINE, blur=dual.blur)
    weights[live] = fixed_point(moments, dual.norms[live], fine, near)
    return weights
