"""Several effects, caps, a range of p, known errors and equal weights, against one plain SDP."""

import math
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import conicdesign as cd
from tests.support import matrix_power, random_network

pytestmark = pytest.mark.filterwarnings("ignore:The normal interval may cover")

BOTH = {"spillover": 1, "direct": 1}
W = random_network(9, density=0.5, seed=3) * (1 - np.eye(9))
SMALL = cd.Problem(W, other="direct")
NETWORK, HOMES = cd.village_network(3, 14, friends=5)
VILLAGES = cd.Problem(NETWORK, other="direct")
GOALS = {
    "weights": {"target": BOTH},
    "range": {"p": (1, 2)},
    "errors": {"errors": cd.ErrorModel.cluster_correlated(1, HOMES.village)},
    "equal": {"equal_weights": True, "errors": 1 + HOMES.wealth.abs()},
}


def variances(sigma, moments, orders, controls=None):
    """The worst-case variance at each p of one instrument, as CVXPY expressions."""
    size = len(W)
    Y, Q = cp.Variable((size, size)), cp.Variable((size, size), symmetric=True)
    controls = np.ones((size, 1)) if controls is None else controls
    limits = [cp.bmat([[sigma, Y.T], [Y, Q]]) >> 0, controls.T @ Y == 0, *moments(Y)]
    norms = {1: cp.lambda_max(Q), 2: cp.norm(Q, "fro"), math.inf: cp.trace(Q)}
    return [size ** (1 / p) * norms[p] for p in orders], limits


def effect(own, other):
    return lambda Y: [cp.sum(cp.multiply(own, Y)) == 1, cp.sum(cp.multiply(other, Y)) == 0]


def least(build, q=0.5, fixed=False):
    sigma = cp.Variable(W.shape, symmetric=True)
    value, limits = build(sigma)
    limits += [cp.diag(sigma) == q * (1 - q)] + [sigma @ np.ones(len(W)) == 0] * fixed
    return cp.Problem(cp.Minimize(value), limits).solve("CLARABEL")


def two(sigma, p):
    (first,), some = variances(sigma, effect(W, np.eye(9)), [p])
    (second,), more = variances(sigma, effect(np.eye(9), W), [p])
    return first, second, some + more


def assert_bounds(relaxation, expected, rel):
    assert relaxation.worst_case_variance == pytest.approx(expected, rel=rel)
    assert expected * (1 - rel) <= relaxation.certificate.variance_bound <= expected * (1 + 1e-5)


@pytest.mark.filterwarnings("ignore:No solver got closer", "ignore:Solution may be inaccurate")
@settings(max_examples=10)
@given(st.sampled_from([1, 2, math.inf]), st.floats(0.1, 5), st.booleans())
def test_a_weighted_sum_is_the_sdp_with_two_cones(p, weight, fixed):
    def build(sigma):
        first, second, limits = two(sigma, p)
        return first + weight * second, limits

    constraints = [cd.Budget(1 / 3)] + [cd.FixedCount()] * fixed
    problem = SMALL.replace(p=p, target={"spillover": 1, "direct": weight}, constraints=constraints)
    assert_bounds(cd.solve(problem), least(build, 1 / 3, fixed), 1e-4)


def test_a_cap_and_its_shadow_price():
    def solved(limit):
        return cd.solve(SMALL.replace(constraints=[cd.MaxVariance("direct", limit)]))

    def build(sigma):
        first, second, limits = two(sigma, 2)
        return first, [*limits, second <= 0.55]

    found = solved(0.55)
    assert_bounds(found, least(build), 1e-5)
    row = found.constraints.loc["MaxVariance"]
    assert row.value == pytest.approx(0.55, rel=1e-4)
    saved = 100 * math.log(solved(0.549).worst_case_variance / solved(0.551).worst_case_variance)
    assert row.shadow_price == pytest.approx(saved / 0.002, rel=0.02)
    assert solved(50).constraints.meaning.tolist() == ["not binding"]
    with pytest.raises(cd.InfeasibleError, match="No design can meet 'MaxVariance'"):
        solved(0.3)


def test_the_least_regret_is_at_least_that_at_three_values_of_p():
    orders = (1, 2, math.inf)
    bests = [cd.solve(SMALL.replace(p=p)).worst_case_variance for p in orders]

    def build(sigma):
        each, limits = variances(sigma, effect(W, np.eye(9)), orders)
        return cp.max(cp.hstack(each) / np.array(bests)), limits

    relaxation = cd.solve(SMALL.replace(p=(1, math.inf)))
    assert relaxation.regret == pytest.approx(least(build), rel=1e-3)
    design = cd.implement(relaxation)
    regrets = cd.compare(design, orders).iloc[0] / bests
    assert regrets.max() == pytest.approx(cd.evaluate(design).regret, rel=1e-4)


@pytest.mark.parametrize("target", ["spillover", "gate"])
def test_equal_weights_are_the_sdp_with_a_moment_for_each_unit(target):
    wanted = (W.sum(axis=1) / 9, 1 / 9) if target == "gate" else (1 / 9, 0)
    controls = np.column_stack([np.ones(9), (W != 0).sum(axis=1)])

    def build(sigma):
        def moments(Y):
            return [cp.sum(cp.multiply(W, Y), axis=1) == wanted[0], cp.diag(Y) == wanted[1]]

        (value,), limits = variances(sigma, moments, [2], controls)
        return value, limits

    assert_bounds(cd.solve(SMALL.replace(target=target, equal_weights=True)), least(build), 1e-3)


def test_known_errors_are_the_problem_with_weighted_rows():
    omega = np.diag(1 + np.arange(9.0)) + 0.5 * np.equal.outer(*2 * [np.arange(9) // 3])
    T = matrix_power(omega, -0.5)
    by_hand = cd.Problem(T @ W, other={"direct": T}, covariates=T.sum(axis=1), intercept=False)
    known = SMALL.replace(errors=cd.ErrorModel.from_covariance(omega))
    first, second = (cd.implement(cd.solve(each)) for each in (known, by_hand))
    assert first.certificate.variance_bound == pytest.approx(second.certificate.variance_bound)
    g, y = first.draw(2), np.sin(np.arange(9.0))
    ours, theirs = (
        cd.estimate(first, g, y, vcov="design"),
        cd.estimate(second, g, T @ y, vcov="design"),
    )
    np.testing.assert_allclose([ours.coef, ours.se], [theirs.coef, theirs.se], rtol=1e-4)
    worst = cd.evaluate(first).worst_case_errors().to_numpy()
    assert np.linalg.norm(T @ worst @ T) == pytest.approx(3)


def test_the_schools(schools):
    problem = cd.Problem(schools.exposure, other="direct")
    capped = problem.replace(constraints=[cd.MaxVariance("direct", 0.1)])
    assert cd.solve(problem.replace(target=BOTH)).worst_case_variance == pytest.approx(0.2959703)
    assert cd.solve(capped).worst_case_variance == pytest.approx(0.1959744)
    robust = cd.solve(problem.replace(p=(1, 2)))
    assert robust.regret == pytest.approx(1.14, abs=0.005)
    assert cd.evaluate(cd.implement(robust)).regret <= 1.25


@pytest.mark.parametrize(("name", "expected"), [("schools", 0.5615843), ("cai", 0.1810750)])
def test_known_errors_on_real_networks(name, expected, request):
    exposure, units, _ = request.getfixturevalue(name)
    sd = pd.Series(1 + np.arange(len(units)) % 4, units.index)
    found = cd.solve(cd.Problem(exposure, errors=sd, blocks="exact"), solver="dual")
    assert found.worst_case_variance == pytest.approx(expected)


SETTINGS = {
    "counts": {
        "constraints": [cd.Budget(0.4), cd.FixedCount(HOMES.village), cd.Balance(HOMES.x, 0.3)]
    },
    "split": {"blocks": HOMES.village, "constraints": [cd.Together([[0, 1]])]},
    "arms": {"arms": {"c": 0.4, "a": 0.35, "b": 0.25}, "constraints": [cd.FixedCount()]},
}


@pytest.mark.filterwarnings("ignore::conicdesign.errors.ConicDesignWarning")
@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("goal", GOALS)
def test_the_whole_job(goal, setting, tmp_path):
    problem = VILLAGES.replace(**GOALS[goal], **SETTINGS[setting])
    design = cd.implement(cd.solve(problem), method="mixture")
    cd.save(design, tmp_path / "d.zip")
    loaded = pickle.loads(pickle.dumps(cd.load(tmp_path / "d.zip")))
    assert cd.verify(loaded, fingerprint=design.fingerprint)
    assert 1 <= cd.evaluate(loaded).loss < 1.25
    g = design.draw(1)
    treated = 1 * (g == ("a" if problem.arms else 1))
    y = 2 * NETWORK.apply(treated) - treated
    coefficients = cd.estimate(loaded, g, y).coef
    np.testing.assert_allclose(coefficients[coefficients.abs() > 1e-6], [2, -1])
    noisy = [cd.estimate(d, g, y + HOMES.wealth).coef for d in (design, loaded)]
    np.testing.assert_allclose(*noisy, rtol=1e-7)


@pytest.mark.parametrize("setting", ["counts", "arms"])
def test_a_cap_holds_on_the_design_that_is_drawn(setting):
    problem = VILLAGES.replace(target="direct", **SETTINGS[setting])

    def reached(each):
        found = cd.evaluate(cd.implement(cd.solve(each))).variances
        return found[found.index.str.startswith("spillover")].max()

    limit = (reached(problem) + reached(problem.replace(target="spillover"))) / 2
    capped = problem.replace(constraints=[*problem.constraints, cd.MaxVariance("spillover", limit)])
    assert 0.9 * limit < reached(capped) <= limit


@pytest.mark.parametrize(
    "constraint",
    [
        cd.SoftBudget(0.002),
        cd.Spending(1 + HOMES.village, 25),
        cd.Penalty(cd.Balance(HOMES.x, 0), 0.02),
    ],
)
def test_weights_beside_what_is_traded_off(constraint):
    both = VILLAGES.replace(constraints=[constraint], target=BOTH)
    relaxation = cd.solve(both, tol=1e-3)
    assert relaxation.certificate.gap < 2e-3
    assert cd.verify(cd.implement(relaxation))
    alone = cd.solve(both.replace(target={"spillover": 1}), tol=1e-3)
    plain = cd.solve(both.replace(target="spillover"))
    totals = [r.worst_case_variance + r.certificate.cost for r in (alone, plain)]
    assert totals[0] == pytest.approx(totals[1], rel=2e-3)


def test_other_covariances_are_certified_and_bounds_tightened():
    problem = SMALL.replace(target=BOTH)
    coins = cd.evaluate(cd.bernoulli(problem))
    certificate = cd.certify(problem, np.eye(9) / 4)
    assert coins.loss == pytest.approx((1 - certificate.gap) ** -1.5, rel=1e-5)
    assert coins.worst_case_variance == pytest.approx(coins.variances.sum())
    tight = cd.tighten(cd.implement(cd.solve(problem), method="mixture"))
    assert certificate.variance_bound < tight.certificate.variance_bound
    assert cd.evaluate(tight).loss >= 1
    capped = SMALL.replace(constraints=[cd.MaxVariance("spillover", 0.9 * coins.variances.iloc[0])])
    with pytest.warns(cd.ConicDesignWarning, match="breaks 'MaxVariance'"):
        assert cd.certify(capped, np.eye(9) / 4).gap == 1


def test_the_frontier_trades_one_effect_for_the_other():
    table = cd.frontier(VILLAGES, effects=["spillover", "direct"]).drop("Bernoulli")
    assert table.spillover.is_monotonic_increasing
    assert table.direct.is_monotonic_decreasing


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": {"spillover": 1, "ring": 1}}, "not 'ring'"),
        ({"target": {"spillover": 1, "gate": 1}}, "Target one of them"),
        ({"target": {"spillover": 0}}, "no effect a weight"),
        ({"target": {"spillover": -1}}, "The weight of 'spillover'"),
        ({"p": (2, 1)}, "its least and its greatest"),
        ({"p": (1, 2), "target": BOTH}, "cannot go with several effects"),
        ({"p": (1, 2), "constraints": [cd.SoftBudget(1)]}, "left to be chosen"),
        ({"constraints": [cd.MaxVariance("ring", 1)]}, "caps the effect 'ring'"),
        ({"constraints": [cd.Penalty(cd.MaxVariance("direct", 1), 1)]}, "which is a weight"),
        ({"errors": np.arange(9.0)}, "is not for 0"),
        ({"errors": np.eye(9)}, "from_covariance"),
        ({"errors": cd.ErrorModel.from_residuals(np.arange(9.0))}, "from_baseline"),
        ({"errors": cd.ErrorModel.from_covariance(np.ones((9, 9)))}, "no noise at all"),
        (
            {"errors": cd.ErrorModel.from_covariance(np.eye(9) + 1), "equal_weights": True},
            "only as",
        ),
    ],
)
def test_bad_goals(options, message):
    with pytest.raises(cd.InputError, match=message):
        SMALL.replace(**options)
