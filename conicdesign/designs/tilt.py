"""Reweighting a list as little as possible, so that its means meet linear limits."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from conicdesign.linalg import Array, psd_solver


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
    equal = lower == upper

    def dual(theta: Array) -> tuple[float, Array]:
        logs = log_weights - features @ theta
        total, used = logsumexp(logs), theta != 0
        return total + theta[used] @ np.where(theta > 0, upper, lower)[used], logs - total

    value, logs = dual(theta)
    for remaining in range(steps, -1, -1):
        weights = np.exp(logs)
        means = weights @ features
        excess = means - np.clip(means, lower, upper)
        side = np.sign(np.where(theta != 0, theta, excess))
        free = (side != 0) | equal
        residual = (means - np.where(side > 0, upper, lower))[free]
        if not remaining or np.abs(residual).max(initial=0) <= tol:
            break
        centred = (features[:, free] - means[free]) * np.sqrt(weights)[:, None]
        damping = (0.05 * np.linalg.norm(residual) + 1e-13) * np.eye(len(residual))
        step = np.zeros(len(theta))
        step[free] = psd_solver(centred.T @ centred + damping)(residual)
        for length in 0.5 ** np.arange(20):
            trial = theta + length * step
            trial[(trial * side < 0) & ~equal] = 0
            trial_value, trial_logs = dual(trial)
            if trial_value <= value + 1e-14 * (1 + np.abs(theta).sum()):
                theta, value, logs = trial, trial_value, trial_logs
                break
        else:
            break
    return Tilt(logs, theta, float(np.abs(excess).max(initial=0)))
