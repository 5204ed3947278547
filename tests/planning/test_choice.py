import itertools
import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import conicdesign as cd
from tests.support import matrix_power, objective, optimal, random_network

PROBLEM = cd.Problem(random_network(20, density=0.2))


def test_each_design_is_best_under_its_own_p():
    designs = [optimal(PROBLEM.replace(p=p), "mixture") for p in (1, 3, math.inf)]
    table = cd.compare([cd.bernoulli(PROBLEM), *designs], [1, 3, math.inf], instrument="best")
    assert table.idxmin().tolist() == ["mixture, p=1", "mixture, p=3", "mixture, p=inf"]
    coins = cd.evaluate(cd.bernoulli(PROBLEM.replace(p=3))).worst_case_variance
    assert table.loc["bernoulli", 3] == pytest.approx(coins)


def test_along_the_frontier_signal_rises_and_isotropy_falls():
    table = cd.frontier(PROBLEM, [1, 2, 4]).loc[["Bernoulli", "p=1", "p=2", "p=4"]]
    assert table.signal.is_monotonic_increasing
    assert table.isotropy.is_monotonic_decreasing


@given(st.integers(2, 30), st.floats(0, 1), st.sampled_from([1, 1.5, 2, 7, math.inf]))
def test_the_equicorrelated_ratio_is_a_schatten_norm(n, rho, p):
    values = np.linalg.eigvalsh((1 - rho) * np.eye(n) + rho)
    assert cd.equicorrelated_ratio(n, rho, p) == pytest.approx(
        np.linalg.norm(values, p) / n ** (1 / p)
    )


@pytest.mark.parametrize(
    "constraints", [[], [cd.FixedCount(count=4)], [cd.Linear(np.ones((20, 20)), upper=2)]]
)
def test_the_budget_curve_matches_separate_solves(constraints):
    curve = cd.budget_curve(PROBLEM.replace(constraints=constraints), [0.12, 0.4])
    kept = [cd.FixedCount() if isinstance(c, cd.FixedCount) else c for c in constraints]
    for q, variance in curve.items():
        solved = cd.solve(PROBLEM.replace(constraints=[cd.Budget(q), *kept]))
        assert variance == pytest.approx(solved.worst_case_variance, rel=1e-5)


def test_the_budget_curve_keeps_a_total_that_is_fixed_beside_strata():
    def fixed(count):
        return PROBLEM.replace(constraints=[cd.FixedCount([list(range(6))], count=count)])

    curve = cd.budget_curve(fixed(4), 0.4)
    assert curve[0.4] == pytest.approx(cd.solve(fixed(8)).worst_case_variance, rel=1e-5)


def test_the_constraint_curve_falls_to_the_unconstrained_variance():
    curve = cd.constraint_curve(
        PROBLEM, lambda cap: cd.CorrelationBounds(upper=cap), [-0.5, 0.1, 0.5, 1]
    )
    assert curve.iloc[0] == math.inf
    assert curve.is_monotonic_decreasing
    assert curve[1] == pytest.approx(cd.solve(PROBLEM).worst_case_variance, rel=1e-5)


def test_the_nonrecentered_estimator_uses_second_moments():
    W = random_network(7, density=0.8)
    design = cd.bernoulli(cd.Problem(W, intercept=False))
    second, g = (np.eye(7) + 1) / 4, design.draw(seed=0)
    assert cd.nonrecentered_mse(design) == pytest.approx(7**0.5 * objective(W, second, 2) ** -1.5)
    expected = matrix_power(W @ second @ W.T, -1 / 3) @ W @ g
    np.testing.assert_allclose(cd.nonrecentered_instrument(design, g).spillover, expected)


def test_it_gains_nothing_once_the_covariates_span_the_mean_exposure():
    design = cd.bernoulli(cd.Problem(np.eye(30)))
    assert cd.nonrecentered_mse(design) == pytest.approx(cd.evaluate(design).worst_case_variance)


@pytest.mark.parametrize(("size", "p"), list(itertools.product([5, 16], [1, 3])))
def test_its_closed_form_beats_other_counts(size, p):
    problem = cd.Problem(np.eye(size), p=p, intercept=False)
    design = cd.nonrecentered_design(problem)
    rivals = [cd.nonrecentered_mse(cd.complete(problem, q=q)) for q in np.linspace(0.3, 0.99, 70)]
    assert cd.nonrecentered_mse(design) <= min(rivals) * (1 + 1e-12)
    if (size, p) == (16, 1):
        assert design.probabilities[0] == pytest.approx((1 + 16**-0.5) / 2)
    with pytest.raises(cd.InputError, match="W = I"):
        cd.nonrecentered_design(PROBLEM)


@pytest.mark.parametrize(
    ("size", "p", "step"), [(25, 2, r"after (\d+) iter"), (120, 3, r"barrier: gap()")]
)
def test_a_curve_starts_each_solve_from_the_last(size, p, step, caplog):
    problem, limits = cd.Problem(random_network(size), p=p), [0.1, 0.09, 0.08, 0.07]
    x = problem.exposure.matrix.toarray()[:3].T

    def steps(work):
        caplog.clear()
        with caplog.at_level("DEBUG", "conicdesign"):
            result = work()
        return result, sum(int(count or 1) for count in re.findall(step, caplog.text))

    each = [problem.replace(constraints=[cd.Balance(x, r)]) for r in limits]
    cold, many = steps(lambda: [cd.solve(one).worst_case_variance for one in each])
    warm, few = steps(lambda: cd.constraint_curve(problem, lambda r: cd.Balance(x, r), limits))
    assert warm.tolist() == pytest.approx(cold, rel=2e-6)
    assert few < 0.9 * many
