"""Meeting caps on variances by pricing them (Dantzig and Wolfe).

Each set of prices gives a solution. Variances are convex in the covariance, so a blend of those
solutions does at least as well as the same blend of their variances, which is a linear programme.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from conicdesign.linalg import Array
from conicdesign.tolerances import FEASIBLE, RANK

_DEAREST = 1e4
"""The most that passing a cap by 1% can cost, in percent of the first solution's variance."""

_FIRST, _LEAST = 0.25, 0.02
"""On that scale, the price that follows 0, and the one below which 0 is tried."""


class Bargain(NamedTuple):
    """The ``shares`` of the best blend, its ``total``, and whether it ``meets`` the caps."""

    shares: Array
    total: float
    meets: bool
    prices: Array
    """Those to try next."""


@dataclass(eq=False)
class Ledger:
    """The solutions so far: the sum that is minimised, and the variances under each limit."""

    limits: Array
    totals: list[float] = field(default_factory=list)
    capped: list[Array] = field(default_factory=list)

    def enter(self, total: float, capped: Array) -> None:
        """Add one."""
        self.totals.append(total)
        self.capped.append(capped)

    def bargain(self, prices: Array, stride: float = 4.0) -> Bargain:
        """The best blend. The next prices are within a factor ``stride`` of these last ones."""
        from scipy.optimize import linprog

        count, unit = len(self.totals), self.totals[0]
        excess = np.minimum(np.array(self.capped).T / self.limits[:, None] - 1, _DEAREST)
        found = linprog(
            np.append(
                np.minimum(np.array(self.totals) / unit, _DEAREST**2) - 1,
                np.full(len(excess), _DEAREST),
            ),
            np.hstack([excess, -np.eye(len(excess))]),
            np.zeros(len(excess)),
            1.0 * (np.arange(count + len(excess)) < count)[None],
            [1],
            options={"primal_feasibility_tolerance": RANK, "dual_feasibility_tolerance": RANK},
        )
        wanted, last = -found.ineqlin.marginals, prices * self.limits / unit
        near = np.clip(wanted, last / stride, np.maximum(last * stride, _FIRST))
        near *= (wanted > 0) | (near > _LEAST)
        meets = bool(found.x[count:].max() <= FEASIBLE)
        return Bargain(
            found.x[:count].clip(0), unit * (1 + found.fun), meets, near * unit / self.limits
        )
