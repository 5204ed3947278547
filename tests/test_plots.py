import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import conicdesign as cd
from tests.support import optimal

NETWORK, HOUSEHOLDS = cd.village_network(4)
PROBLEM = cd.Problem(NETWORK, blocks=HOUSEHOLDS.village)
DESIGN = optimal(PROBLEM)
G = DESIGN.draw(seed=0)


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.savefig(io.BytesIO())


def test_the_correlation_heatmap_is_ordered_by_block(ax):
    assert cd.plots.correlation(DESIGN, ax) is ax
    shown = ax.images[0].get_array()
    blocks = np.repeat(range(4), HOUSEHOLDS.village.value_counts())
    assert not shown[np.not_equal.outer(blocks, blocks)].any()
    assert shown.sum() == pytest.approx(4 * DESIGN.covariance().sum().sum())


def test_the_exposure_heatmap_says_when_it_shows_a_part(ax):
    assert cd.plots.exposure(NETWORK, ax).images[0].get_array().sum() == pytest.approx(len(G))
    assert f"10 of {len(G)}" in cd.plots.exposure(NETWORK, ax, max_units=10).get_xlabel()


def test_the_network_is_coloured_by_assignment(ax):
    cd.plots.network(NETWORK, G, ax, positions=HOUSEHOLDS[["x", "y"]][::-1])
    np.testing.assert_allclose(ax.collections[1].get_offsets(), HOUSEHOLDS[["x", "y"]][G == 1])


def test_a_bipartite_network_is_laid_out(ax):
    network = cd.Exposure.from_edges([("a", 1), ("b", 1), ("b", 2)])
    cd.plots.network(network, pd.Series({1: 1, 2: 0}), ax)
    assert [len(points.get_offsets()) for points in ax.collections[1:]] == [1, 1, 2]


def test_a_map_has_longitude_across_and_arms_have_their_names(ax):
    places = pd.DataFrame({"Lat": 60 + HOUSEHOLDS.y / 100, "Lon": HOUSEHOLDS.x / 100})
    cd.plots.network(NETWORK, G.map({0: "cash", 1: "loan"}), ax, positions=places)
    np.testing.assert_allclose(ax.collections[1].get_offsets(), places[["Lon", "Lat"]][G == 0])
    assert ax.get_aspect() == pytest.approx(2, rel=0.01)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["cash", "loan"]


def test_a_part_of_a_network_is_said_to_be_one(ax):
    assert f"on 10 of {len(G)} units" in cd.plots.network(NETWORK, G, ax, max_units=10).get_title()


def test_exposure_varies_as_the_binomial_under_coin_flips(ax):
    groups = cd.Exposure.from_groups(np.arange(100) // 5, leave_out=True)
    bars = cd.plots.variation(cd.bernoulli(cd.Problem(groups)), ax).patches
    np.testing.assert_allclose([16 * bar.get_height() for bar in bars], [1, 4, 6, 4, 1], atol=0.2)


def test_a_small_cost_looks_small(ax):
    cd.plots.curve(pd.Series([1.02, 1.0], [0.1, 0.2]), ax)
    assert (ax.get_ylim()[0], ax.texts[0].get_text()) == (0, "+2.0%")


def test_curves_show_their_tables(ax):
    table = cd.frontier(PROBLEM, [1, 2])
    np.testing.assert_allclose(cd.plots.frontier(table, ax).lines[0].get_xydata(), table[:2])
    ax.clear()
    feasible, infeasible = cd.plots.curve(pd.Series([np.inf, 3, 2], [0.1, 0.2, 0.3]), ax).lines
    assert (list(feasible.get_ydata()), list(infeasible.get_xdata())) == ([3, 2], [0.1])


def test_the_frontier_between_effects_names_them(ax):
    table = cd.frontier(PROBLEM.replace(other="direct"), effects=["direct", "spillover"])
    cd.plots.frontier(table, ax)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), table[:-1])
    assert "direct" in ax.get_xlabel()
    assert "spillover" in ax.get_ylabel()


def test_comparison_and_power_keep_labels_as_text(ax):
    designs = {"$_$": cd.bernoulli(PROBLEM), "best": DESIGN}
    table = cd.compare(designs, 2)
    heights = [bar.get_height() for bar in cd.plots.comparison(table, ax).patches]
    assert heights == pytest.approx([1, 1 / (1 + cd.evaluate(DESIGN).gain)])
    effect, chance = cd.plots.power(designs, ax, sigma=2).lines[1].get_xydata()[40]
    assert chance == pytest.approx(cd.power(DESIGN, effect, sigma=2))


def test_the_randomisation_distribution(ax):
    test = cd.randomization_test(
        DESIGN, G, HOUSEHOLDS.wealth, draws=500, seed=0, statistic="estimate"
    )
    cd.plots.randomization(test, ax)
    assert ax.lines[0].get_xdata()[0] == test.estimate
    assert sum(bar.get_height() for bar in ax.patches) >= 495


def test_the_studentised_distribution_shows_the_p_value(ax):
    test = cd.randomization_test(DESIGN, G, HOUSEHOLDS.wealth, draws=500, seed=0)
    observed = cd.plots.randomization(test, ax).lines[0].get_xdata()[0]
    beyond = sum(bar.get_height() for bar in ax.patches if bar.get_center()[0] > observed)
    assert beyond / 500 == pytest.approx(test.pvalue, abs=0.02)


def test_labels_are_shown_as_they_are(ax):
    table = cd.compare({"_draft": DESIGN, "arm=info": DESIGN, "p=inf": DESIGN}, 2)
    texts = cd.plots.comparison(table, ax).get_legend().get_texts()
    assert [text.get_text().strip("\u200b") for text in texts] == ["_draft", "arm=info", "p=∞"]
