"""Reweighting a list as little as possible, so that its means meet linear limits."""

from dataclasses import dataclass

import numpy as np

from conicdesign.linalg import Array, psd_solver
from conicdesign.tolerances import ROUNDING


@dataclass(frozen=True, eq=False)
class Tilt:
    """Weights w·exp(−Fθ), normalised, and by how much their means still miss the limits."""

    log_weights: Array
    theta: Array
    violation: float


def tilt(
    log_weights: Array, features: Array, limits: Array, theta: Array, tol: float, steps: int = 60
) -> Tilt:
    """The weights nearest to w in relative entropy with limits[0] ≤ F'w ≤ limits[1].

    Damped Newton steps from ``theta`` on the dual, log Σ w·exp(−Fθ) + θ'b. Where the list cannot
    meet the limits, θ grows along the violation, which tells what the list lacks.
    """
    lower, upper = limits
    rough = np.float32 if tol > 1e-6 else float
    equal = lower == upper

    def dual(theta: Array) -> tuple[float, Array]:
        logs = log_weights - features @ theta
        total, used = logs.max() + np.log(np.exp(logs - logs.max()).sum()), theta != 0
        return total + theta[used] @ np.where(theta > 0, upper, lower)[used], logs - total

    (value, logs), caution = dual(theta), 0.05
    for remaining in range(steps, -1, -1):
        weights = np.exp(logs)
        means = weights @ features
        excess = means - np.clip(means, lower, upper)
        side = np.sign(np.where(theta != 0, theta, excess))
        free = (side != 0) | equal
        residual = (means - np.where(side > 0, upper, lower))[free]
        if not remaining or np.abs(residual).max(initial=0) <= tol:
            break
        centred = np.subtract(
            features if free.all() else features[:, free], means[free], dtype=rough
        )
        centred *= np.sqrt(np.maximum(weights, 1e-20), dtype=rough)[:, None]
        damping = (caution * np.linalg.norm(residual) + ROUNDING) * np.eye(len(residual))
        step = np.zeros(len(theta))
        step[free] = psd_solver(centred.T @ centred + damping)(residual)
        for length in 0.5 ** np.arange(20):
            trial = theta + length * step
            trial[(trial * side < 0) & ~equal] = 0
            trial_value, trial_logs = dual(trial)
            if trial_value <= value + ROUNDING / 10 * (1 + np.abs(theta).sum()):
                theta, value, logs = trial, trial_value, trial_logs
                caution = max(caution / 3 / length**2, 1e-8)
                break
        else:
            break
    return Tilt(logs, theta, float(np.abs(excess).max(initial=0)))
