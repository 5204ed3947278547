"""The errors that are guarded against: those of one p, or of a range with the least regret.

An instrument Z has the *risk* ‖ZZ'‖/<Z, Y>², which is its worst-case variance over N^(1/p). Every
such norm depends on eigenvalues alone, so the best Z and the worst errors have the axes of Y.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conicdesign.linalg import Array, conjugate, power_norm, principal_rows
from conicdesign.tolerances import NEGLIGIBLE, TINY, VANISHING


@dataclass(frozen=True, eq=False)
class Guard:
    """The errors with ‖Ω‖ₚ ≤ 1."""

    p: float

    def norm(self, squares: Array) -> float:
        """The largest <Ω, ZZ'>, from the eigenvalues of ZZ'."""
        return power_norm(squares, conjugate(self.p))

    def whiten(self, loadings: Sequence[Array], floor: float) -> list[Array]:
        """Z = (YY' + floor²)^(−1/(p+1))·Y for each Y.

        The floor acts as the pseudoinverse's cut. At a kink in c (p = 1) it also leaves in Z the
        subgradient term that makes Z orthogonal to the other exposures.
        """
        if math.isinf(self.p):
            return list(loadings)
        tall = [len(y) > y.shape[1] for y in loadings]
        axes = [principal_rows(y.T if turn else y) for y, turn in zip(loadings, tall, strict=True)]
        shape = self._shape(np.hypot(np.concatenate([values for _, values, _ in axes]), floor))
        shapes = np.split(shape, np.cumsum([len(values) for _, values, _ in axes]))
        found = [(left / own) @ rows for (left, _, rows), own in zip(axes, shapes, strict=False)]
        return [z.T if turn else z for z, turn in zip(found, tall, strict=True)]

    def worst(self, values: Array) -> Array:
        """The eigenvalues of the Ω that is worst where Y has these positive singular values."""
        shape = self._shape(values)
        return shape / power_norm(shape, self.p)

    def _shape(self, values: Array) -> Array:
        return values ** (2 / (self.p + 1))


@dataclass(frozen=True, eq=False)
class Regret(Guard):
    """The largest of the norms at several ``orders`` p, each times its scale."""

    orders: Sequence[float]
    scales: Sequence[float]

    def norm(self, squares: Array) -> float:
        each = zip(self.orders, self.scales, strict=True)
        return max(scale * power_norm(squares, conjugate(p)) for p, scale in each)

    def worst(self, values: Array) -> Array:
        parts = self._parts(values)
        each = zip(parts, self.orders, self.scales, strict=True)
        return parts.sum(axis=0) / sum(power_norm(part, p) / scale for part, p, scale in each)

    def _shape(self, values: Array) -> Array:
        return self._parts(values).sum(axis=0)

    def _parts(self, values: Array) -> Array:
        """For each p, its part of σ/ζ at the ζ that maximise σ'ζ within a norm of 1.

        Those are projected Newton steps on the multipliers m of the norms at p > 1.
        """
        from scipy.optimize import nnls

        smooth, total = np.array(self.orders) > 1, values.sum()
        s = np.array([conjugate(p) for p in self.orders])[smooth, None]
        scales, sigma = np.array(self.scales)[smooth, None], values / total
        highest = max(self.scales) ** -0.5

        def dual(m: Array) -> tuple[float, Array, Array]:
            zeta = _level(sigma, m[:, None], s, scales, highest)
            powers = (scales * zeta**2) ** s
            slope = (1 - powers.sum(axis=1)) / (2 * s[:, 0])
            return sigma @ zeta + m @ slope, slope, powers / zeta

        m = np.full(len(s), 0.1 / len(s))
        value, slope, pulls = dual(m)
        for _ in range(100):
            zeta = _level(sigma, m[:, None], s, scales, highest)
            stiffness = np.where(zeta < highest, (m * (2 * s[:, 0] - 1)) @ pulls / zeta, np.inf)
            hessian = (pulls / stiffness) @ pulls.T
            root = np.linalg.cholesky(hessian + np.diag(1e-10 * np.diag(hessian) + 1e-6))
            step = nnls(root.T, root.T @ m - np.linalg.solve(root, slope))[0] - m
            for length in 0.5 ** np.arange(50):
                if (trial := dual(m + length * step))[0] <= value * (1 + VANISHING):
                    break
            gain, m, (value, slope, pulls) = -slope @ step, m + length * step, trial
            if gain <= NEGLIGIBLE * 1e-4 * value:
                break
        zeta, parts = (
            _level(sigma, m[:, None], s, scales, highest),
            np.zeros((len(smooth), len(sigma))),
        )
        parts[smooth] = m[:, None] * pulls / zeta
        parts[0] += np.maximum(sigma / zeta - parts.sum(axis=0), 0)
        return total * parts


def _level(sigma: Array, m: Array, s: Array, scales: Array, highest: float) -> Array:
    """ζ with Σ m·(scale·ζ²)ˢ/ζ = σ, up to the ``highest``. In logarithms Newton falls to it."""
    offsets, slopes = np.log(m + TINY) + s * np.log(scales) - np.log(sigma), 2 * s - 1
    logs = np.minimum((-offsets / slopes).min(axis=0), math.log(highest))
    for _ in range(50):
        terms = np.exp(offsets + slopes * logs) + TINY
        total = terms.sum(axis=0)
        step = np.maximum(np.log(total), 0) * total / (slopes * terms).sum(axis=0)
        logs -= step
        if step.max(initial=0) < 1e-8:
            break
    return np.where(logs < math.log(highest), np.exp(logs), highest)
