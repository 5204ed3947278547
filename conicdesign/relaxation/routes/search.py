"""Finding c from outside, by solving the blocks one by one at each c that is tried."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from conicdesign.certificates.bounds import Multipliers, holder_bound
from conicdesign.criterion.search import minimize_over_c
from conicdesign.linalg import Array, power_norm, principal_rows
from conicdesign.problem.block import Block
from conicdesign.problem.model import combine
from conicdesign.relaxation.routes.base import Proposal, Request
from conicdesign.tolerances import RANK

_BLUR = 1e-9
"""The share of a typical column's length below which the kinks in c are smoothed."""


def search_c(
    request: Request, solve: Callable[[Sequence[Request]], Sequence[Proposal]], tol: float
) -> Proposal:
    """Minimise the summed bound over c. Each block is solved to ``tol``, from its last solution."""
    stacks, p = request.stacks, request.settings.p
    gram = np.sum([np.tensordot(s, s, ((1, 2), (1, 2))) for s in stacks], axis=0)
    blur = _BLUR * math.sqrt(gram[0, 0] / sum(stack.shape[2] for stack in stacks))
    settings = request.settings._replace(tol=tol, blur=blur, memory=None)
    found: list[Proposal] = []

    def products(c: Array) -> Array:
        if found and settings.expired:
            return np.zeros(len(gram))
        parts = [
            Request([block], [combine(stack, c)[None]], settings, near=found[i] if found else None)
            for i, (block, stack) in enumerate(zip(request.blocks, stacks, strict=True))
        ]
        found[:] = (replace(proposal, c=c) for proposal in solve(parts))
        each = zip(request.blocks, stacks, found, strict=True)
        return np.sum(
            [_products(b, s, f.factors[0], f.multipliers[0], c, p) for b, s, f in each], 0
        )

    minimize_over_c(products, gram, max(tol, RANK), request.start.c if request.start else None)
    largest = max(found, key=lambda f: len(f.factors[0]))
    return replace(
        largest,
        factors=[f.factors[0] for f in found],
        multipliers=[f.multipliers[0] for f in found],
        final=True,
    )


def _products(
    block: Block, stack: Array, factor: Array, multipliers: Multipliers, c: Array, p: float
) -> Array:
    """The derivatives of a block's bound along each exposure, over 2a, at fixed multipliers."""
    if math.isinf(p):
        loadings = stack @ factor
        return np.tensordot(loadings, combine(loadings, c), 2)
    if not (combine(stack, c).any() and multipliers.diagonal.any()):
        return np.zeros(len(stack))
    scaled = multipliers.scale_columns(block, stack)
    scaled = scaled if scaled.shape[1] <= scaled.shape[2] else scaled.swapaxes(1, 2)
    root = combine(scaled, c)  # X = root·root', and the derivative is along Xᵖ⁻¹·root.
    if p in (1, 2):
        along = root if p == 1 else root @ root.T @ root
        norm = np.vdot(along, root) ** (1 / p)
    else:
        left, values, rows = principal_rows(root)
        along, norm = (
            (left * (values / values.max()) ** (2 * p - 2)) @ rows,
            power_norm(values**2, p),
        )
    upper = holder_bound(norm, multipliers.budget(block), p)
    return upper * np.tensordot(scaled, along, 2) / np.vdot(along, root)
