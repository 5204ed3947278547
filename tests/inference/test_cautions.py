import re

import numpy as np
import pandas as pd
import pytest

import conicdesign as cd
from benchmarks import networks
from tests.support import demeaned, instrument_map, leave_out_network, optimal

pytestmark = pytest.mark.filterwarnings(
    "error::conicdesign.errors.ConicDesignWarning", "ignore:Draws with a zero"
)

NETWORK, HOUSEHOLDS = cd.village_network(12, friends=6)
DEGREE = (NETWORK.to_frame() > 0).sum(axis=1)
HUBS = networks.heavy_tailed(1000).exposure.matrix.sign()


def said(work, pattern):
    """The number in the one warning that matches."""
    with pytest.warns(cd.ConicDesignWarning) as caught:
        work()
    (found,) = filter(None, (re.search(pattern, str(w.message)) for w in caught))
    return float(found[1])


def test_the_bias_of_a_direct_effect_is_stated_and_either_remedy_ends_the_warning():
    problem = cd.Problem(leave_out_network([4] * 60), p=1, blocks=np.arange(240) // 4)
    design = optimal(problem)
    g = design.draw(seed=0)
    y = 2 * problem.exposure.apply(g) + g
    bias = said(lambda: cd.estimate(design, g, y), r"biased by (\S+) times that direct")
    simulated = cd.simulate(design, cd.OutcomeModel.continuous({"direct": 10}), seed=0)
    assert bias == pytest.approx(simulated.bias.item() / 10, abs=0.02)
    assert cd.estimate(design, g, y, other="direct").coef.tolist() == pytest.approx([2, 1])
    assert cd.estimate(design, g, y, other={}).notes == ()


def test_the_bias_is_its_trace_formula():
    design, W = cd.bernoulli(cd.Problem(NETWORK, p=1)), NETWORK.to_frame().to_numpy()
    B = instrument_map(design)
    bias = said(lambda: cd.evaluate(design), r"biased by (\S+) times")
    assert bias == pytest.approx(np.trace(B) / np.sum(B * demeaned(W)), rel=0.05)


@pytest.mark.parametrize(
    ("problem", "whiten"),
    [
        (cd.Problem(NETWORK, other={}), True),
        (cd.Problem(NETWORK, other="direct"), True),
        (cd.Problem(NETWORK, other={"own": "direct"}), True),
        (cd.Problem(NETWORK), False),
        (cd.Problem(np.eye(50)), True),
        (cd.Problem(networks.bipartite(200, 60).exposure), True),
    ],
)
def test_nothing_is_said_where_a_direct_effect_is_settled_or_harmless(problem, whiten):
    assert cd.evaluate(cd.bernoulli(problem), whiten=whiten).warnings == ()


def test_other_exposures_do_not_settle_the_direct_effect(tmp_path):
    far = NETWORK.to_frame().T
    with pytest.warns(cd.ConicDesignWarning, match="'direct': None"):
        cd.evaluate(cd.bernoulli(cd.Problem(NETWORK, other={"far": far})))
    problem = cd.Problem(NETWORK, other={"far": far, "direct": None}).replace(p=3)
    cd.save(cd.bernoulli(problem), tmp_path / "design.zip")
    assert cd.evaluate(cd.load(tmp_path / "design.zip")).warnings == ()


def test_a_design_that_cannot_tell_the_effects_apart_is_not_told_to():
    design = cd.cluster(cd.Problem(leave_out_network([5] * 40)), np.arange(200) // 5)
    with pytest.warns(cd.ConicDesignWarning, match=r"biased by \+1 times.*can seldom tell the two"):
        cd.evaluate(design)
    large_groups = cd.Problem(leave_out_network([30] * 10), blocks=np.arange(300) // 30)
    with pytest.warns(cd.ConicDesignWarning, match="can seldom tell the two"):
        cd.evaluate(optimal(large_groups))
    cd.evaluate(cd.cluster(design.problem.replace(target="gate"), np.arange(200) // 5))


def test_a_direct_effect_can_be_added_where_only_some_units_were_assigned():
    W = NETWORK.to_frame().iloc[:, 20:]
    design = cd.bernoulli(cd.Problem(W))
    g = design.draw(seed=0)
    y = 2 * W @ g - g.reindex(W.index, fill_value=0)
    assert cd.estimate(design, g, y, other="direct").coef.tolist() == pytest.approx([2, -1])


def test_the_cost_of_an_uncontrolled_mean_exposure_is_stated():
    design, degree = optimal(cd.Problem(HUBS, other={})), HUBS.sum(axis=1)
    factor = said(lambda: cd.evaluate(design), r"is (\S+) times as large")
    errors = [cd.ErrorModel.degree_in_mean(1, 1 / degree.mean()), cd.ErrorModel.homoskedastic()]
    sizes = [detectable(design, model) for model in errors]
    assert factor == pytest.approx(sizes[0] / sizes[1], abs=0.06)
    g = design.draw(seed=0)
    with pytest.warns(cd.ConicDesignWarning, match="would find 2..% of their plain average"):
        fit = cd.estimate(design, g, 2 * HUBS @ g + degree, expected_exposure=True)
    assert fit.coef.item() == pytest.approx(2)
    assert len(fit.notes) == 1


def detectable(design, errors):
    with pytest.warns(cd.ConicDesignWarning):
        return cd.minimum_detectable_effect(design, errors=errors, vcov="design")


@pytest.mark.parametrize("nonlinear", [False, True])
def test_the_expected_exposure_follows_the_design(nonlinear, tmp_path):
    q = 0.4 + 0.2 * (HOUSEHOLDS.x % 1)
    planned = cd.bernoulli(cd.Problem(NETWORK, other="direct", expected_exposure=True), q=q)
    plain = cd.bernoulli(planned.problem.replace(expected_exposure=False), q=q)
    assert planned.fingerprint != plain.fingerprint
    cd.save(planned, tmp_path / "design.zip")
    options, mean = {}, NETWORK.apply(q)
    if nonlinear:
        options = {"exposure": cd.AnyTreated(NETWORK, draws=40_000)}
        mean = 1 - np.exp(np.sign(NETWORK.to_frame()) @ np.log(1 - q))
    g, y = plain.draw(seed=0), HOUSEHOLDS.wealth + 5 * mean
    by_hand = cd.estimate(plain, g, y, covariates=pd.concat([mean, q], axis=1), **options)
    found = cd.estimate(cd.load(tmp_path / "design.zip"), g, y, **options)
    assert (abs(found.coef - by_hand.coef) <= (0.1 if nonlinear else 1e-6) * by_hand.se).all()


def test_the_share_of_the_global_effect_that_is_found_and_its_remedy():
    design = optimal(cd.Problem(NETWORK, other={}, target="gate", blocks=HOUSEHOLDS.village))
    share = said(lambda: cd.evaluate(design), r"would find (\d+)% of their global effect")
    growing = cd.OutcomeModel.continuous(DEGREE, cd.ErrorModel.homoskedastic(0.1))
    row = cd.simulate(design, growing, seed=0).iloc[0]
    assert row.truth == pytest.approx(DEGREE.mean())
    assert share == pytest.approx(100 * (1 + row.bias / row.truth), abs=1)

    by_degree = NETWORK.to_frame().mul(DEGREE - DEGREE.mean(), axis=0)
    g = design.draw(seed=0)
    other = {"by degree": by_degree, "direct": None}
    fit = cd.estimate(design, g, DEGREE * NETWORK.apply(g), other=other, expected_exposure=True)
    assert fit.coef["gate"] == pytest.approx(DEGREE.mean())


def test_few_treated_clusters_are_warned_of():
    problem = cd.Problem(leave_out_network([5] * 40), other={})
    design = cd.cluster(problem, np.arange(200) // 5, q=0.1, fixed_count=True)
    assert said(lambda: cd.evaluate(design), r"only (\S+) independent groups") == pytest.approx(
        4, abs=1
    )
    with pytest.warns(cd.ConicDesignWarning, match="The test may reject"):
        cd.randomization_test(design, design.draw(seed=0), np.arange(200), seed=0, draws=19)


def test_another_p_after_the_draw():
    planned = cd.bernoulli(cd.Problem(NETWORK, other="direct", p=1))
    design = cd.bernoulli(cd.Problem(NETWORK))
    g, y = design.draw(seed=0), HOUSEHOLDS.wealth
    mended = cd.estimate(design, g, y, other="direct", p=1)
    pd.testing.assert_frame_equal(mended.tidy(), cd.estimate(planned, g, y).tidy())
    with pytest.raises(cd.InputError, match="only sets how the instrument is whitened"):
        cd.estimate(design, g, y, p=1, whiten=False)


def test_an_outcome_with_few_events_is_named():
    design = cd.bernoulli(cd.Problem(NETWORK, other={}))
    outcomes = pd.DataFrame({"wealth": HOUSEHOLDS.wealth, "deaths": HOUSEHOLDS.index < 3})
    fits = cd.estimate(design, design.draw(seed=0), outcomes)
    with pytest.warns(cd.ConicDesignWarning, match="all but 3 of.*about 'deaths'"):
        fits.confint()
    assert fits["wealth"].notes == ()
