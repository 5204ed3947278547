"""The routes for large connected networks, forced onto one that can also be done exactly."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import conicdesign as cd
from conicdesign import operators
from conicdesign.designs.field import Field
from conicdesign.designs.stream import Stream
from conicdesign.inference import analysis, whitener
from conicdesign.problem import split
from tests.support import optimal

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
    assert isinstance(part, Field)
    sample, sigma = design.sample(4000, seed=5), design.covariance().to_numpy()
    assert np.abs(np.cov(sample.T) - sigma).max() < 6 * q * (1 - q) * (1 / q / 4000) ** 0.5
    assert part.possible(sample[0] == 1)
    strong = np.abs(sigma) > 0.06 * q * (1 - q)
    np.testing.assert_allclose(design._moments.related.toarray()[strong], sigma[strong], rtol=0.02)
    b = np.column_stack([HOUSEHOLDS.wealth, NETWORK.matrix.sum(axis=0), np.ones(len(sigma))])
    np.testing.assert_allclose(np.diag(b.T @ part.multiply(b)), np.diag(b.T @ sigma @ b), rtol=0.02)


@pytest.mark.parametrize(
    ("p", "other", "whiten"),
    [(1, None, True), (2, None, True), (1, "direct", True), (2, "direct", False)],
)
def test_the_polynomial_is_valid_and_loses_under_two_percent(monkeypatch, p, other, whiten):
    design = optimal(cd.Problem(NETWORK, p=p, other=other))
    rough = cd.evaluate(design, whiten=whiten)
    instruments, size = rough._analysis.instruments, len(HOUSEHOLDS)
    maps, sigma = instruments.apply(np.eye(size)), design.covariance().to_numpy()

    errors = rough._analysis.residualize(HOUSEHOLDS[["wealth"]].to_numpy())
    scores = errors[:, 0] @ maps
    np.testing.assert_allclose(
        instruments.scores(errors).covariance()[0], scores @ sigma @ scores.T, rtol=2e-3
    )

    exposures = [NETWORK.to_frame().to_numpy(), np.eye(size)][: len(maps)]
    stage = np.array([[np.sum(B @ sigma * W) for W in exposures] for B in maps])
    B = np.tensordot(np.linalg.inv(stage)[0], maps, 1)
    variances = np.abs(np.linalg.eigvalsh(B @ sigma @ B.T))
    achieved = size ** (1 / p) * np.linalg.norm(variances, np.inf if p == 1 else 2)
    assert rough.estimated
    assert "an estimate" in repr(rough)
    assert rough.worst_case_variance == pytest.approx(achieved, rel=0.02)

    roughly = rough.gain
    monkeypatch.undo()
    design._analyses.clear()
    exact = cd.evaluate(design, whiten=whiten)
    assert not exact.estimated
    assert roughly == pytest.approx(exact.gain, abs=0.04)
    assert 1 - 1e-6 < achieved / exact.worst_case_variance < 1.02


def test_intervals_cover_and_power_is_predicted(monkeypatch):
    monkeypatch.setattr(whitener, "_DEGREE", 60)
    design, errors = cd.complete(cd.Problem(NETWORK)), cd.ErrorModel.homoskedastic()
    row = cd.simulate(design, errors, draws=400, seed=0, effect=0.4).iloc[0]
    assert 0.92 < row.coverage < 0.98
    assert cd.power(design, 0.4, errors=errors) == pytest.approx(row.power, abs=4 * row.power_se)


@pytest.mark.parametrize("null", [0.7, {"spillover": 0.7, "direct": -1}])
def test_the_randomisation_test_ranks_the_numerator(monkeypatch, null):
    monkeypatch.setattr(whitener, "_DEGREE", 20)
    design = cd.complete(cd.Problem(NETWORK, other="direct"))
    g = design.draw(seed=0)
    y, x, z = NETWORK.apply(g) - g + HOUSEHOLDS.wealth, NETWORK.apply(g), cd.instrument(design, g)
    direct = -1 if isinstance(null, dict) else z.direct @ (y - 0.7 * x) / (z.direct @ g)
    errors = y - 0.7 * x - direct * g
    draws = map(pd.Series, design._draws(1, slice(0, 99), Stream.TEST))
    scores = np.abs([cd.instrument(design, one).spillover @ errors for one in draws])
    test = cd.randomization_test(design, g, y, null=null, draws=99, seed=1, statistic="estimate")
    assert test.pvalue == (1 + np.sum(scores >= abs(z.spillover @ errors))) / 100


@pytest.mark.parametrize(
    ("name", "fingerprint", "places", "coef"),
    [
        ("v1_rounded", "124ebafa4aef", 33689, 0.012805176071284835),
        ("v1_complete", "4b9e3eb21ae1", 33994, 0.16581685187785844),
        ("v2_field", "4c3f955433d5", 32161, -0.030065019291990253),
        ("v2_ranked", "7a35d23ac6f7", 31492, 0.014426812232237973),
    ],
)
def test_saved_designs_keep_their_estimates(name, fingerprint, places, coef):
    """Each figure is from the release that wrote the archive, with the same lowered limit."""
    design = cd.load(Path(__file__).parent / "archives" / f"{name}.zip")
    g = design.draw(seed=1)
    fit = cd.estimate(design, g, pd.Series(np.sin(np.arange(len(g))), g.index))
    assert (design.fingerprint[:12], g @ np.arange(len(g))) == (fingerprint, places)
    assert fit.coef.iloc[0] == pytest.approx(coef, abs=1e-7)
    assert cd.verify(design)


def test_threads_change_no_product(monkeypatch):
    monkeypatch.setattr(operators, "_LONG", 0)
    matrix, vector = operators.Matrix(NETWORK.matrix), HOUSEHOLDS[["wealth"]].to_numpy()
    np.testing.assert_allclose(
        matrix.T @ (matrix @ vector), NETWORK.matrix.T @ (NETWORK.matrix @ vector)
    )
