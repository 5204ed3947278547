"""A bound that covers the trade-off between the variance and the penalties."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from conicdesign.certificates.bounds import Multipliers
from conicdesign.linalg import exponent
from conicdesign.problem.block import Block


def traded(
    upper: float, blocks: Sequence[Block], multipliers: Sequence[Multipliers], p: float
) -> float:
    """From a bound on J at the blocks' allowances, one on J at any that cost no more.

    Allowances t raise the budget by m't, and R = J^(−1/a) is at least a constant over the budget.
    The least R + price't puts all t at their floors, then buys budget where it is cheapest.
    """
    priced = {n.label: n for block in blocks for n in block.nonlinear if n.price}
    if not priced or not 0 < upper < math.inf:
        return upper
    slopes: dict[str, float] = defaultdict(float)
    room = {label: n.allowance - n.floor for label, n in priced.items()}
    for block, own in zip(blocks, multipliers, strict=True):
        for n, (matrix, limit, slope) in zip(block.nonlinear, own.halfspaces(block), strict=False):
            if n.price and slope > 0:
                slopes[n.label] += slope
                # No correlation is past ±1, which gives a floor to a penalty that has none.
                room[n.label] = min(room[n.label], (np.abs(matrix).sum() + limit) / slope)
    saved = sum(n.price * room[label] for label, n in priced.items())
    if math.isinf(saved):
        return math.inf
    budget = sum(own.budget(block) for block, own in zip(blocks, multipliers, strict=True))
    product = budget * upper ** (-1 / exponent(p))
    lowest = budget - sum(slope * room[label] for label, slope in slopes.items())
    rate = min((priced[label].price / slope for label, slope in slopes.items()), default=0.0)
    best = max(lowest, math.sqrt(product / rate)) if rate else lowest
    least = product / best + rate * (best - lowest) - saved
    return least ** -exponent(p) if least > 0 else math.inf


def worth_of(
    value: float, blocks: Sequence[Block], multipliers: Sequence[Multipliers], p: float
) -> dict[str, float]:
    """What one more unit of each allowance saves where J is ``value``, over its price."""
    pairs = list(zip(blocks, multipliers, strict=True))
    budget = sum(own.budget(block) for block, own in pairs)
    worths: dict[str, float] = defaultdict(float)
    for block, own in pairs if 0 < value < math.inf and budget > 0 else ():
        for n, (_, _, slope) in zip(block.nonlinear, own.halfspaces(block), strict=False):
            if n.price:
                worths[n.label] += value ** (-1 / exponent(p)) * slope / budget / n.price
    return worths


def at_their_price(block: Block, own: Multipliers, worths: Mapping[str, float]) -> Multipliers:
    """A multiplier that is above its price makes budget look cheap without end, so shrink it."""
    pairs = zip(block.nonlinear, own.conic, strict=False)
    return replace(own, conic=[y / max(worths.get(n.label, 1.0), 1.0) for n, y in pairs])
