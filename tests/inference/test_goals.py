"""Estimates with equal weights and with known errors."""

import numpy as np
import pandas as pd
import pytest

import conicdesign as cd
from benchmarks.networks import heavy_tailed
from tests.support import instrument_map, optimal

NETWORK, HOMES = cd.village_network(16, 15, friends=6)
PROBLEM = cd.Problem(NETWORK, other="direct", blocks=HOMES.village)


@pytest.mark.parametrize("whiten", [True, False])
@pytest.mark.parametrize("villages", [3, 30])
def test_each_unit_has_the_same_weight_and_nothing_leaks(villages, whiten):
    network, homes = cd.village_network(villages, 15, friends=6)
    problem = cd.Problem(network, other="direct", equal_weights=True, errors=1 + homes.x % 1)
    design = cd.bernoulli(problem, q=0.3)
    moved = instrument_map(design, whiten=whiten) @ design.covariance().to_numpy()
    exposed = network.matrix.sum(axis=1) > 0
    weights = np.sum(moved * network.matrix.toarray(), axis=1)
    np.testing.assert_allclose(weights, exposed / exposed.sum(), atol=1e-9)
    np.testing.assert_allclose(np.diag(moved), 0, atol=1e-9)


def test_no_bias_where_effects_grow_with_degree():
    exposure = heavy_tailed(250).exposure
    degree = pd.Series(np.diff(exposure.matrix.indptr), exposure.outcome_units)
    effects = dict.fromkeys(["spillover", "direct"], degree / degree.mean())
    world = cd.OutcomeModel.continuous(effects, cd.ErrorModel.degree_in_mean(0.3, 0.2))
    problem = cd.Problem(exposure, other="direct", target="gate", control_degree=True)
    designs = {"uneven": optimal(problem), "equal": optimal(problem.replace(equal_weights=True))}
    table = cd.simulate(designs, world, seed=0).xs("gate", level="exposure").droplevel("errors")
    assert table.truth.tolist() == pytest.approx([2, 2])
    assert table.bias["uneven"] < -0.3
    assert abs(table.bias["equal"]) < 3 * table.bias_se["equal"]
    assert table.coverage["equal"] > 0.93


def test_known_errors_gain_where_right_and_cover_where_wrong():
    sd = pd.Series(1.0 + np.arange(len(HOMES)) % 4, HOMES.index)
    designs = {"plain": optimal(PROBLEM), "known": optimal(PROBLEM.replace(errors=sd))}
    worlds = {
        "right": cd.ErrorModel.from_covariance(pd.DataFrame(np.diag(sd**2), sd.index, sd.index)),
        "reversed": cd.ErrorModel.from_function(lambda rng: (5 - sd) * rng.normal(size=len(sd))),
        "binary": cd.OutcomeModel.binary(0.1, {"spillover": 0.2, "direct": 0.2}),
    }
    table = cd.simulate(designs, worlds, seed=0).loc["known"]
    assert table.gain["right", "spillover"] > 0.7
    assert table.coverage.min() > 0.93
    with pytest.raises(cd.InputError, match="different errors"):
        cd.compare(designs)


@pytest.mark.parametrize(
    "goal", [{"errors": 1 + HOMES.x % 1}, {"equal_weights": True}, {"p": (1, 2)}]
)
def test_a_goal_can_be_taken_up_after_the_draw(goal):
    g, y = cd.bernoulli(PROBLEM).draw(0), HOMES.wealth[5:]
    before = cd.estimate(cd.bernoulli(PROBLEM.replace(**goal)), g, y, missing="drop")
    after = cd.estimate(cd.bernoulli(PROBLEM), g, y, missing="drop", **goal)
    pd.testing.assert_frame_equal(before.tidy(), after.tidy())
    test = cd.randomization_test(
        cd.bernoulli(PROBLEM), g, y, missing="drop", seed=0, draws=19, **goal
    )
    assert test.estimate == pytest.approx(after.coef["spillover"])
    assert test.estimate != pytest.approx(
        cd.estimate(cd.bernoulli(PROBLEM), g, y, missing="drop").coef.iloc[0]
    )


@pytest.mark.parametrize("rounds", [1, 3, 30])
def test_a_baseline_is_shrunk_as_far_as_it_is_noise(rounds):
    rng, problem = np.random.default_rng(0), cd.Problem(np.eye(2000, k=1))
    size = rng.integers(1, 17, 2000)
    truth = np.exp(0.25 * rng.normal(size=2000)) / np.sqrt(size)
    baseline = truth[:, None] * rng.normal(size=(2000, rounds))
    found = problem.replace(errors=cd.ErrorModel.from_baseline(baseline, np.log(size))).errors

    def variance(sd):
        """That of the mean which is weighted as if these were right."""
        return np.sum(truth**2 / sd**4) / np.sum(sd**-2.0) ** 2

    raw = np.sqrt(np.mean(baseline**2, axis=1))
    assert variance(found) < min(variance(raw), variance(size**-0.5))


@pytest.mark.filterwarnings("ignore:The normal interval may cover")
def test_exposures_that_do_not_vary_or_hardly():
    weights = NETWORK.to_frame()
    weights.iloc[7] *= 0.01
    with pytest.warns(cd.ConicDesignWarning, match="exposure of 7 hardly varies"):
        cd.evaluate(cd.bernoulli(cd.Problem(weights, other={}, equal_weights=True)))
    circle = pd.Series(HOMES.index + 1, HOMES.index).mask(
        (weights.iloc[0] > 0) | (HOMES.index == 0), 0
    )
    with pytest.raises(cd.InputError, match="each unit's own spillover effect"):
        cd.evaluate(cd.cluster(PROBLEM.replace(equal_weights=True), circle))
    never = cd.Budget(pd.Series(0.5, HOMES.index).mask(HOMES.index == 3, 0))
    with pytest.raises(cd.InputError, match="direct exposure of 3 cannot vary"):
        PROBLEM.replace(target="gate", equal_weights=True, constraints=[never])
