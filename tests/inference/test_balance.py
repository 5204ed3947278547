"""Balance, attrition and adjusted p-values, against the same draws worked through by hand."""

import numpy as np
import pandas as pd
import pytest

import conicdesign as cd
from conicdesign.designs.stream import Stream
from tests.support import optimal

NETWORK, HOMES = cd.village_network(villages=8, friends=6)
PROBLEM = cd.Problem(NETWORK, other="direct", blocks=HOMES.village)
DESIGN = optimal(PROBLEM)
G = DESIGN.draw(seed=1)


def test_the_table_is_the_share_of_draws_that_are_as_lopsided():
    wealth = HOMES.wealth.where(HOMES.index > 4)
    row = cd.balance_test(DESIGN, G, wealth[::-1], draws=299, seed=3).loc["wealth"]
    draws = np.vstack([G, DESIGN._draws(3, slice(0, 299), Stream.TEST)]) - 0.5
    x = (wealth - wealth.mean()).fillna(0).to_numpy()
    sizes = np.abs(draws @ np.column_stack([x, NETWORK.matrix.T @ x]))
    assert [row.p_own, row.p_spillover] == pytest.approx(np.mean(sizes >= sizes[0], axis=0))
    assert [row.mean_control, row.mean_treated] == pytest.approx(wealth.groupby(G).mean().tolist())
    assert row.units == len(G) - 5


def test_it_has_its_size_where_a_t_test_does_not():
    design, table = cd.cluster(PROBLEM, HOMES.index.to_series() // 5), HOMES[["wealth", "x"]]
    pvalues = [
        cd.balance_test(design, design.draw(seed=s), table, draws=39, seed=s).pvalue.iloc[-1]
        for s in range(150)
    ]
    assert np.mean(np.array(pvalues) <= 0.2) == pytest.approx(0.2, abs=0.08)


def test_strata_are_balanced_and_certain_units_are_left_out():
    groups = pd.Series(np.arange(40) // 10)
    q = pd.Series(np.tile([0, 1, *[0.5] * 8], 4))
    problem = cd.Problem(cd.Exposure.from_groups(groups, leave_out=True), other={})
    design = optimal(problem.replace(constraints=[cd.Budget(q), cd.FixedCount(groups)]))
    table = pd.DataFrame({"group": groups.astype("category"), "promised": 1.0 * (q == 1)})
    found = cd.balance_test(design, design.draw(seed=0), table, seed=0)
    assert (found.p_own == 1).all()
    np.testing.assert_allclose(found.mean_treated[:-1], [0.25] * 4 + [0])


def test_either_side_of_a_bipartite_study_with_arms():
    villages = HOMES.village.map("v{}".format)
    arms = {"none": 0.5, "cash": 0.25, "loan": 0.25}
    design = cd.complete(cd.Problem(cd.Exposure.from_membership(villages), arms=arms))
    g, sizes = design.draw(seed=0), villages.value_counts()
    row = cd.balance_test(design, g, sizes, seed=0).iloc[0]
    assert row[[f"mean_{arm}" for arm in arms]].tolist() == pytest.approx(
        sizes.groupby(g).mean()[[*arms]].tolist()
    )
    row = cd.balance_test(design, g, HOMES.wealth, seed=0).iloc[0]
    assert row.mean_cash == pytest.approx(HOMES.wealth[villages.map(g) == "cash"].mean())


def test_households_and_villages_that_share_numbers_are_told_apart():
    design = cd.complete(cd.Problem(cd.Exposure.from_membership(HOMES.village)))
    g = design.draw(seed=0)
    y = HOMES.wealth[HOMES.village.map(g) == 0]
    lost = cd.attrition_test(design, g, y, draws=99, seed=0).iloc[0]
    assert (lost.mean_control, lost.mean_treated) == (0, 1)
    with pytest.raises(cd.InputError, match="from_membership"):
        cd.estimate(design, g, HOMES.wealth, other="direct")


def test_a_code_for_no_answer_does_not_pass_as_observed():
    with pytest.warns(cd.ConicDesignWarning, match="-99"):
        cd.attrition_test(DESIGN, G, HOMES.wealth.mask(G == 1, -99), draws=9, seed=0)


def test_attrition_that_follows_exposure_is_found():
    y = pd.DataFrame({"all": HOMES.wealth, "some": HOMES.wealth[NETWORK.apply(G) < 0.8]})
    table = cd.attrition_test(DESIGN, G, y, draws=199, seed=0)
    assert table.pvalue.tolist() == [1, 0.005, 0.005]
    assert table.mean_treated["some"] == pytest.approx(y.some[G == 1].isna().mean())


def test_adjusted_p_values_step_down():
    noise = np.random.default_rng(0).normal(size=(len(G), 3))
    y = pd.DataFrame(noise + np.outer(NETWORK.apply(G), [0.7, 0, 0.5]), G.index, [*"abc"])
    tests = cd.randomization_test(DESIGN, G, y, draws=199, seed=0, statistic="estimate")
    sizes = pd.DataFrame({k: np.abs([t.estimate, *t.distribution]) for k, t in tests.items()})
    pvalues, so_far = sizes.rank(ascending=False, method="max") / 200, 0
    for name in pvalues.iloc[0].sort_values().index:
        assert tests[name].pvalue == pytest.approx(pvalues[name][0])
        so_far = max(so_far, np.mean(pvalues.min(axis=1) <= pvalues.pop(name)[0]))
        assert tests.adjusted[name] == pytest.approx(so_far)


def test_copies_of_an_outcome_cost_nothing():
    y = pd.DataFrame({"a": HOMES.wealth, "b": 3 * HOMES.wealth})
    table = cd.randomization_test(DESIGN, G, y, draws=199, seed=0).tidy()
    np.testing.assert_allclose(table.adjusted, table.pvalue)
