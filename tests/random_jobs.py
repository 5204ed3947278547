"""Random studies, and the whole job on each held against NumPy and brute force."""

import math
import time
import warnings
from itertools import product
from typing import NamedTuple

import numpy as np
import pytest
from scipy.optimize import linprog

import conicdesign as cd
from tests.relaxation.reference import assert_certified, exposures, objective, power

ENUMERATED = 10


class Study(NamedTuple):
    """A problem, and its constraints once more as plain numbers."""

    problem: cd.Problem
    q: float
    counted: list
    """Indicators of the groups whose count is fixed."""
    limits: list
    """(B, b) for each <B, Σ> ≤ b."""


def random_study(seed, largest):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(6, largest + 1))
    q = float(rng.choice([0.5, 0.5, 0.3, 0.2, rng.uniform(0.1, 0.7)]))
    p = float(rng.choice([1, 1.3, 2, 2, 2.5, 3, 6, 20, math.inf]))
    W = _network(rng, size)
    other = [{}, {"direct": "direct"}, {"direct": "direct", "ring": _network(rng, size)}]
    constraints, counted, limits = [cd.Budget(q)], [], []
    kinds, eye, variance = rng.random(5) < 0.3, np.eye(size), q * (1 - q)
    if kinds[0]:
        constraints.append(cd.FixedCount())
        counted.append(np.ones(size))
    if kinds[1]:
        strata = rng.permutation(size) % (2 + size // 20)
        constraints.append(cd.FixedCount(strata))
        counted += [1.0 * (strata == s) for s in np.unique(strata)]
    if kinds[2]:
        x, ratio = rng.normal(size=(size, 2)), rng.choice([0.05, 0.2, 0.6])
        constraints.append(cd.Balance(x, ratio))
        limits += [(np.outer(v, v), ratio * variance * v @ v) for v in (x - x.mean(axis=0)).T]
    if kinds[3]:
        cap, pairs = rng.choice([0.15, 0.3, 0.6]), np.transpose(np.triu_indices(size, 1))
        pairs = pairs if rng.random() < 0.5 else rng.permutation(pairs)[:size]
        constraints.append(cd.CorrelationBounds(-cap, cap, pairs.tolist()))
        limits += [
            (s * np.outer(eye[i], eye[j]), cap * variance) for i, j in pairs for s in (1, -1)
        ]
    if kinds[4]:
        constraints.append(cd.Together([[0, 1]]))
        limits.append((-np.outer(eye[0], eye[1]), -variance))
    problem = cd.Problem(
        W,
        p=p,
        other=other[rng.choice(3, p=[0.45, 0.4, 0.15])],
        intercept=rng.random() < 0.8,
        constraints=constraints,
    )
    return Study(problem, q, counted, limits)


def _network(rng, size):
    links = rng.random((size, size)) < rng.choice([1.5, 3, 6]) / (size + 4)
    links[np.arange(3), rng.permutation(np.arange(3, size))[:3]] = True
    links = (links | links.T if rng.random() < 0.5 else links) * (1 - np.eye(size))
    if rng.random() < 0.3:
        return links * rng.lognormal(size=links.shape)
    return links / np.maximum(links.sum(axis=1, keepdims=True), 1) ** rng.integers(2)


def check_job(study):
    """What came of the study, and the seconds that the package took."""
    problem, began = study.problem, time.perf_counter()
    size = len(problem.intervention_units)
    try:
        with warnings.catch_warnings(action="ignore", category=cd.ConicDesignWarning):
            relaxation = cd.solve(problem)
            design = cd.implement(relaxation)
            g = design.draw(seed=1)
            estimate = cd.estimate(design, g, 2 * problem.exposure.apply(g))
            evaluation = cd.evaluate(design)
            variance = evaluation.worst_case_variance
    except cd.InfeasibleError as error:
        seconds, proved = time.perf_counter() - began, not isinstance(error, cd.SolverError)
        if size <= ENUMERATED and "treats all" not in str(error):
            assert brute_force(study, np.zeros((size, size))) is None
        return "proved infeasible" if proved else "no design found", seconds
    except cd.InputError:
        return "refused", time.perf_counter() - began
    seconds = time.perf_counter() - began

    assert_certified(relaxation)
    sigma, upper = design.covariance().to_numpy(), relaxation.certificate.upper_bound
    np.testing.assert_allclose(design.probabilities, study.q, atol=1e-8)
    for matrix in (relaxation.covariance().to_numpy(), sigma):
        assert all(np.sum(B * matrix) <= b + 1e-6 * np.abs(B).sum() for B, b in study.limits)
    assert _counts_hold(study, design.sample(50, seed=2)).all()
    achieved = objective(problem, sigma)
    assert achieved <= upper * (1 + 1e-6)
    expected = size ** (1 / problem.p) * achieved ** (-1 / power(problem.p))
    assert variance == pytest.approx(expected, rel=1e-4)
    assert estimate.coef.iloc[0] == pytest.approx(2, abs=1e-6)
    if size <= ENUMERATED:
        A = exposures(problem)[0]
        assert objective(problem, brute_force(study, A.T @ A)) <= upper * (1 + 1e-6)
    return "designed", seconds


def _counts_hold(study, assignments):
    groups = np.reshape(study.counted, (-1, assignments.shape[1]))
    return (np.abs((assignments - study.q) @ groups.T) < 1 - 1e-9).all(axis=1)


def brute_force(study, gain):
    """The Σ of the 0/1 design with the largest <gain, Σ>, or None if there is no design."""
    every = np.array(list(product((0.0, 1.0), repeat=len(gain))))
    x = every[_counts_hold(study, every)] - study.q
    rows = np.reshape([np.sum(x @ B * x, axis=1) for B, _ in study.limits], (-1, len(x)))
    found = linprog(
        -np.sum(x @ gain * x, axis=1),
        rows,
        [b for _, b in study.limits],
        np.vstack([np.ones(len(x)), x.T]),
        np.append(1, np.zeros(len(gain))),
    )
    return (x.T * found.x) @ x if found.success else None
