"""Fixed counts by ranking, on a network that is made to count as large."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import conicdesign as cd
from conicdesign.designs.ranked import Ranked
from conicdesign.inference import analysis
from conicdesign.problem import split
from tests.support import optimal

NETWORK, HOUSEHOLDS = cd.village_network(1, 200, friends=4)
SIZE = len(HOUSEHOLDS)
PLACE = pd.Series(range(SIZE), HOUSEHOLDS.index)
pytestmark = pytest.mark.filterwarnings("ignore::conicdesign.ConicDesignWarning")


@pytest.fixture(autouse=True)
def _everything_is_large(monkeypatch):
    monkeypatch.setattr(split, "LISTED_SIZE", 50)
    monkeypatch.setattr(analysis, "DENSE_ORDER", 50)


def ranked(*constraints, **arguments):
    design = optimal(cd.Problem(NETWORK, constraints=constraints, other={}, **arguments))
    assert isinstance(design._parts[0], Ranked)
    return design


@settings(max_examples=5, suppress_health_check=list(HealthCheck))
@given(st.integers(0, 1000), st.integers(1, 60), st.booleans())
def test_every_draw_has_its_counts(seed, strata, by_unit):
    rng = np.random.default_rng(seed)
    labels = pd.Series(rng.integers(strata, size=SIZE), HOUSEHOLDS.index)
    q = pd.Series(rng.choice([0, 0.2, 0.6, 1] if by_unit else [0.3], SIZE), HOUSEHOLDS.index)
    design = ranked(cd.Budget(q), cd.FixedCount(labels), cd.FixedCount())
    sample = pd.DataFrame(design.sample(400, seed).T, HOUSEHOLDS.index)
    misses = sample.groupby(labels).sum().sub(q.groupby(labels).sum(), axis=0)
    assert np.abs(misses.to_numpy()).max() < 1 - 1e-9
    assert np.abs(misses.mean(axis=1)).max() < 5 * 0.5 / 400**0.5
    assert np.abs(sample.sum() - q.sum()).max() < 1 - 1e-9
    assert (sample[q % 1 == 0].sub(q[q % 1 == 0], axis=0) == 0).all(axis=None)
    assert not design._broken


@pytest.mark.parametrize(("q", "stratum"), [(0.1, SIZE), (0.3, 8), (0.5, 2)])
def test_scores_have_no_bias_and_their_stated_variance(q, stratum):
    design = ranked(cd.Budget(q), cd.FixedCount(PLACE // stratum))
    moments, sample = design._moments, design.sample(60_000, seed=1).astype(np.float32)
    worst = sample.mean(axis=0) - q  # What would be most biased without recentring.
    b = np.column_stack([HOUSEHOLDS.wealth, NETWORK.matrix.sum(axis=0), worst])
    scores = (fresh := design.sample(60_000, seed=2)) @ b - moments.centres @ b
    assert np.abs(scores.mean(axis=0) / scores.std(axis=0)).max() < 0.05
    stated = np.sqrt(np.diag(b.T @ moments.multiply(b)))
    np.testing.assert_allclose(stated, scores.std(axis=0), rtol=0.02)
    np.testing.assert_allclose(design.probabilities, fresh.mean(axis=0), atol=0.015)


def test_intervals_cover_and_the_design_is_audited(tmp_path):
    design = ranked(cd.FixedCount(count=70))
    outcomes = cd.OutcomeModel.binary(0.2, {"spillover": 0.3})
    assert 0.93 < cd.simulate(design, outcomes, draws=600, seed=0).coverage.item() < 0.985
    evaluation = cd.evaluate(design)
    assert (evaluation.treated_sd, evaluation.constraints.satisfied.all()) == (0, True)
    assert "by ranking" in repr(design.certificate)

    cd.save(design, tmp_path / "design.zip")
    again, g = cd.load(tmp_path / "design.zip"), design.draw(seed=3)
    assert cd.verify(again, g=g, seed=3, fingerprint=design.fingerprint)
    forged = replace(design._parts[0], strata=np.arange(SIZE) % 2)
    assert not cd.verify(replace(design, _moments=replace(design._moments, blocks=[forged])))
    with pytest.warns(cd.ConicDesignWarning, match="could not have drawn"):
        cd.instrument(design, g.where(g.index != g.idxmin(), 1))


def test_small_strata_say_what_they_cost():
    with pytest.warns(cd.ConicDesignWarning, match="moves probabilities"):
        ranked(cd.Budget(0.25), cd.FixedCount(PLACE // 4))


@pytest.mark.parametrize(
    "constraints",
    [
        [cd.FixedCount(PLACE % 2), cd.FixedCount(PLACE % 3)],
        [cd.FixedCount(), cd.Together([HOUSEHOLDS.index[:2]])],
        [cd.FixedCount(), cd.Balance(HOUSEHOLDS.wealth, 0.5)],
    ],
    ids=["crossing", "merged", "balance"],
)
def test_what_ranking_cannot_keep_is_left_to_lists(constraints):
    problem = cd.Problem(NETWORK, constraints=constraints)
    assert not problem._program(0.5).sparse


@pytest.mark.parametrize("stratum", [2, 10])
def test_the_variance_is_right_where_a_stratum_would_move_together(stratum):
    ring = sum(np.roll(np.eye(400), k, axis=1) for k in (-2, -1, 1, 2)) / 4
    problem = cd.Problem(ring, other={}, constraints=[cd.FixedCount(np.arange(400) // stratum)])
    design = optimal(problem)
    evaluation = cd.evaluate(design)
    B = evaluation._analysis.instruments.apply(np.eye(400))[0]
    first, second = (np.cov(design.sample(20_000, seed).T) for seed in (0, 1))
    squares = np.vdot(B @ first @ B.T, B @ second @ B.T)
    true = (400 * squares) ** 0.5 / np.vdot(B @ first, ring) ** 2
    assert evaluation.worst_case_variance == pytest.approx(true, rel=0.04)
