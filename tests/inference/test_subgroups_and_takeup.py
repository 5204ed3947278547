"""Effects by subgroup and of the treatment received, against plain IV and by simulation."""

import numpy as np
import pandas as pd
import pytest

import conicdesign as cd
from tests.support import optimal

NETWORK, HOMES = cd.village_network(villages=16, friends=6)
PROBLEM = cd.Problem(NETWORK, other="direct", blocks=HOMES.village)
DESIGN = optimal(PROBLEM)
rng = np.random.default_rng(0)
SEX = pd.Series(rng.choice(["f", "m"], len(HOMES)), HOMES.index)
COMPLIES = pd.Series(rng.random(len(HOMES)) < 0.7, HOMES.index)
G = DESIGN.draw(seed=1)
TOOK = G * COMPLIES
Y = (1 + (SEX == "f")) * NETWORK.apply(TOOK) + TOOK + 0.3 * HOMES.wealth


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"covariates": HOMES.x},
        {"errors": 1 + HOMES.x.abs()},
        {"takeup": TOOK},
        {"whiten": False},
    ],
    ids=lambda options: "".join(options) or "plain",
)
def test_a_subgroup_is_its_own_analysis(options):
    fit = cd.estimate(DESIGN, G, Y, by=SEX[::-1], vcov="design", **options)
    for sex in "fm":
        own = cd.estimate(DESIGN, G, Y[sex == SEX], missing="drop", vcov="design", **options)
        names = [f"spillover[{sex}]", f"direct[{sex}]"]
        np.testing.assert_allclose([fit.coef[names], fit.se[names]], [own.coef, own.se], rtol=1e-8)


def test_a_difference_allows_for_shared_shocks():
    fit = cd.estimate(DESIGN, G, Y, by=SEX, vcov="design")
    observed, y = fit._data
    basis, sigma = np.eye(len(G)), DESIGN.covariance().to_numpy()
    maps, residuals = observed.analysis.apply(basis), observed.solve(y[:, None])[1][:, 0]
    b = np.array([1, -1, 0, 0]) @ np.linalg.inv(observed.stages[0]) @ (residuals @ maps)
    differences = fit.contrasts()
    assert differences.coef.index.tolist() == [
        "spillover[m] - spillover[f]",
        "direct[m] - direct[f]",
    ]
    assert differences.se.iloc[0] == pytest.approx(np.sqrt(b @ sigma @ b))


def test_the_global_effect_is_each_subgroups_own():
    counts = cd.Exposure.from_matrix(NETWORK.to_frame().gt(0).astype(float))
    degree = counts.to_frame().sum(axis=1)
    design = cd.bernoulli(cd.Problem(counts, other="direct", target="gate"))
    g = design.draw(seed=0)
    fit = cd.estimate(design, g, 2 * counts.apply(g) + g, by=degree > 2)
    truth = 2 * degree.groupby(degree > 2).mean() + 1
    np.testing.assert_allclose(fit.coef[["gate[False]", "gate[True]"]], truth)


def test_take_up_is_plain_iv_with_its_first_stage():
    fit, z = cd.estimate(DESIGN, G, Y, takeup=TOOK), cd.instrument(DESIGN, G).to_numpy()
    received, assigned = (np.column_stack([NETWORK.apply(d), d]) for d in (TOOK, G))
    np.testing.assert_allclose(fit.coef, np.linalg.solve(z.T @ received, z.T @ Y))
    np.testing.assert_allclose(
        fit.first_stage.coef, np.linalg.solve(z.T @ assigned, z.T @ received)
    )
    assert fit.mean == pytest.approx(Y.mean())
    full = cd.estimate(DESIGN, G, Y, takeup=G)
    np.testing.assert_allclose(full.tidy(), cd.estimate(DESIGN, G, Y).tidy())


def test_intervals_cover_with_binary_outcomes_and_take_up_that_spreads():
    covered, rng = [], np.random.default_rng(1)
    for g in DESIGN.sample(150, seed=2):
        g = pd.Series(g, HOMES.index)
        took = 1 * (g * (HOMES.wealth + 2 * NETWORK.apply(g) > 0) > 0)
        y = rng.random(len(g)) < 0.1 + 0.3 * NETWORK.apply(took) + 0.2 * took
        ends = cd.estimate(DESIGN, g, y, takeup=took).confint()
        covered.append((ends.lower < [0.3, 0.2]) & (ends.upper > [0.3, 0.2]))
    assert 0.92 < np.mean(covered) < 0.995


def test_arms_take_both():
    design = cd.complete(PROBLEM.replace(arms={"c": 0.4, "a": 0.3, "b": 0.3}, other={}))
    g = design.draw(seed=0)
    took = g.where(COMPLIES, "c")
    y = NETWORK.apply(1 * (took == "a")) * (1 + (SEX == "f")) - NETWORK.apply(1 * (took == "b"))
    fit = cd.estimate(design, g, y, by=SEX, takeup=took)
    np.testing.assert_allclose(fit.coef, [2, 1, -1, -1])
    np.testing.assert_allclose(fit.contrasts().coef, [-1, -3, -2, 0], atol=1e-9)
    np.testing.assert_allclose(fit._own_stages().coef, 0.7, atol=0.25)


def test_randomisation_tests_take_both():
    options = {"by": SEX, "takeup": TOOK, "draws": 199, "seed": 0}
    truth = {"spillover[f]": 2, "spillover[m]": 1, "direct[f]": 1, "direct[m]": 1}
    assert cd.randomization_test(DESIGN, G, Y, null=truth, **options).pvalue > 0.05
    test = cd.randomization_test(DESIGN, G, Y, of="spillover[f]", **options)
    fit = cd.estimate(DESIGN, G, Y, by=SEX, takeup=TOOK)
    assert (test.pvalue, test.estimate) == (0.005, pytest.approx(fit.coef["spillover[f]"]))
    np.testing.assert_allclose(test.confint().iloc[0], fit.confint().iloc[0], atol=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": SEX[3:]}, "subgroup is missing for 0, 1, 2"),
        ({"by": HOMES.wealth}, "2 to 20 subgroups"),
        ({"by": SEX.where(SEX.index > 1, "x")}, "In subgroup 'x'"),
        ({"by": SEX, "exposure": cd.AnyTreated(NETWORK)}, "linear exposures"),
        ({"takeup": TOOK[1:]}, "take-up is missing for 1 "),
        ({"takeup": TOOK.where(TOOK.index > 0, -99)}, "take-up must be 0/1"),
        ({"takeup": 0 * TOOK}, "Check the take-up"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(cd.InputError, match=message):
        cd.estimate(DESIGN, G, Y, **options)


def test_a_rare_outcome_is_doubted_in_its_subgroup():
    fit = cd.estimate(DESIGN, G, (Y > 1) & ((SEX == "f") | (SEX.index < 6)), by=SEX)
    assert [note[:16] for note in fit.notes if "are the same" in note] == ["In subgroup 'm':"]


def test_take_up_may_be_a_share():
    half = cd.estimate(DESIGN, G, Y, takeup=G / 2)
    np.testing.assert_allclose(half.confint(), 2 * cd.estimate(DESIGN, G, Y).confint())
