"""A block's weighted list of assignments, while it is being optimised."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from conicdesign.designs.demands import Demands
from conicdesign.designs.parts import Listed, distinct
from conicdesign.designs.stream import uniforms
from conicdesign.designs.tilt import Tilt, tilt
from conicdesign.linalg import Array, psd_factor
from conicdesign.problem.block import Block
from conicdesign.tolerances import TIE, TINY

MET = 1e-10
"""The largest violation of a scaled limit by a finished list."""

ENUMERATED = 9
"""Up to this many shocks, a list has every assignment."""


@dataclass(frozen=True, eq=False)
class Mixture:
    """One block's list as it is being optimised. ``factors`` is the stack (A, A_U, …)."""

    block: Block
    factors: Array
    demands: Demands
    g: Array
    features: Array
    state: Tilt

    @property
    def weights(self) -> Array:
        """The probability of each assignment."""
        return np.exp(self.state.log_weights)

    @property
    def feasible(self) -> bool:
        """Whether the list meets the marginals and the linear limits."""
        return self.state.violation <= MET

    def correlation(self) -> Array:
        """The list's C."""
        x = self.demands.standardize(self.g)
        x *= np.sqrt(self.weights)[:, None]
        return x.T @ x

    def factor(self) -> Array:
        """F with FF' = C."""
        return psd_factor(self.correlation())

    def starts(self, weights: Array, seed: int) -> Array:
        """Assignments to search from, each about as often as its weight says."""
        count = min(list_length(self.demands) // 4, 1000)
        places = (np.arange(count) + uniforms(seed, slice(0, 1), 1)[0, 0]) / count
        return self.g[np.searchsorted(np.cumsum(weights)[:-1], places)]

    def climbed(self, starts: Array, gain: Array | float, price: float) -> Array:
        """Assignments with a high x'·gain·x, less ``price`` times θ'features."""
        quadratic, linear = self.demands.penalty(price * self.state.theta)
        return self.demands.climb(starts, gain - quadratic, -linear)

    def part(self) -> Listed:
        """The list as part of a design."""
        g, weights = self.g[self.weights > 0], self.weights[self.weights > 0]
        if self.demands.paired:
            g, weights = np.vstack([g, ~g]), np.tile(weights, 2)
        return Listed(self.block.shocks, g, weights / weights.sum())

    def tilted(
        self, log_weights: Array, theta: Array, tol: float = MET / 10, steps: int = 60
    ) -> Self:
        """With the nearest weights that meet the limits."""
        return replace(
            self, state=tilt(log_weights, self.features, self.demands.limits, theta, tol, steps)
        )

    def extended(self, g: Array, share: float) -> Self:
        """With those of ``g`` that are new, which together get about ``share`` of the weight."""
        pool = np.vstack([self.g, g ^ g[:, :1] if self.demands.paired else g])
        first = np.sort(distinct(pool)[0])
        new = pool[first[first >= len(self.g)]]
        logs = np.append(self.state.log_weights, np.full(len(new), np.log(share / max(len(g), 1))))
        features = np.vstack([self.features, self.demands.features(new)])
        return replace(
            self,
            g=np.vstack([self.g, new]),
            features=features,
            state=replace(self.state, log_weights=logs),
        )

    def blended(self, other: Self, share: float) -> Self:
        """With ``share`` of the weight given to the list of ``other``."""
        g = np.vstack([self.g, other.g])
        first, same = distinct(g)
        weights = np.bincount(
            same.ravel(), np.append((1 - share) * self.weights, share * other.weights)
        )
        state = replace(self.state, log_weights=np.log(weights + TINY))
        return replace(self, g=g[first], features=self.demands.features(g[first]), state=state)

    def pruned(self, length: int, least: float = TIE) -> Self:
        """With the ``length`` heaviest assignments, less any under ``least`` of the top."""
        logs = self.state.log_weights
        keep = np.sort(np.argsort(-logs, kind="stable")[:length])
        keep = keep[logs[keep] > logs.max() + np.log(least + TINY)]
        state = replace(self.state, log_weights=logs[keep])
        return replace(self, g=self.g[keep], features=self.features[keep], state=state)

    def settled(self) -> Self:
        """With the limits met to full precision. The prices θ stay as they were."""
        exact = self.tilted(self.state.log_weights, 0 * self.state.theta)
        return replace(exact, state=replace(exact.state, theta=self.state.theta))


def list_length(demands: Demands) -> int:
    """How many assignments a block's list may hold."""
    return max(25 * min(demands.size, 60), 8 * demands.size) + min(demands.limits.shape[1], 2000)
