"""Small networks, and the paper's formulas written out densely."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

import conicdesign as cd


def random_network(rows, columns=None, density=0.4, seed=0):
    rng = np.random.default_rng(seed)
    shape = (rows, columns or rows)
    return rng.random(shape) * (rng.random(shape) < density)


def circle(size, reach):
    apart = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return (np.minimum(apart, size - apart) <= reach) / (2 * reach + 1)


def leave_out_network(sizes):
    return cd.Exposure.from_groups(np.repeat(range(len(sizes)), sizes), leave_out=True)


def optimal(problem, method="auto"):
    solver = (
        "auto"
        if any(isinstance(c, cd.Custom | cd.Penalty) for c in problem.constraints)
        else "dual"
    )
    return cd.implement(cd.solve(problem, solver=solver), method=method)


def matrix_power(matrix, power):
    values, vectors = np.linalg.eigh(matrix)
    keep = values > 1e-11 * values[-1]
    return (vectors[:, keep] * values[keep] ** power) @ vectors[:, keep].T


def demeaned(matrix):
    return matrix - matrix.mean(axis=0)


def objective(W, sigma, p):
    return np.trace(matrix_power(W @ sigma @ W.T, p / (p + 1)))


def best_c(W, U, sigma, p):
    found = minimize_scalar(
        lambda c: objective(W - c * U, sigma, p), bounds=(-3, 3), options={"xatol": 1e-11}
    )
    return found.x


def instrument_map(design, **options):
    """B with z = B·(g − E g), read off the public instrument for a design that allows any g."""
    units = design.problem.intervention_units
    values = [
        cd.instrument(design, pd.Series(g, units), **options).iloc[:, 0].to_numpy()
        for g in np.vstack([np.zeros(len(units)), np.eye(len(units))])
    ]
    return (np.array(values[1:]) - values[0]).T


def assert_draws_match_moments(design, draws=10_000):
    """Frequencies are within five standard errors of the stated marginals and covariance."""
    sample = design.sample(draws, seed=5)
    means = design.probabilities.to_numpy()
    both = design.covariance().to_numpy() + np.outer(means, means)
    tolerance = 5 * np.sqrt(np.abs(both * (1 - both)) / draws) + 3 / draws
    assert (np.abs(sample.T.astype(float) @ sample / draws - both) <= tolerance).all()
    np.testing.assert_allclose(np.diag(both), means, atol=1e-9)
    assert_related_pairs(design)
    return sample


def assert_related_pairs(design):
    moments = design._moments
    sigma = moments.among(np.arange(len(moments.shock_means)))
    limits = 0.05 * np.sqrt(np.abs(np.outer(np.diag(sigma), np.diag(sigma))))
    clear = np.abs(np.abs(sigma) - limits) > 1e-6
    expected = sigma * (np.abs(sigma) > limits)
    np.testing.assert_allclose(moments.related.toarray()[clear], expected[clear], atol=1e-6)
