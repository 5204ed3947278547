import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import conicdesign as cd
from benchmarks import size, studies
from tests.support import instrument_map, optimal, random_network

W = random_network(16, density=0.25)
ERRORS = np.random.default_rng(0).standard_t(3, size=16)


def rejections(design, outcome, null, experiments=400):
    g = design.sample(experiments, seed=9)
    tests = [
        cd.randomization_test(design, one, outcome(one), null=null, draws=99, seed=i)
        for i, one in enumerate(g)
        if one.any()
    ]
    return np.mean([test.pvalue <= 0.1 for test in tests])


def test_the_p_value_is_that_of_estimating_every_assignment():
    network = random_network(9, 8, 0.7)
    design, errors = cd.complete(cd.Problem(network), count=3), ERRORS[:9]
    everything = [np.isin(range(8), treated) for treated in itertools.combinations(range(8), 3)]
    misses = np.abs([cd.estimate(design, g, errors).coef.iloc[0] for g in everything])
    g = everything[11]
    test = cd.randomization_test(
        design, g, 1.5 * network @ g + errors, null=1.5, draws=20_000, seed=0, statistic="estimate"
    )
    assert test.pvalue == pytest.approx(np.mean(misses >= misses[11]), abs=0.012)


def test_size_with_a_joint_null_and_with_the_other_effect_estimated():
    design = cd.complete(cd.Problem(W, other="direct"))
    for null in ({"spillover": 1, "direct": -2}, 1):
        assert rejections(design, lambda g: W @ g - 2 * g + ERRORS, null) == pytest.approx(
            0.1, abs=0.045
        )


@pytest.mark.filterwarnings("ignore:The normal interval")
def test_size_where_the_normal_interval_fails():
    groups = np.repeat(range(9), [40, *[3] * 8])
    network = np.eye(9)[groups]
    design = cd.bernoulli(cd.Problem(network, p=math.inf, intercept=False))
    errors = np.random.default_rng(1).normal(size=9)[groups] + 3 * (groups == 0)
    covered = [
        abs(cd.estimate(design, g, errors, vcov="design").tidy().z.iloc[0]) < 1.645
        for g in design.sample(100, seed=0)
        if g.any()
    ]
    assert np.mean(covered) < 0.7
    assert rejections(design, lambda g: network @ g + errors, 1, 300) < 0.14


@pytest.mark.parametrize("statistic", ["studentized", "estimate"])
@given(st.integers(0, 500), st.sampled_from([0.5, 0.8, 0.95]), st.sampled_from([None, "direct"]))
def test_the_interval_holds_exactly_the_nulls_that_are_not_rejected(statistic, seed, level, other):
    design = cd.complete(cd.Problem(W, other=other))
    g, options = design.draw(seed=seed), {"draws": 199, "seed": seed, "statistic": statistic}

    def accepted(null):
        test = cd.randomization_test(design, g, W @ g + ERRORS, null=null, **options)
        return test.pvalue > 1 - level + 1e-12

    test = cd.randomization_test(design, g, W @ g + ERRORS, **options)
    for end, outward in zip(test.confint(level).iloc[0], (-1, 1), strict=True):
        if math.isinf(end):
            assert accepted(outward * 1e9)
        else:
            assert accepted(end - outward * 1e-7)
            assert not any(accepted(end + outward * step) for step in (1e-5, 0.3, 3, 1e4))


def test_too_few_assignments_give_an_unbounded_interval():
    design = cd.cluster(cd.Problem(W), np.arange(16) // 6, fixed_count=True)
    g = design.draw(seed=0)
    test = cd.randomization_test(design, g, W @ g + ERRORS, seed=0)
    assert test.confint().iloc[0].tolist() == [-math.inf, math.inf]
    assert "unbounded" in repr(test)


def test_the_null_is_stated():
    design = optimal(cd.Problem(W, other="direct"))
    g = design.draw(seed=0)
    plug_in = cd.randomization_test(design, g, ERRORS, seed=0, draws=19)
    joint = cd.randomization_test(
        design, g, ERRORS, null={"direct": 1, "spillover": 0}, seed=0, draws=19
    )
    assert "(direct)" in plug_in.hypothesis
    assert "approximate" in plug_in.hypothesis
    assert "direct effect is 1 for every unit. The test is exact" in joint.hypothesis
    with pytest.raises(cd.InputError, match="each of 'spillover', 'direct'"):
        cd.randomization_test(design, g, ERRORS, null={"spillover": 0}, seed=0)


def test_the_experiment_is_not_drawn_again_by_its_own_seed():
    design = cd.bernoulli(cd.Problem(W))
    test = cd.randomization_test(design, design.draw(seed=4), ERRORS, draws=1, seed=4)
    assert test.distribution[0] != pytest.approx(test.estimate)


@pytest.mark.parametrize("null", ["spillover", "direct", "joint"])
def test_size_for_the_average_of_a_binary_outcome(null):
    network, households = cd.village_network(12, 20)
    design = cd.bernoulli(cd.Problem(network, other="direct"), q=0.2)
    setting = studies.Setting("villages", design.problem, households.village, ())
    model = cd.OutcomeModel.binary(0.05, {"spillover": 0.3, "direct": 0.3})
    rate, warned = size.rejected(studies.Study(setting, "", 0.2, design, {}), model, null, 400)
    assert not warned
    assert 0.02 <= rate <= 0.08


def test_the_joint_test_uses_every_effect():
    network, households = cd.village_network(6)
    design = cd.bernoulli(cd.Problem(network, other="direct"))
    g = design.draw(seed=0)
    y, nothing = 10 * g + households.wealth, {"spillover": 0, "direct": 0}
    joint = cd.randomization_test(design, g, y, null=nothing, draws=199, seed=0)
    assert joint.pvalue == 1 / 200
    assert joint.confint().isna().all(axis=None)
    assert "empty" in repr(joint)
    direct = cd.randomization_test(design, g, y, of="direct", draws=199, seed=0)
    assert direct.estimate == pytest.approx(cd.estimate(design, g, y).coef["direct"])
    assert 9 < direct.confint().lower["direct"] < 10 < direct.confint().upper["direct"] < 11
    blind = cd.randomization_test(design, g, y, null=nothing, statistic="estimate", seed=0)
    assert "blind to the others" in blind.hypothesis


def test_the_studentised_p_value_is_that_of_every_assignment():
    network = random_network(12, 9, 0.5)
    design, errors = cd.bernoulli(cd.Problem(network), q=0.3), ERRORS[:12]
    everything = np.array(list(itertools.product([0, 1], repeat=9)))
    chances = np.prod(np.where(everything, 0.3, 0.7), axis=1)
    b, u = errors @ instrument_map(design), everything - 0.3
    ratios = (u @ b) ** 2 / (u**2 @ b**2)
    g = everything[77]
    test = cd.randomization_test(design, g, 2 * network @ g + errors, null=2, draws=20_000, seed=0)
    assert test.pvalue == pytest.approx(chances @ (ratios >= ratios[77]), abs=0.012)
