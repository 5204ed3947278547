import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import conicdesign as cd
from tests.support import assert_draws_match_moments, optimal, random_network

STRATA = np.repeat(range(4), [5, 8, 9, 11])


def variance(design):
    return cd.evaluate(design).worst_case_variance


@pytest.mark.parametrize("q", [0.5, 0.3])
@pytest.mark.parametrize("groupings", [[0 * STRATA], [STRATA], [0 * STRATA, STRATA]])
def test_every_draw_meets_its_counts(q, groupings):
    counts = [cd.FixedCount(labels if labels.any() else None) for labels in groupings]
    design = optimal(
        cd.Problem(random_network(33, density=0.1), constraints=[cd.Budget(q), *counts])
    )
    sample = assert_draws_match_moments(design)
    for labels in groupings:
        members = pd.get_dummies(labels).to_numpy(int)
        assert (np.abs(sample @ members - q * members.sum(axis=0)) < 1 - 1e-9).all()
    (part,) = design._parts
    np.testing.assert_allclose(part.weights @ part.assignments, q, atol=1e-9, rtol=0)


def test_a_count_in_place_of_q():
    design = optimal(cd.Problem(random_network(23), constraints=[cd.FixedCount(count=7)]))
    assert set(design.sample(2000, seed=1).sum(axis=1)) == {7}
    np.testing.assert_allclose(design.probabilities, 7 / 23)


@settings(max_examples=12)
@given(st.integers(0, 1000), st.integers(3, 16), st.floats(0.1, 0.9), st.sampled_from([1, 2, 3.5]))
def test_marginals_and_linear_limits_hold_exactly(seed, size, q, p):
    """The limit is one that a known 0/1 design meets."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(size, size))
    matrix += matrix.T
    limit = q * (1 - q) * np.trace(matrix)
    constraints = [cd.Budget(q), cd.Linear(matrix, limit, limit)]
    design = optimal(
        cd.Problem(rng.random((size + 2, size)), p=p, constraints=constraints), "mixture"
    )
    (part,) = design._parts
    np.testing.assert_allclose(part.weights @ part.assignments, q, atol=1e-9, rtol=0)
    sigma = np.cov(part.assignments.T, aweights=part.weights, bias=True)
    np.testing.assert_allclose(design.covariance(), sigma, atol=1e-12)
    assert np.sum(matrix * sigma) == pytest.approx(limit, abs=1e-8)


def test_limits_on_many_correlations_hold():
    bounds = cd.CorrelationBounds(0.05, 0.4)
    design = optimal(cd.Problem(random_network(14), constraints=[cd.Budget(0.3), bounds]))
    correlations = design.covariance().to_numpy()[np.triu_indices(14, 1)] / 0.21
    assert design.method == "mixture"
    assert 0.05 - 1e-9 <= correlations.min() <= correlations.max() <= 0.4 + 1e-9


def test_a_nonlinear_constraint_holds():
    near = cd.Custom(lambda sigma: [cp.norm(sigma - np.eye(12) / 4, "fro") <= 0.5])
    design = optimal(cd.Problem(random_network(12), constraints=[near]), "mixture")
    assert 0.49 < np.linalg.norm(design.covariance() - np.eye(12) / 4) <= 0.5 + 1e-6


def test_perfect_balance_holds_in_every_draw():
    x = np.tile([0.0, 1, 2], 6)
    design = optimal(cd.Problem(random_network(18), constraints=[cd.Balance(x, 0)]))
    np.testing.assert_allclose(design.sample(2000, seed=0) @ (x - 1), 0)


def test_the_result_is_the_same_for_any_workers():
    network, households = cd.village_network(25, 8)
    problem = cd.Problem(network, other="direct", blocks=households.village)
    relaxation = cd.solve(problem, solver="dual")
    designs = [cd.implement(relaxation, method="mixture", n_jobs=n) for n in (None, 2)]
    assert designs[0].fingerprint == designs[1].fingerprint
    assert variance(designs[0]) < variance(cd.implement(relaxation))


def test_a_limit_that_only_the_relaxation_meets():
    """Three coins cannot have correlations below −1/3, though a covariance matrix can."""
    problem = cd.Problem(random_network(5, 3, 1), constraints=[cd.CorrelationBounds(upper=-0.45)])
    with pytest.raises(
        cd.InfeasibleError, match=r"'CorrelationBounds'.* -0\.333.* -0\.45"
    ) as error:
        optimal(problem)
    assert error.value.constraints == ("CorrelationBounds",)


def test_perfect_balance_on_a_continuous_covariate_is_refused():
    x = np.random.default_rng(0).normal(size=8)
    constraints = [cd.FixedCount(), cd.Balance(x, 0)]
    with pytest.raises(cd.InfeasibleError, match="'Balance': its value is"):
        optimal(cd.Problem(random_network(8), constraints=constraints))


def test_a_count_that_merged_units_cannot_reach():
    constraints = [cd.FixedCount(), cd.Together(np.repeat(range(5), 2))]
    with pytest.raises(cd.InfeasibleError, match=r"misses 'FixedCount'.*fixed_count=True"):
        optimal(cd.Problem(random_network(10), constraints=constraints))


def test_large_blocks_are_refused_with_a_way_out():
    network, _ = cd.village_network(1, 4000)
    with pytest.raises(cd.TooLargeError, match="method='gaussian'"):
        optimal(cd.Problem(network, p=1, blocks="exact"), "mixture")
    with pytest.raises(cd.TooLargeError, match=r"FixedCount\(villages\)"):
        cd.solve(cd.Problem(network, p=3, constraints=[cd.FixedCount()]))


@pytest.mark.parametrize(("constraints", "most"), [([], 1.03), ([cd.FixedCount()], 1.04)])
def test_the_schools(schools, constraints, most):
    problem = cd.Problem(schools.exposure, other="direct", constraints=constraints)
    assert 1 < variance(optimal(problem, "mixture")) / (7 * 11.291339**-1.5) <= most


def test_balance_holds_on_the_schools(schools):
    x = schools.units.zone_infection_1998
    design = optimal(cd.Problem(schools.exposure, other="direct", constraints=[cd.Balance(x, 0.1)]))
    x = x - x.mean()
    assert x @ design.covariance() @ x <= (0.1 + 1e-9) * (x @ x) / 4


@pytest.mark.parametrize(("count", "most"), [(None, 1.02), ("village", 1.10)])
def test_the_farmers(cai, count, most):
    """A fixed total is slower, and is left to the benchmarks."""
    strata = cai.intervention_units.cluster
    problem = cd.Problem(cai.exposure, constraints=[cd.FixedCount(strata)] if count else [])
    assert 1 < variance(optimal(problem, "mixture")) / (1274**0.5 * 74.007778**-1.5) <= most


@pytest.mark.filterwarnings("ignore:The normal interval")
@pytest.mark.parametrize("seed", range(4))
def test_it_beats_rounding_where_c_is_sensitive(seed):
    W = random_network(40, density=0.8, seed=seed)
    problem = cd.Problem(W, p=4, other="direct", intercept=False, constraints=[cd.Budget(0.1)])
    assert variance(optimal(problem, "mixture")) < variance(optimal(problem, "gaussian"))


def test_a_count_beside_strata_fixes_the_total_too():
    design = optimal(cd.Problem(random_network(33), constraints=[cd.FixedCount(STRATA, count=14)]))
    assert set(design.sample(3000, seed=0).sum(axis=1)) == {14}


def test_exact_balance_is_not_met_by_treating_everybody_or_nobody():
    rng = np.random.default_rng(0)
    problem = cd.Problem(
        1.0 * (rng.random((9, 9)) < 0.4), constraints=[cd.Balance(rng.normal(size=9), 0)]
    )
    with pytest.raises(cd.InfeasibleError, match="'Balance' treats all 9 units of a block or none"):
        cd.implement(cd.solve(problem, solver="dual"))


def test_tight_balance_is_met_where_rerandomisation_meets_it():
    X = np.random.default_rng(0).normal(size=(30, 3))
    constraints = [cd.FixedCount(), cd.Balance(X, 0.001)]
    design = optimal(cd.Problem(random_network(30, density=0.13), constraints=constraints))
    X -= X.mean(axis=0)
    ratios = np.diag(X.T @ design.covariance().to_numpy() @ X) / (np.sum(X**2, axis=0) / 4)
    assert ratios.max() <= 0.001 * (1 + 1e-6)


def test_a_search_that_fails_claims_no_proof():
    X = np.random.default_rng(0).normal(size=(24, 6))
    problem = cd.Problem(random_network(24), constraints=[cd.FixedCount(), cd.Balance(X, 1e-7)])
    with pytest.raises(cd.SolverError, match="there may be one") as caught:
        optimal(problem)
    assert isinstance(caught.value, cd.InfeasibleError)


def test_out_of_time_the_first_list_keeps_the_constraints():
    relaxation = cd.solve(cd.Problem(random_network(30), constraints=[cd.FixedCount()]))
    with pytest.warns(cd.ConicDesignWarning, match="time limit"):
        hasty = cd.implement(relaxation, time_limit=0)
    assert (hasty.sample(200, seed=0).sum(axis=1) == 15).all()
    assert cd.evaluate(hasty).loss > cd.evaluate(cd.implement(relaxation)).loss


def test_balance_over_many_villages_is_shared_among_them(monkeypatch, tmp_path):
    monkeypatch.setattr("conicdesign.problem.split.LISTED_SIZE", 100)
    monkeypatch.setattr("conicdesign.relaxation.solve._rejoined", lambda _: None)
    network, units = cd.village_network(villages=4, size=60)
    constraints = [cd.FixedCount(units.village), cd.Balance(units.wealth, 0.1)]
    problem = cd.Problem(network, other={}, constraints=constraints)
    relaxation = cd.solve(problem, solver="dual")
    assert len(relaxation.blocks) > 1
    assert "shared among" in repr(relaxation.certificate)
    whole = cd.solve(problem.replace(blocks="exact"), solver="dual")
    assert relaxation.objective <= whole.certificate.upper_bound
    assert whole.objective <= relaxation.certificate.upper_bound

    cd.save(cd.implement(relaxation), tmp_path / "design.zip")
    design, x = cd.load(tmp_path / "design.zip"), (units.wealth - units.wealth.mean()).to_numpy()
    assert cd.verify(design)
    assert x @ design.covariance().to_numpy() @ x <= 0.1 * x @ x / 4 * (1 + 1e-6)
    counts = design.draw(seed=3).groupby(units.village).agg(["sum", "size"])
    assert (abs(counts["sum"] - counts["size"] / 2) < 1).all()


def test_independent_groups_that_make_up_a_fixed_total_are_each_fixed():
    groups = np.arange(30) // 10
    W = random_network(30) * np.equal.outer(groups, groups)
    design = optimal(cd.Problem(W, constraints=[cd.Independent(groups), cd.FixedCount()]))
    assert (design.sample(100, seed=0).reshape(-1, 3, 10).sum(axis=2) == 5).all()


def test_a_dozen_units_get_a_proof():
    X = np.random.default_rng(0).normal(size=(12, 3))
    problem = cd.Problem(random_network(12), constraints=[cd.FixedCount(), cd.Balance(X, 1e-3)])
    with pytest.raises(cd.InfeasibleError, match="no 0/1 design does"):
        optimal(problem)


def test_a_limit_that_cannot_be_shared_is_named(monkeypatch):
    for module in ("split", "program"):
        monkeypatch.setattr(f"conicdesign.problem.{module}.LISTED_SIZE", 100)
    villages = np.arange(244) // 61
    W = random_network(244) * np.equal.outer(villages, villages)

    def solve(limit):
        constraints = [cd.FixedCount(villages), cd.Balance(villages * 1.0, limit)]
        return cd.solve(cd.Problem(W, constraints=constraints))

    with pytest.raises(cd.TooLargeError, match="'Balance' joins 244"):
        solve(0)
    with pytest.raises(cd.NotFoundError, match="'Balance' is shared"):
        solve(1e-3)
