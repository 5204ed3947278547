import itertools

import numpy as np
import pandas as pd
import pytest

import conicdesign as cd
from tests.support import leave_out_network, matrix_power, optimal, random_network

pytestmark = pytest.mark.filterwarnings("ignore:The normal interval")


def test_the_instrument_is_that_of_the_enumerated_moments():
    W = random_network(8)
    everything = np.array(list(itertools.product([0, 1], repeat=8)))
    x = (everything @ W.T > 0) * 1.0
    whitening = matrix_power(np.cov(x.T, bias=True), -1 / 3)
    design = cd.bernoulli(cd.Problem(W, intercept=False))
    exposure = cd.AnyTreated(design.problem.exposure, draws=200_000)
    z = cd.instrument(design, everything[77], exposure=exposure).spillover
    np.testing.assert_allclose(z, whitening @ (x[77] - x.mean(axis=0)), atol=0.02)


def test_a_linear_function_gives_the_linear_answer():
    W = random_network(10)
    design = optimal(cd.Problem(W, other="direct"))
    g, y = design.draw(seed=0), np.random.default_rng(0).normal(size=10)
    formula = cd.NonlinearExposure(lambda g: W @ g, draws=5000)
    assert cd.evaluate(design, exposure=formula).estimated
    by_formula, linear = (cd.estimate(design, g, y, exposure=e).tidy() for e in (formula, None))
    assert (abs(by_formula.coef - linear.coef) < 0.1 * linear.se).all()
    np.testing.assert_allclose(by_formula.se, linear.se, rtol=0.1)


def test_the_closed_form_wins_among_candidates_and_its_intervals_cover():
    problem = cd.Problem(leave_out_network([5] * 40), intercept=False)
    exposure = cd.AnyTreated(problem.exposure)
    best = cd.one_per_group(problem)
    rivals = [cd.bernoulli(problem, q=q) for q in (0.1, 0.15, 0.2, 0.5)]
    table = cd.compare([best, cd.leave_out(problem), *rivals], 2, exposure=exposure)
    assert table[2].idxmin() == "one per group"
    results = cd.simulate(
        best, cd.ErrorModel.homoskedastic(), draws=2000, seed=0, exposure=exposure
    )
    assert 0.93 < results.coverage.item() < 0.97
    g = best.draw(seed=0)
    assert cd.estimate(
        best, g, 3 * exposure.function(g), exposure=exposure
    ).coef.item() == pytest.approx(3)


def test_bad_functions_are_named():
    design = cd.bernoulli(cd.Problem(random_network(6)))
    with pytest.raises(cd.InputError, match="takes a function"):
        cd.evaluate(design, exposure=np.eye(6))
    with pytest.raises(cd.InputError, match="exposure function lacks 1"):
        cd.evaluate(design, exposure=lambda g: pd.Series(g)[1:])
