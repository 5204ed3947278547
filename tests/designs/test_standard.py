import itertools
import math

import numpy as np
import pandas as pd
import pytest

import conicdesign as cd
from tests.support import (
    assert_draws_match_moments,
    circle,
    leave_out_network,
    objective,
    optimal,
    random_network,
)

pytestmark = pytest.mark.filterwarnings("ignore:The normal interval")

PROBLEM = cd.Problem(random_network(12))
GROUPS = np.repeat(range(3), [3, 4, 5])
LISTED = (np.random.default_rng(0).random((30, 12)) < np.linspace(0.2, 0.8, 12)).astype(int)
DESIGNS = {
    "bernoulli": cd.bernoulli(PROBLEM, q=np.linspace(0.1, 0.9, 12)),
    "complete": cd.complete(PROBLEM, q=0.3),
    "stratified": cd.stratified(PROBLEM, GROUPS, q=0.2 + GROUPS / 5),
    "cluster": cd.cluster(PROBLEM, GROUPS),
    "complete cluster": cd.cluster(PROBLEM, GROUPS, fixed_count=True),
    "listed": cd.from_assignments(PROBLEM, LISTED, np.arange(30)),
    "shifted": cd.shifted_blocks(PROBLEM, 3, order=np.arange(12) * 5 % 12, q=0.4),
    "one arc": cd.shifted_blocks(PROBLEM, 12),
    "leave-out": cd.leave_out(cd.Problem(leave_out_network([3, 4, 5]), p=1), q=0.3),
    "one per group": cd.one_per_group(cd.Problem(leave_out_network([1, 2, 4, 5]))),
}


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_draws_match_what_the_design_states(design):
    sample = assert_draws_match_moments(design, 20_000)
    repeats = np.unique(sample, axis=0, return_counts=True)[1]
    collisions = repeats @ (repeats - 1) / (len(sample) * (len(sample) - 1))
    assert design._effective_assignments == pytest.approx(1 / collisions, rel=0.1)
    assert not any(design._impossible(g == 1).any() for g in sample[:50])
    np.testing.assert_allclose(
        design._moments.multiply(np.eye(len(design._moments.shock_means))),
        design._moments.among(np.arange(len(design._moments.shock_means))),
        atol=1e-14,
    )


@pytest.mark.parametrize("name", sorted(DESIGNS.keys() - {"bernoulli", "leave-out"}))
def test_an_impossible_assignment_is_warned_of(name):
    with pytest.warns(cd.ConicDesignWarning, match="could not have drawn"):
        cd.instrument(DESIGNS[name], np.array([1, 0, 1, 1, 1, 1, 1, 1, 1, 1, 0, 1]))


def test_an_assignment_outside_a_low_rank_gaussian_is_warned_of():
    design = optimal(cd.Problem(random_network(3, 12, 1), intercept=False))
    assert not any(design._impossible(g == 1).any() for g in design.sample(30, seed=0))
    with pytest.warns(cd.ConicDesignWarning, match="could not have drawn"):
        cd.instrument(design, np.arange(12) % 2)


def test_counts_of_complete_and_stratified_designs():
    assert set(cd.complete(PROBLEM, count=5).sample(300, seed=0).sum(axis=1)) == {5}
    assert set(DESIGNS["complete"].sample(300, seed=0).sum(axis=1)) == {3, 4}
    assert set(DESIGNS["stratified"].sample(300, seed=0)[:, GROUPS == 2].sum(axis=1)) == {3}


def test_a_list_is_joined_by_id():
    ids = list("abcd")
    problem = cd.Problem(pd.DataFrame(random_network(4, density=1), ids, ids))
    table = pd.DataFrame([[1, 0, 0, 0], [1, 1, 0, 0], [1, 1, 1, 0]], columns=ids[::-1])
    probabilities = cd.from_assignments(problem, table).probabilities
    np.testing.assert_allclose(probabilities[ids], [0, 1 / 3, 2 / 3, 1])
    with pytest.raises(cd.InputError, match="no ids"):
        cd.from_assignments(problem, table.to_numpy())


@pytest.mark.parametrize("p", [1, 2, 3.5, math.inf])
@pytest.mark.parametrize("other", [None, "direct"])
@pytest.mark.parametrize("sizes", [[4, 4, 4], [2, 4, 6, 1]])
def test_the_leave_out_design_attains_the_relaxed_bound(p, other, sizes):
    problem = cd.Problem(leave_out_network(sizes), p=p, other=other, intercept=False)
    assert cd.evaluate(cd.leave_out(problem)).loss == pytest.approx(1, abs=1e-5)


def test_shifted_blocks_attain_the_relaxed_bound():
    design = cd.shifted_blocks(cd.Problem(circle(15, 2), p=1, intercept=False), 5)
    np.testing.assert_allclose(
        4 * design.covariance()[0][:7], [1, 0.8, 0.6, 0.4, 0.2, 0, 0], atol=1e-14
    )
    assert cd.evaluate(design).loss == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize(("size", "p"), [(3, 2), (5, 1), (5, 3)])
def test_one_per_group_beats_every_exchangeable_design(size, p):
    def value(nobody, one):
        x = np.vstack([np.zeros(size), 1 - np.eye(size), np.ones(size)])
        weights = [nobody, *[one / size] * size, max(1 - nobody - one, 0)]
        return objective(np.eye(size), np.cov(x.T, aweights=weights, bias=True), p)

    one = size * cd.one_per_group(cd.Problem(leave_out_network([size]), p=p)).probabilities[0]
    grid = np.linspace(0.01, 0.99, 50)
    rivals = [value(a, b) for a, b in itertools.product(grid, grid) if a + b <= 1 + 1e-9]
    assert value(1 - one, one) >= max(rivals) - 1e-12


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cd.bernoulli(PROBLEM, q=1.2), "q must"),
        (lambda: cd.complete(PROBLEM, count=12), "count must"),
        (lambda: cd.complete(PROBLEM, q=0.5, count=6), "not both"),
        (lambda: cd.stratified(PROBLEM, GROUPS, q=np.linspace(0.1, 0.9, 12)), "throughout a group"),
        (lambda: cd.from_assignments(PROBLEM, 2 * LISTED), "must be 0/1"),
        (lambda: cd.from_assignments(PROBLEM, LISTED[[0, 0]]), "only one"),
        (lambda: cd.from_assignments(PROBLEM, LISTED, [1, 2]), "each of the 30"),
        (lambda: cd.shifted_blocks(PROBLEM, 5), "divide"),
        (lambda: cd.leave_out(PROBLEM), "from_groups"),
        (lambda: cd.bernoulli(PROBLEM.replace(constraints=[cd.SoftBudget(1)])), "leaves q open"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(cd.InputError, match=message):
        make()


def test_a_design_says_what_it_lacks():
    assert "only 8 distinct assignments" in repr(DESIGNS["cluster"])
    assert "breaks 'FixedCount'" in repr(
        cd.bernoulli(PROBLEM.replace(constraints=[cd.FixedCount()]))
    )
