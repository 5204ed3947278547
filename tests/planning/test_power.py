import math

import numpy as np
import pandas as pd
import pytest

import conicdesign as cd
from tests.support import instrument_map, optimal, random_network

NETWORK, HOUSEHOLDS = cd.village_network(4, 12)
SMALL = optimal(cd.Problem(NETWORK, other="direct"))
DIRECT = np.eye(40) - 1 / 40


@pytest.mark.parametrize("of", ["spillover", "direct"])
def test_a_small_study_has_the_power_that_is_stated(of):
    options = {"sigma": 2, "icc": 0.25, "clusters": HOUSEHOLDS.village, "of": of}
    effect = cd.minimum_detectable_effect(SMALL, **options)
    assert effect > cd.minimum_detectable_effect(SMALL, vcov="design", **options)
    assert cd.power(SMALL, [-effect, effect], **options).tolist() == pytest.approx([0.8] * 2, 1e-3)
    errors = cd.ErrorModel.cluster_correlated(math.sqrt(3), HOUSEHOLDS.village, cluster_sd=1)
    table = cd.simulate(SMALL, errors, draws=4000, seed=1, effect=effect)
    assert table.power.xs(of, level="exposure").item() == pytest.approx(0.8, abs=0.025)


def test_the_schools_have_the_power_that_is_stated(schools):
    design = optimal(cd.Problem(schools.exposure, other="direct"))
    worst = cd.ErrorModel.from_covariance(cd.evaluate(design).worst_case_errors())
    for errors, stated in ((cd.ErrorModel.homoskedastic(), {"icc": 0}), (worst, {})):
        effect = cd.minimum_detectable_effect(design, **stated)
        table = cd.simulate(design, errors, draws=4000, seed=1, effect=effect)
        assert table.power.iloc[0] == pytest.approx(0.8, abs=0.025)


def test_no_effect_is_detectable_by_an_interval_that_is_unbounded():
    design = cd.cluster(SMALL.problem.replace(other={}), HOUSEHOLDS.village)
    with pytest.warns(cd.ConicDesignWarning, match="normal interval"):
        assert cd.minimum_detectable_effect(design) == math.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"icc": 0.1}, "go together"),
        ({"clusters": HOUSEHOLDS.village}, "go together"),
        ({"icc": 0, "errors": cd.ErrorModel.homoskedastic()}, "not both"),
        ({"of": "own"}, "'spillover', 'direct'"),
    ],
)
def test_options_that_do_not_fit(options, message):
    with pytest.raises(cd.InputError, match=message):
        cd.power(SMALL, 1, **options)


@pytest.mark.parametrize("whiten", [True, False])
def test_every_effect_is_judged_with_the_instrument_that_will_be_used(whiten):
    W = random_network(40, density=0.1)
    design = cd.bernoulli(cd.Problem(W, other="direct"))
    maps = np.array([instrument_map(design, whiten=whiten), DIRECT])
    stage = np.array([[np.sum(B * U) / 4 for U in (W, np.eye(40))] for B in maps])
    table = cd.compare(design, [1, 2, math.inf], of=["spillover", "direct"], whiten=whiten).iloc[0]
    for name, B in zip(
        ["spillover", "direct"], np.tensordot(np.linalg.inv(stage), maps, 1), strict=True
    ):
        values = np.linalg.eigvalsh(B @ B.T / 4)
        expected = [40 * values[-1], 40**0.5 * np.linalg.norm(values), values.sum()]
        np.testing.assert_allclose(table[name], expected)
        assert cd.evaluate(design, whiten=whiten).variances[name] == pytest.approx(expected[1])


def test_the_schools_under_another_p(schools):
    design = optimal(cd.Problem(schools.exposure, other="direct"))
    found = [cd.compare(design, 1, instrument=kind).iloc[0, 0] for kind in ("own", "best")]
    assert found == pytest.approx([0.626, 0.316], abs=5e-4)
    assert cd.evaluate(design).variances.tolist() == pytest.approx([0.1971, 0.1303], abs=5e-5)


def test_a_design_that_cannot_be_evaluated_is_left_blank():
    designs = {"clusters": cd.cluster(SMALL.problem, HOUSEHOLDS.village), "optimal": SMALL}
    for work in (cd.compare, lambda d: cd.simulate(d, cd.ErrorModel.homoskedastic(), seed=0)):
        with pytest.warns(cd.ConicDesignWarning, match="'clusters' cannot be evaluated"):
            table = work(designs)
        assert table.loc["clusters"].isna().all(axis=None)
        assert table.loc["optimal"].notna().all(axis=None)


def test_the_truth_of_unequal_effects_is_their_weighted_average():
    design = cd.bernoulli(SMALL.problem.replace(other={}))
    table = cd.simulate(design, cd.OutcomeModel.continuous(HOUSEHOLDS.wealth), seed=0, draws=9)
    assert table.truth.item() == pytest.approx(
        cd.evaluate(design).effect_weights() @ HOUSEHOLDS.wealth
    )


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (cd.OutcomeModel.binary(0.9, 0.5), "probability from 0.9 to 1.4"),
        (cd.OutcomeModel.counts(0.1, -1), "mean count from -0.9"),
        (cd.OutcomeModel.continuous({"own": 1}), "effect of 'own'"),
        (cd.OutcomeModel.continuous(pd.Series({0: 1.0})), "spillover effect lacks"),
    ],
)
def test_outcome_models_that_cannot_be(model, message):
    with pytest.raises(cd.InputError, match=message):
        cd.simulate(SMALL, model, seed=0)


def test_draws_with_no_event_do_not_shrink_the_mean_length():
    row = cd.simulate(SMALL, cd.OutcomeModel.binary(0.03, 0), seed=0, draws=300).iloc[0]
    assert 2 < row.length / row.rmse < 6
