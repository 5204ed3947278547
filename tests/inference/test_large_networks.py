"""The routes for large connected networks, forced onto one that can also be done exactly."""

import numpy as np
import pandas as pd
import pytest

import conicdesign as cd
from conicdesign.designs.gaussian import SparseGaussian
from conicdesign.designs.stream import Stream
from conicdesign.inference import analysis, polynomial
from conicdesign.problem import split
from tests.support import assert_draws_match_moments, optimal

NETWORK, HOUSEHOLDS = cd.village_network(1, 300, friends=6)


@pytest.fixture(autouse=True)
def _everything_is_large(monkeypatch):
    monkeypatch.setattr(split, "DENSE_ORDER", 50)
    monkeypatch.setattr(analysis, "DENSE_ORDER", 50)


@pytest.mark.parametrize(("p", "q"), [(1, 0.5), (2, 0.2)])
def test_the_sparse_design_has_its_stated_covariance(p, q):
    problem = cd.Problem(NETWORK, p=p, covariates=HOUSEHOLDS.wealth, constraints=[cd.Budget(q)])
    design = optimal(problem)
    (part,) = design._parts
    assert isinstance(part, SparseGaussian)
    sample = assert_draws_match_moments(design, 4000)
    assert part.possible(sample[0] == 1)
    np.testing.assert_allclose(
        part.multiply(np.eye(len(HOUSEHOLDS))), design.covariance(), atol=1e-6
    )


@pytest.mark.parametrize(
    ("p", "other", "whiten"),
    [(1, None, True), (2, None, True), (1, "direct", True), (2, "direct", False)],
)
def test_the_polynomial_is_valid_and_loses_under_one_percent(monkeypatch, p, other, whiten):
    design = optimal(cd.Problem(NETWORK, p=p, other=other))
    rough = cd.evaluate(design, whiten=whiten)
    instruments, size = rough._analysis.instruments, len(HOUSEHOLDS)
    maps, sigma = instruments.apply(np.eye(size)), design.covariance().to_numpy()

    errors = rough._analysis.residualize(HOUSEHOLDS[["wealth"]].to_numpy())
    scores = errors[:, 0] @ maps
    np.testing.assert_allclose(
        instruments.scores(errors).covariance()[0], scores @ sigma @ scores.T, rtol=1e-5
    )

    exposures = [NETWORK.to_frame().to_numpy(), np.eye(size)][: len(maps)]
    stage = np.array([[np.sum(B @ sigma * W) for W in exposures] for B in maps])
    B = np.tensordot(np.linalg.inv(stage)[0], maps, 1)
    variances = np.abs(np.linalg.eigvalsh(B @ sigma @ B.T))
    achieved = size ** (1 / p) * np.linalg.norm(variances, np.inf if p == 1 else 2)
    assert rough.estimated
    assert "an estimate" in repr(rough)
    assert rough.worst_case_variance == pytest.approx(achieved, rel=0.02)

    monkeypatch.undo()
    design._analyses.clear()
    exact = cd.evaluate(design, whiten=whiten)
    assert not exact.estimated
    assert 1 - 1e-6 < achieved / exact.worst_case_variance < 1.01


def test_intervals_cover_and_power_is_predicted():
    design, errors = cd.complete(cd.Problem(NETWORK)), cd.ErrorModel.homoskedastic()
    row = cd.simulate(design, errors, draws=400, seed=0, effect=0.4).iloc[0]
    assert 0.92 < row.coverage < 0.98
    assert cd.power(design, 0.4, errors=errors) == pytest.approx(row.power, abs=4 * row.power_se)


@pytest.mark.parametrize("null", [0.7, {"spillover": 0.7, "direct": -1}])
def test_the_randomisation_test_ranks_the_numerator(monkeypatch, null):
    monkeypatch.setattr(polynomial, "_DEGREE", 20)
    design = cd.complete(cd.Problem(NETWORK, other="direct"))
    g = design.draw(seed=0)
    y, x, z = NETWORK.apply(g) - g + HOUSEHOLDS.wealth, NETWORK.apply(g), cd.instrument(design, g)
    direct = -1 if isinstance(null, dict) else z.direct @ (y - 0.7 * x) / (z.direct @ g)
    errors = y - 0.7 * x - direct * g
    draws = map(pd.Series, design._draws(1, slice(0, 99), Stream.TEST))
    scores = np.abs([cd.instrument(design, one).spillover @ errors for one in draws])
    test = cd.randomization_test(design, g, y, null=null, draws=99, seed=1, statistic="estimate")
    assert test.pvalue == (1 + np.sum(scores >= abs(z.spillover @ errors))) / 100
