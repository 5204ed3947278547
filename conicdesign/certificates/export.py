"""A proof as plain arrays, all on the scale of Σ and in the constraints' own units."""

from typing import Any

import numpy as np
from scipy import sparse

from conicdesign import memory
from conicdesign.certificates.proof import Proof
from conicdesign.constraints.rows import Rows
from conicdesign.criterion.objective import Cell, optimal_instrument
from conicdesign.linalg import Array, power_norm, residualize, spectrum
from conicdesign.problem.flatten import flat_rows
from conicdesign.problem.model import combine
from conicdesign.tolerances import FEASIBLE

_STEEP = np.logspace(0, 8, 9)
"""The multiples of a typical λ that are tried as the multiplier of a face."""


def plain_arrays(proof: Proof) -> dict[str, Any]:
    """Shocks are numbered in the order in which their first units were given."""
    program, model = proof.program, proof.program.model
    rows, size = model.shape
    memory.require(
        4.0 * len(model.names) * rows * size + 30.0 * size**2,
        f"Exporting the proof for {size:,} units",
        "Use verify, which checks it block by block.",
    )
    source = program.source[program.units.rank]
    order = source[np.sort(np.unique(source, return_index=True)[1])]
    rank = np.argsort(order)
    stack = np.array([residualize(model.basis, w.toarray()) for w in model.exposures])
    root = np.sqrt(program.variance) * _root(proof)
    stated, labels, diagonal, weights = _finite_multipliers(proof, combine(stack, proof.c))
    terms = _terms(stated)
    (instrument,) = optimal_instrument([Cell.closed(stack @ root)], model.p, proof.c).instruments
    scale = np.where(program.scale > 0, program.scale, 1.0)
    stack, root, (first, second) = (
        stack / scale,
        program.scale[:, None] * root,
        np.divmod(terms.col, size),
    )
    return {
        "ids": np.array(program.units.keys[program.units.rank], str),
        "shock": rank[source],
        "p": model.p,
        "q": program.means[order] if np.ndim(program.q) else program.q,
        "A": stack[0][:, order],
        "U": stack[1:][:, :, order],
        "c": proof.c,
        "sigma": (root @ root.T)[np.ix_(order, order)],
        "root": root[order],
        "instrument": instrument,
        "row": terms.row,
        "first": rank[first],
        "second": rank[second],
        "weight": terms.data / (scale[first] * scale[second]),
        "lower": stated.lower,
        "upper": stated.upper,
        "label": np.array(labels, str),
        "diagonal": (diagonal / scale**2)[order],
        "multipliers": weights,
    }


def _root(proof: Proof) -> Array:
    factors = [factor @ np.eye(factor.shape[1]) for factor in proof.factors]
    places = np.argsort(np.concatenate([block.shocks for block in proof.program.blocks]))
    return sparse.block_diag(factors).toarray()[places]


def _terms(rows: Rows) -> Any:
    """Row j holds the flattened, symmetric Bⱼ."""
    size = rows.vectors.shape[1]
    flats = [flat for _, _, flat in flat_rows(rows, np.zeros(size, int))]
    flat = flats[0] if flats else sparse.csr_array((0, size**2))
    return sparse.coo_array(sparse.diags_array(rows.norms) @ flat)


def _finite_multipliers(proof: Proof, exposure: Array) -> tuple[Rows, list[str], Array, Array]:
    """The rows, their labels, λ and μ. A face is stood in for by a steep multiple of its wall."""
    program, size = proof.program, exposure.shape[1]
    names = [*program.constraints, "0/1 inequality"]
    parts, labels = [program.rows], [names[owner] for owner in program.owners]
    diagonal, walls, wall_rows = np.zeros(size), np.zeros(size), np.zeros(len(program.rows))
    for block, m in zip(program.blocks, proof.multipliers, strict=True):
        diagonal[block.shocks] = m.diagonal
        if block.limits is not None:
            walls[block.shocks], wall_rows[block.limits.null_origin] = block.limits.wall
        implied = [
            (n.label, *h[:2]) for n, h in zip(block.nonlinear, m.halfspaces(block), strict=False)
        ]
        if m.assumed is not None:
            implied.append(("the other limits", m.assumed, m.assumed_limit))
        for label, matrix, limit in implied:
            first, second = (block.shocks[at.ravel()] for at in np.indices(matrix.shape))
            lower, upper = np.array([[-np.inf], [limit * program.variance]])
            parts.append(
                Rows.of_terms(lower, upper, size, (0 * first, first, second, matrix.ravel()))
            )
            labels.append(f"implied by {label}")
    diagonal += FEASIBLE * np.abs(diagonal).mean()  # So that Λ is definite on any machine.
    rows, ones = Rows.stack(parts, size), np.ones(len(parts) - 1)
    weights = np.append(proof.row_weights / program.rows.norms, ones)
    if not wall_rows.any():
        return rows, labels, diagonal, weights

    flat, wall_rows = _terms(rows), np.append(wall_rows / program.rows.norms, 0 * ones)

    def bound(pair: tuple[Array, Array]) -> float:
        own, mu = pair
        values, vectors = np.linalg.eigh(np.diag(own) + (mu @ flat).reshape(size, size))
        if values[0] <= 0:
            return np.inf
        spent = mu[mu != 0] @ np.where(mu > 0, rows.upper, rows.lower)[mu != 0]
        norm = power_norm(spectrum(exposure @ vectors / np.sqrt(values)), program.model.p)
        return norm * (program.variance * own.sum() + spent)

    steep = _STEEP * np.abs(diagonal).mean()
    best = min(((diagonal + s * walls, weights + s * wall_rows) for s in steep), key=bound)
    return rows, labels, *best
