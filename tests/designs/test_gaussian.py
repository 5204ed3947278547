import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal, norm

import conicdesign as cd
from conicdesign.designs.gaussian import rounded_covariance
from tests.support import assert_draws_match_moments, optimal, random_network


@given(st.floats(-0.99, 0.99), st.floats(0.05, 0.95))
def test_rounded_covariance_is_that_of_the_bivariate_normal(rho, q):
    both = multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([norm.ppf(q)] * 2)
    assert rounded_covariance(np.array([rho]), q)[0] == pytest.approx(both - q * q, abs=1e-5)


def test_rounded_covariance_at_the_extremes():
    values = rounded_covariance(np.array([1, 0, -1.0]), 0.2)
    np.testing.assert_allclose(values, [0.16, 0, -0.04], atol=1e-15)


def test_the_arcsine_law():
    relaxation = cd.solve(cd.Problem(random_network(12)), solver="dual")
    expected = np.arcsin(np.clip(4 * relaxation.covariance(), -1, 1)) / (2 * np.pi)
    np.testing.assert_allclose(cd.implement(relaxation).covariance(), expected, atol=1e-7)


@pytest.mark.parametrize("q", [0.5, 0.2])
def test_draws_have_the_stated_moments(q):
    W = random_network(9, 14)
    W[:, 3] = 0
    assert_draws_match_moments(optimal(cd.Problem(W, constraints=[cd.Budget(q)])), 40_000)


@given(st.integers(0, 2**70))
def test_a_draw_is_the_first_of_a_sample(seed):
    design = optimal(cd.Problem(random_network(8)))
    assert design.draw(seed=seed).tolist() == design.sample(3, seed=seed)[0].tolist()


def test_a_sample_does_not_depend_on_its_length():
    design = optimal(cd.Problem(random_network(8)))
    np.testing.assert_array_equal(design.sample(1200, seed=1)[:700], design.sample(700, seed=1))


def test_draws_follow_the_documented_stream():
    raw = np.random.PCG64(7).random_raw(6).tolist()
    expected = [int(((value >> 12) + 0.5) / 2**52 < 0.5) for value in raw]
    assert cd.bernoulli(cd.Problem(np.eye(6))).draw(seed=7).tolist() == expected


@pytest.mark.parametrize("seed", [None, -1, 1.5, "7", True])
def test_a_seed_is_required(seed):
    with pytest.raises(cd.InputError, match="seed"):
        cd.bernoulli(cd.Problem(np.eye(4))).draw(seed=seed)


@pytest.mark.parametrize("constraints", [[], [cd.FixedCount()]])
def test_row_order_changes_no_assignment(constraints):
    ids = [f"u{i}" for i in range(15)]
    W = pd.DataFrame(random_network(15), ids, ids)
    shuffled = W.sample(frac=1, random_state=1).sample(frac=1, axis=1, random_state=2)
    first, second = (optimal(cd.Problem(w, constraints=constraints)) for w in (W, shuffled))
    assert first.fingerprint == second.fingerprint
    assert second.draw(seed=3).index.tolist() == shuffled.columns.tolist()
    assert first.draw(seed=3).to_dict() == second.draw(seed=3).to_dict()


def test_units_that_go_together_always_agree():
    design = optimal(cd.Problem(random_network(12), constraints=[cd.Together([[0, 5, 7]])]))
    sample = design.sample(500, seed=0)
    assert design.method == "gaussian"
    assert (sample[:, [0]] == sample[:, [5, 7]]).all()


def test_rounding_warns_of_a_broken_constraint_with_both_values(schools):
    balance = cd.Balance(schools.units.zone_infection_1998, max_ratio=0.1)
    relaxation = cd.solve(cd.Problem(schools.exposure, other="direct", constraints=[balance]))
    with pytest.warns(cd.ConicDesignWarning, match=r"'Balance'.* 0\.5[78].*relaxation has 0\.1"):
        design = cd.implement(relaxation, method="gaussian")
    achieved = cd.evaluate(design).constraints.loc["Balance"]
    assert achieved.value == pytest.approx(0.58, abs=0.01)
    assert not achieved.satisfied


def test_auto_rounds_where_that_keeps_the_constraints():
    design = optimal(cd.Problem(random_network(10), constraints=[cd.CorrelationBounds(-0.3, 0.3)]))
    assert design.method == "gaussian"
    assert np.abs(4 * design.covariance() - np.eye(10)).to_numpy().max() <= 0.3


def test_wrong_arguments_are_named():
    problem = cd.Problem(random_network(5))
    with pytest.raises(cd.InputError, match=r"solve\(problem\)"):
        cd.implement(problem)
    with pytest.raises(cd.InputError, match="method must be"):
        cd.implement(cd.solve(problem, solver="dual"), method="best")
