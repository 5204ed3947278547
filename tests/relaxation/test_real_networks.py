"""Values on the two real experiments, from prototypes that share no code with the package."""

import numpy as np
import pandas as pd
import pytest

import conicdesign as cd
from tests.relaxation.reference import assert_certified, correlations, solve_by


@pytest.mark.parametrize(
    ("intercept", "p", "expected"),
    [
        (True, 1, 121.976046),
        (True, 2, 74.007778),
        (False, 1, 122.060950),
        (False, 1.5, 89.665541),
        (False, 2, 74.068309),
        (False, 3, 59.324753),
    ],
)
def test_the_farmers_solved_whole(cai, intercept, p, expected):
    problem = cd.Problem(cai.exposure, p=p, intercept=intercept, blocks="exact")
    relaxation = cd.solve(problem, solver="dual")
    assert relaxation.objective == pytest.approx(expected, rel=1e-6)
    assert relaxation.certificate.gap < 1e-6


def test_the_default_split_of_the_farmers_brackets_the_whole_optimum(cai):
    relaxation = cd.solve(cd.Problem(cai.exposure))
    assert relaxation.objective < 74.007778 < relaxation.certificate.upper_bound
    assert relaxation.certificate.gap < 1e-3
    assert set(relaxation.blocks.query("size > 1")["solver"]) == {"scs"}


@pytest.mark.parametrize("solver", ["scs", "dual"])
@pytest.mark.parametrize(("p", "expected", "c"), [(1, 12.612610, 0), (2, 11.291339, 0.053282)])
def test_the_schools_with_a_direct_effect(schools, solver, p, expected, c):
    relaxation = solve_by(cd.Problem(schools.exposure, p=p, other="direct"), solver)
    assert_certified(relaxation)
    assert relaxation.objective == pytest.approx(expected, rel=1e-6)
    assert relaxation.c["direct"] == pytest.approx(c, abs=1e-6)


def test_the_schools_with_capped_correlations(schools):
    cap = cd.CorrelationBounds(-0.3, 0.3)
    relaxation = solve_by(cd.Problem(schools.exposure, other="direct", constraints=[cap]), "scs")
    assert_certified(relaxation)
    assert relaxation.objective == pytest.approx(9.910294, rel=1e-6)
    assert np.abs(np.triu(correlations(relaxation), 1)).max() < 0.3 + 1e-6


@pytest.mark.parametrize("solver", ["scs", "dual"])
def test_the_schools_with_balance(schools, solver):
    infection = schools.units["zone_infection_1998"]
    problem = cd.Problem(schools.exposure, other="direct", constraints=[cd.Balance(infection, 0.1)])
    relaxation = solve_by(problem, solver)
    assert_certified(relaxation)
    assert relaxation.objective == pytest.approx(11.115150, rel=1e-6)
    x = infection - infection.mean()
    assert x @ relaxation.covariance() @ x / (x @ x / 4) == pytest.approx(0.1, abs=1e-6)


def test_a_connected_network_of_thousands(data):
    edges = pd.read_csv(data / "lastfm_asia" / "edges.csv")
    exposure = cd.Exposure.from_edges(edges, undirected=True, normalize=True)
    relaxation = cd.solve(cd.Problem(exposure, intercept=False))
    assert relaxation.objective == pytest.approx(1405.114038, rel=1e-6)
    assert relaxation.certificate.gap < 1e-6
