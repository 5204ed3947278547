"""What a design is for: which effects, against which errors, and with what weights on the units."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from conicdesign.errors import InputError, check_number, listing
from conicdesign.linalg import Array, Sparse
from conicdesign.tolerances import NEGLIGIBLE

TARGETS = ("spillover", "gate")

_CHECKED = 5
"""At how many p, evenly spaced in 1/p, the regret over a range is taken."""


class Averages(NamedTuple):
    """Effect j's instrument must have E[zᵢ·xₖᵢ] = ``moments[j, k, i]`` for the unit ``ids[i]``."""

    moments: Array
    ids: pd.Index


class Goal(NamedTuple):
    """By default, the variance of the first effect at one p.

    Attributes
    ----------
    weights
        One for each effect's variance, if more than the first counts.
    counted
        Whether each effect has a weight or a cap.
    orders
        The p over which the largest regret counts.
    scales
        What the norm at each of those is multiplied by. Without them, each p is held against the
        best instrument for the design at hand.
    worst_arm
        The largest variance among the arms, over the first one's.
    """

    weights: tuple[float, ...] = ()
    counted: tuple[bool, ...] = ()
    orders: tuple[float, ...] = ()
    scales: tuple[float, ...] = ()
    averages: Averages | None = None
    worst_arm: float = 1.0

    @property
    def plain(self) -> bool:
        """Whether it is the default, which solvers take as it stands."""
        return not self.weights and not self.orders and self.averages is None


PLAIN = Goal()


def read_p(p: Any) -> tuple[float, tuple[float, ...]]:
    """The least p, and those that stand for its range if there is one."""
    if isinstance(p, str) or not np.iterable(p):
        return check_number("p", p, 1, math.inf, closed=True), ()
    ends = [check_number("p", end, 1, math.inf, closed=True) for end in p]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(f"A range of p is its least and its greatest, such as (1, 2), not {p!r}.")
    low, high = ends
    inside = 1 / np.linspace(1 / low, 1 / high, _CHECKED)[1:-1] if low < high else None
    return low, () if inside is None else (low, *inside.tolist(), high)


def read_target(target: Any, others: Sequence[str]) -> tuple[str, dict[str, float] | None]:
    """The name of the first effect, and the weight of each if they are given."""
    if isinstance(target, str) and target in TARGETS:
        return target, None
    if isinstance(target, list | tuple | set):
        raise InputError(f"Several targets need weights, as in {dict.fromkeys(target, 1)}.")
    known = [*TARGETS, *others]
    stated = dict(target) if isinstance(target, Mapping | pd.Series) else {str(target): 1}
    if unknown := [name for name in stated if name not in known]:
        remedy = " Model it with other='direct' (--direct)." * ("direct" in unknown)
        raise InputError(f"target must be one of {listing(known)}, not {listing(unknown)}.{remedy}")
    if set(TARGETS) <= set(stated):
        raise InputError("The global effect takes the place of the spillover. Target one of them.")
    weights = {
        name: check_number(f"The weight of {name!r}", weight, 0, 1e300, closed=True)
        for name, weight in stated.items()
    }
    if not any(weights.values()):
        raise InputError("The target gives no effect a weight above 0. Give one.")
    return "gate" if "gate" in weights else "spillover", weights


def plain_averages(
    exposures: Mapping[str, Sparse], random: Array, gate: bool, ids: pd.Index
) -> Averages:
    """Each effect's over the units that ``random`` treatments reach. The global one is over all."""
    varies = np.array([abs(matrix) @ random > 0 for matrix in exposures.values()])
    shares = varies / np.maximum(varies.sum(axis=1, keepdims=True), 1)
    moments = np.eye(len(varies))[:, :, None] * shares
    if gate:
        totals = np.array([matrix.sum(axis=1) for matrix in exposures.values()])
        for name, fixed in zip(exposures, ~varies & (np.abs(totals) > NEGLIGIBLE), strict=True):
            if fixed.any():
                raise InputError(
                    f"The true global effect needs every unit's own, but the {name} exposure of "
                    f"{listing(ids[fixed])} cannot vary, since those treatments are certain. Leave "
                    "them out of the outcome units, or use target='spillover' (--target spillover)."
                )
        moments[0] = totals / len(ids)
    return Averages(moments, ids)
