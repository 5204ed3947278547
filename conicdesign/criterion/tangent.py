"""Any goal as one exposure.

Fix the worst errors Ωⱼ for each effect at some C. Every C′ then has a risk of at least 1/<M'M, C′>,
where M stacks the Ωⱼ^(−1/2)·Aⱼ, each at its own weight. That is tight at C. The *stand-in* is the
one exposure whose ordinary J has the same value and slope there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from conicdesign.criterion.guards import Guard
from conicdesign.criterion.objective import SMOOTHING
from conicdesign.linalg import Array, principal_rows, tall_qr
from conicdesign.tolerances import TINY


class Aim(NamedTuple):
    """An effect's ``weight`` in the sum of risks, its ``risk`` nearby, and each cell's A."""

    weight: float
    risk: float
    exposures: Sequence[Array]


def tangent(guard: Guard, aims: Sequence[Aim], factors: Sequence[Array]) -> list[Array]:
    """Each cell's M, at C = FF'.

    The weights lean towards the effects whose risk is above that stated, as far as maximising a
    sum of their J would have it.
    """
    layers, total = [], 0.0
    for aim in aims:
        turned = [_turned(a, factor) for a, factor in zip(aim.exposures, factors, strict=True)]
        values = np.concatenate([own for own, _ in turned])
        worst = guard.worst(values)
        share = (
            aim.weight
            * aim.risk**2
            * (aim.risk * np.sum(values**2 / worst)) ** (-1 / (guard.p + 1))
        )
        scales = np.split(np.sqrt(share / worst), np.cumsum([len(own) for own, _ in turned]))
        layers.append([s[:, None] * rows for s, (_, rows) in zip(scales, turned, strict=False)])
        total += np.sqrt(aim.weight * share)
    return [np.vstack(cell) / total for cell in zip(*layers, strict=True)]


def stand_in(rows: Array, factor: Array, p: float) -> Array:
    """The A with tr (AFF'A')ᵃ = <M'M, FF'>, and with a·M'M as its gradient in FF'."""
    values, rows = _turned(rows, factor)
    return values[:, None] ** (1 / p) * rows


def narrowed(matrix: Array) -> Array:
    """A matrix with the same Gram matrix, and no more rows than columns."""
    return tall_qr(matrix, False)[1] if len(matrix) > matrix.shape[1] else matrix


def _turned(matrix: Array, factor: Array) -> tuple[Array, Array]:
    """The singular values of AF, lifted off zero, and A in the basis of their left vectors."""
    matrix = narrowed(matrix)
    if not matrix.any():
        return np.zeros(0), matrix[:0]
    loadings = matrix @ factor
    left, values, _ = principal_rows(
        np.pad(loadings, ((0, 0), (0, max(len(matrix) - factor.shape[1], 0))))
    )
    return np.hypot(values, SMOOTHING * values.max() + TINY**0.25), left.T @ matrix
