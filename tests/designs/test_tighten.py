import math
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import conicdesign as cd
from conicdesign.problem.cuts import LIMITS, broken_cuts, cut_rows
from tests.relaxation.reference import network, random_covariance


def values(rows, sigma):
    return np.bincount(rows.owner, rows.weight * sigma[rows.first, rows.second], len(rows))


@pytest.mark.parametrize("q", [0.1, 0.5, 0.7, np.array([0.4, 0.3, 0.6])])
def test_each_inequality_holds_for_every_design_and_is_attained(q):
    from scipy.optimize import linprog

    cuts = np.array(list(product(range(len(LIMITS)), *[range(3)] * 3)))
    rows, x = cut_rows(cuts, q + np.zeros(3)), np.array(list(product((0, 1), repeat=3))) - q
    each = np.array([values(rows, np.outer(one, one)) for one in x]).T
    most = [-linprog(-v, A_eq=np.vstack([np.ones(8), x.T]), b_eq=[1, 0, 0, 0]).fun for v in each]
    assert (most <= rows.upper + 1e-12).all()
    assert np.isclose(most, rows.upper)[(cuts[:, 1:] == [0, 1, 2]).all(axis=1)].sum() >= 2


@given(st.integers(0, 1000), st.sampled_from([0.15, 0.5, 0.8]))
def test_the_most_broken_inequality_is_found(seed, q):
    correlation = 4 * random_covariance(6, np.random.default_rng(seed))

    def worst(cuts):
        rows = cut_rows(cuts, np.full(6, q))
        return np.max(values(rows, correlation) - rows.upper / (q - q * q), initial=0)

    every = np.array(list(product(range(len(LIMITS)), *[range(6)] * 3)))
    assert worst(broken_cuts(correlation, np.full(6, q), 0, 1)) == pytest.approx(
        worst(every), abs=1e-5
    )


@pytest.mark.filterwarnings("ignore:The exact method")
@settings(max_examples=15)
@given(
    st.integers(0, 1000),
    st.integers(5, 12),
    st.sampled_from([0.15, 0.3, 0.5, 0.75]),
    st.sampled_from([1, 1.5, 2, 4, math.inf]),
    st.booleans(),
)
def test_no_tightened_bound_passes_the_exact_optimum(seed, size, q, p, counted):
    constraints = [cd.Budget(q), *[cd.FixedCount()] * counted]
    relaxation = cd.solve(cd.Problem(network(size, seed), p=p, constraints=constraints))
    bound = cd.tighten(cd.implement(relaxation)).certificate.upper_bound
    exact = cd.implement(relaxation, method="exact").certificate.lower_bound
    assert exact * (1 - 1e-7) <= bound <= relaxation.certificate.upper_bound


@pytest.mark.parametrize(
    ("method", "constraints"),
    [
        ("gaussian", [cd.Budget(0.2)]),
        ("gaussian", [cd.SoftBudget(0.03)]),
        ("mixture", [cd.Budget(0.3, at_most=True), cd.FixedCount(), cd.Together([[0, 1]])]),
        ("mixture", [cd.Penalty(cd.Balance(np.arange(14), 0), 0.05)]),
    ],
)
def test_the_archive_carries_it(method, constraints, tmp_path):
    problem = cd.Problem(network(14), other="direct", constraints=constraints)
    design = cd.implement(cd.solve(problem), method=method)
    cd.save(cd.tighten(design), tmp_path / "d.zip")
    tight = cd.load(tmp_path / "d.zip")
    assert tight.fingerprint == design.fingerprint
    assert cd.verify(tight)
    old, new = (d.certificate.variance_bound + d.certificate.cost for d in (design, tight))
    assert new > old * 1.001
    assert cd.verify(cd.implement(tight.certificate, method="mixture"))


def test_a_standard_design_is_refused():
    with pytest.raises(cd.InputError, match="no certificate"):
        cd.tighten(cd.bernoulli(cd.Problem(network(5))))


@pytest.mark.filterwarnings("ignore::conicdesign.errors.ConicDesignWarning")
@pytest.mark.parametrize("name", ["schools", "cai"])
def test_a_mixture_is_proved_within_half_a_percent(request, name):
    arguments = {"other": "direct"} if name == "schools" else {"intercept": False}
    problem = cd.Problem(request.getfixturevalue(name).exposure, **arguments)
    design = cd.implement(cd.solve(problem), method="mixture")
    assert cd.evaluate(design).loss > 1.01
    assert 1 < cd.evaluate(cd.tighten(design)).loss < 1.005
