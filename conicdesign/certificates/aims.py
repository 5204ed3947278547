"""The upper bound for several effects, a range of p, or equal weights.

Every feasible C has <Λ, C> ≤ budget, so its risk is at least 1/(budget·‖MΛ^(−1/2)‖²) for the M of
any :func:`tangent`. The best is that at the optimum under this one limit, which is a fixed point.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from conicdesign.criterion.guards import Guard
from conicdesign.criterion.tangent import Aim, narrowed, stand_in, tangent
from conicdesign.linalg import Array, gram, principal_rows
from conicdesign.problem.program import Program
from conicdesign.tolerances import ROUNDING

_STEPS = 200


class Stance(NamedTuple):
    """The ``risks`` and ``c`` of the effects that count, by position, and each cap's price."""

    risks: dict[int, float]
    c: dict[int, Array]
    prices: dict[str, float]


def priced_weights(program: Program, prices: Mapping[str, float]) -> Array:
    """Each effect's weight, with the prices of the caps on it."""
    model = program.model
    weights = np.array(model.goal.weights or np.eye(len(model.names))[0], float)
    for label, price in prices.items():
        weights[program.caps[label][0]] += price
    return weights


def least_risk(guard: Guard, aims: Sequence[Aim], precision: float) -> float:
    """A lower bound on the risk of every C with tr C ≤ 1, to about this ``precision``."""
    aims = [aim._replace(exposures=[*map(narrowed, aim.exposures)]) for aim in aims]
    widths = [a.shape[1] for a in aims[0].exposures]
    factors, tops = [np.eye(width) / math.sqrt(sum(widths)) for width in widths], []
    for _ in range(_STEPS):
        rows = tangent(guard, aims, factors)
        tops.append(max(np.linalg.eigvalsh(gram(m)).max(initial=0) for m in rows if m.size))
        reached = sum(np.sum((m @ factor) ** 2) for m, factor in zip(rows, factors, strict=True))
        if math.isinf(guard.p) or min(tops) <= (1 + precision) * reached:
            break
        axes = [
            principal_rows(stand_in(m, f, guard.p))[1:] for m, f in zip(rows, factors, strict=True)
        ]
        top = max(values.max(initial=0) for values, _ in axes)
        factors = [own.T * (values / top) ** (guard.p - 1) for values, own in axes]
        length = math.sqrt(sum(np.sum(factor**2) for factor in factors))
        factors = [factor / length for factor in factors]
    return 1 / (min(tops) * (1 + ROUNDING))
