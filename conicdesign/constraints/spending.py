"""A budget in money."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from conicdesign.constraints.base import Constraint, Measurement, blame
from conicdesign.constraints.rows import Counts, Rows
from conicdesign.constraints.scope import Scope
from conicdesign.covariance import Covariance
from conicdesign.errors import InputError, check_number, listing
from conicdesign.exposure.units import Units, finite_numbers
from conicdesign.linalg import Array, Sparse
from conicdesign.tolerances import NEGLIGIBLE, TIE, TINY


@dataclass(frozen=True, eq=False, repr=False)
class Spending(Constraint):
    """Choose each unit's probability of treatment, so that the mean cost is within ``total``.

    Units that are cheap for the exposure that they give are treated more often, up to one half.
    The constraint's value is the mean cost, or with ``every_draw`` that of the dearest draw.

    Parameters
    ----------
    costs
        What it costs to treat each intervention unit.
    min_probability
        The least for any unit whose probability is chosen.
    every_draw
        No draw may cost more than ``total``. The mean is then a little lower.
    equal
        Choose one probability for all.

    Examples
    --------
    >>> W, households = cd.village_network(villages=2, size=10)
    >>> costs = pd.Series(1 + np.arange(len(households)) % 5, households.index)
    >>> problem = cd.Problem(W, constraints=[cd.Spending(costs, 15, every_draw=True)])
    >>> bool(cd.implement(cd.solve(problem)).draw(seed=1) @ costs <= 15)
    True
    """

    costs: Any
    total: float
    min_probability: float = 0.05
    every_draw: bool = False
    _: KW_ONLY
    equal: bool = False
    label: str = "Spending"
    _quantity = "the cost"
    _fixed_on = "correlation"

    def __post_init__(self) -> None:
        with blame(self.label):
            check_number("total", self.total, 0)
            check_number("min_probability", self.min_probability, 0, 0.5, closed=True)

    def _costs(self, units: Units) -> Array:
        column = units.column(self.costs, "The cost")
        costs = finite_numbers(column, "The cost")
        if (costs < 0).any():
            raise InputError(
                f"The cost of {listing(column.index[costs < 0])} is negative. Correct it."
            )
        return costs

    def rows(self, scope: Scope) -> list[Rows]:
        """Draws that stay within the room on either side of their mean vary no more than this."""
        counts = self._counts(scope)
        room = (counts.upper - counts.lower) / 2
        return [Rows.of_vectors(counts.matrix, -math.inf, room**2)]

    def _counts(self, scope: Scope) -> Counts:
        costs = self._costs(scope._units)
        if not self.every_draw or costs @ (scope._targets > 0) <= self.total:
            return super()._counts(scope)
        lowest = min(2 * costs @ scope._targets - self.total, self.total)
        return Counts(sparse.csr_array(costs[None]), np.array([lowest]), np.array([self.total]))

    def _links(self, scope: Scope, sharing: bool = False) -> Sparse:
        return super()._links(scope)

    def _measure(self, covariance: Covariance, scope: Scope) -> Measurement:
        costs = self._costs(scope._units)
        spent = covariance.largest(costs) if self.every_draw else costs @ covariance.means
        return Measurement.tightest(*np.array([[spent], [-math.inf], [self.total], [self.total]]))


class Purse(NamedTuple):
    """The probabilities that money can buy: low ≤ q ≤ high and costs'q ≤ total."""

    costs: Array
    low: Array
    high: Array
    total: float
    equal: bool
    every_draw: bool

    def merged(self, source: Array) -> Self:
        """For shocks."""
        low, high = np.zeros(source.max() + 1), np.ones(source.max() + 1)
        np.maximum.at(low, source, self.low)
        np.minimum.at(high, source, self.high)
        return self._replace(costs=np.bincount(source, self.costs), low=low, high=high)

    def evenly(self) -> Array:
        """The largest common probability, where it is free."""
        free = self.low < self.high
        left = self.total - self.costs[~free] @ self.low[~free]
        common = min(left / (self.costs[free].sum() + TINY), self.high[free].min(initial=1))
        return np.where(free, np.maximum(common, self.low), self.low)

    def best(self, weights: Array) -> tuple[Array, float]:
        """The q with the largest Σ weights·q(1−q), and an upper bound on that by its Lagrangian."""
        from scipy.optimize import brentq

        def at(price: float) -> Array:
            return np.clip((1 - price * self.costs / weights) / 2, self.low, self.high)

        price, q = 0.0, self.evenly() if self.equal else at(0.0)
        if not self.equal and self.costs @ q > self.total:
            price = np.max(weights / np.where(self.costs > 0, self.costs, np.inf))
            aim = self.total * (1 - NEGLIGIBLE)
            if self.costs @ at(price) < aim:
                logs = math.log(price) - 200, math.log(price)
                price = math.exp(
                    brentq(
                        lambda x: self.costs @ at(math.exp(x)) - aim, *logs, xtol=NEGLIGIBLE / 10
                    )
                )
            q = at(price)
        return q, float(weights @ (q * (1 - q)) + price * (self.total - self.costs @ q))

    def margins(self) -> list[float]:
        """How much to keep back on average, each in turn until a list of assignments fits."""
        dearest = self.costs[(self.high > 0) & (self.low < 1)].max(initial=0)
        if not self.every_draw or self.costs @ (self.high > 0) <= self.total:
            return [0.0]
        first = min(dearest / 2, 0.035 * self.total)
        most = max(min(dearest, self.total - self.costs @ self.low), TIE)
        return np.unique(np.minimum(first * 2.0 ** np.arange(6), most)).tolist()
