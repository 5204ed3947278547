"""Choosing q under a soft budget or an upper limit."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from conicdesign.constraints.budget import Share
from conicdesign.problem.program import Program
from conicdesign.tolerances import NEGLIGIBLE, TIE

GRID = np.concatenate([np.geomspace(1e-4, 0.05, 5), np.linspace(0.1, 1, 10)])
"""The fractions of the largest allowed q at which the search begins."""


def depends_on_q(program: Program) -> bool:
    """Whether the feasible correlation matrices change with q."""

    def limits(at: Program) -> np.ndarray:
        return np.array([at.rows.lower, at.rows.upper]) / (at.rows.norms * at.variance)

    here, there = limits(program), limits(replace(program, q=program.q / math.e))
    same = here.shape == there.shape and np.allclose(here, there, rtol=NEGLIGIBLE, atol=1e-14)
    return not same or any(block.nonlinear for block in program.blocks)


def best_share(
    share: Share, size: int, variance_at: Callable[[float], float], *, whole: bool
) -> float:
    """The q ≤ share.q that minimises variance_at(q) + cost·q·K, where infeasible q cost ∞.

    A grid comes first, since constraints can rule out most q and counts make the curve bumpy. With
    ``whole``, q·K is a whole number: between two, the count would not be fixed.
    """
    from scipy.optimize import minimize_scalar

    most = math.floor(share.q * size + TIE)

    def allowed(q: float) -> float:
        return min(max(round(q * size), 1), most) / size if whole and most else float(q)

    def total(q: float) -> float:
        q = allowed(q)
        return min(variance_at(q), 1e150) + share.cost * q * size

    grid = share.q * GRID
    totals = [total(q) for q in grid]
    best = len(grid) - 1 - int(np.argmin(totals[::-1]))
    if totals[best] >= 1e150:
        return share.q
    bounds = grid[best - 1] if best else 0.0, grid[min(best + 1, len(grid) - 1)]
    ceiling = 10 * totals[best]
    refined = minimize_scalar(
        lambda q: min(total(q), ceiling * (1 + abs(q - grid[best]))),
        bounds=bounds,
        method="bounded",
        options={"xatol": 1e-6 * bounds[1]},
    )
    return allowed(refined.x if refined.fun < totals[best] else grid[best])
