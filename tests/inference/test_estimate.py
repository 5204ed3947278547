from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import conicdesign as cd
from tests.support import demeaned, instrument_map, matrix_power, optimal, random_network

NETWORK, HOUSEHOLDS = cd.village_network(8)
PROBLEM = cd.Problem(NETWORK, other="direct")
DESIGN = optimal(PROBLEM)
G = DESIGN.draw(seed=1)
Y = 2 * NETWORK.apply(G) - G + HOUSEHOLDS.wealth


def test_the_standard_error_of_theorem_2():
    W = random_network(40, 30, 0.15)
    design = optimal(cd.Problem(W, p=3))
    g, y = design.draw(seed=0), np.random.default_rng(0).normal(size=40)
    W, fit = demeaned(W), cd.estimate(design, g, y, vcov="design")
    S = W @ design.covariance().to_numpy() @ W.T
    z = matrix_power(S, -1 / 4) @ W @ (g - 0.5)
    beta = z @ y / (z @ W @ g)
    residuals = y - beta * W @ g
    se = np.sqrt(residuals @ matrix_power(S, 1 / 2) @ residuals) / np.trace(matrix_power(S, 3 / 4))
    assert (fit.coef["spillover"], fit.se["spillover"]) == pytest.approx((beta, se), rel=1e-7)
    np.testing.assert_allclose(
        fit.confint(0.9).iloc[0], beta + 1.6448536269514722 * se * np.array([-1, 1])
    )


@pytest.mark.parametrize("whiten", [True, False])
def test_the_sandwich_for_several_exposures(whiten):
    design = cd.bernoulli(PROBLEM, q=0.3)
    exposures = [demeaned(NETWORK.to_frame().to_numpy()), demeaned(np.eye(len(G)))]
    maps = [instrument_map(design, whiten=whiten), exposures[1]]
    Z, X = np.array(maps) @ (G - 0.3).to_numpy(), np.array(exposures) @ G.to_numpy()
    theta = np.linalg.solve(Z @ X.T, Z @ Y)
    scores = (Y.to_numpy() - theta @ X) @ np.array(maps)
    bread = np.linalg.inv(Z @ X.T)
    fit = cd.estimate(design, G, Y, whiten=whiten, vcov="design")
    np.testing.assert_allclose(fit.coef[["spillover", "direct"]], theta)
    np.testing.assert_allclose(fit.covariance(), 0.21 * bread @ scores @ scores.T @ bread.T)


def test_the_observed_estimates(cai, schools):
    design = cd.bernoulli(cd.Problem(cai.exposure))
    fit = cd.estimate(design, cai.intervention_units.treated, cai.units.outcome, whiten=False)
    assert fit.coef["spillover"] == pytest.approx(0.14076, abs=5e-6)
    design = cd.bernoulli(cd.Problem(schools.exposure, other="direct"))
    fit = cd.estimate(design, schools.units.treated, schools.units.outcome, whiten=False)
    assert fit.coef.tolist() == pytest.approx([-0.2297, -0.2568], abs=5e-5)


def test_data_is_joined_by_id():
    shuffled = cd.estimate(DESIGN, G.sample(frac=1, random_state=0), Y[::-1].rename(index=str))
    pd.testing.assert_frame_equal(shuffled.tidy(), cd.estimate(DESIGN, G, Y).tidy())


def test_missing_outcomes_rebuild_the_instrument():
    kept = Y.index[Y.index % 7 != 3]
    with pytest.raises(cd.InputError, match=r"missing for \d+ of .* 3, 10, 17.*missing='drop'"):
        cd.estimate(DESIGN, G, Y[kept])
    fit = cd.estimate(cd.bernoulli(PROBLEM), G, Y[kept].reindex(Y.index), missing="drop")
    smaller = cd.Problem(NETWORK.to_frame().loc[kept], other="direct")
    pd.testing.assert_frame_equal(fit.tidy(), cd.estimate(cd.bernoulli(smaller), G, Y[kept]).tidy())
    assert fit.n_units == len(kept)
    assert "left out" in repr(fit)


def test_several_outcomes_each_on_their_own_units():
    outcomes = pd.DataFrame({"full": Y, "partial": Y[5:]})
    fits = cd.estimate(DESIGN, G, outcomes, missing="drop")
    for name, y in outcomes.items():
        pd.testing.assert_frame_equal(
            fits.tidy().loc[name], cd.estimate(DESIGN, G, y, missing="drop").tidy()
        )
    assert fits.coef.columns.tolist() == list(fits) == ["full", "partial"]


def test_covariates_added_at_analysis_time():
    covariates = HOUSEHOLDS[["x"]].assign(village=HOUSEHOLDS.village.astype(str))
    later = cd.estimate(cd.bernoulli(PROBLEM), G, Y, covariates=covariates)
    planned = cd.estimate(cd.bernoulli(PROBLEM.replace(covariates=covariates)), G, Y)
    pd.testing.assert_frame_equal(later.tidy(), planned.tidy())
    exact = cd.estimate(DESIGN, G, Y, covariates=HOUSEHOLDS.wealth)
    assert exact.coef.tolist() == pytest.approx([2, -1])


def test_the_global_effect():
    W = random_network(30, density=0.2)
    problem = cd.Problem(W, other="direct")
    for_spillover, for_gate = optimal(problem), optimal(problem.replace(target="gate"))
    g = for_gate.draw(seed=0)
    everybody = 2 * W.sum(axis=1).mean() - 1
    assert cd.estimate(for_gate, g, 2 * W @ g - g).coef.to_dict() == pytest.approx(
        {"gate": everybody, "direct": -1}
    )
    g = for_spillover.draw(seed=0)
    assert cd.estimate(for_spillover, g, 2 * W @ g - g, target="gate").coef[
        "gate"
    ] == pytest.approx(everybody)


@pytest.mark.parametrize(
    ("g", "y", "message"),
    [
        (G.replace(1, 2), Y, "must be 0/1, but has 2"),
        (G[1:], Y, "lacks 1 of"),
        (G.to_numpy(), Y, "never matched by position"),
        (G, Y.rename(index={4: "four"}), "unknown ids.*'four'"),
        (G, Y.rename(index={4: 5}), "duplicate ids: 5"),
        (G, Y.replace(Y[2], np.inf), "infinite values, at 2"),
        (G, Y.astype(object).replace(Y[2], "high"), "must be numbers"),
        (G * 0, Y, "first stage is zero"),
        (G * 0 + 1, Y, "first stage is zero"),
    ],
)
def test_bad_input(g, y, message):
    with pytest.raises(cd.InputError, match=message):
        cd.estimate(cd.bernoulli(PROBLEM), g, y)


def test_a_design_that_confounds_the_exposures():
    with pytest.raises(cd.InputError, match=r"first stage is zero.*'direct'"):
        cd.evaluate(cd.cluster(PROBLEM, HOUSEHOLDS.village))


def test_a_doubtful_interval_is_warned_of():
    design = cd.cluster(cd.Problem(NETWORK), HOUSEHOLDS.village)
    fit = cd.estimate(design, design.draw(seed=0), Y)
    with pytest.warns(cd.ConicDesignWarning, match="randomization_test"):
        fit.confint()


def test_fixed_effects_that_absorb_a_cluster_design():
    problem = cd.Problem(NETWORK, covariates=HOUSEHOLDS.village.astype("category"))
    assert "village (8 levels)" in repr(problem)
    with pytest.raises(cd.InputError, match="first stage is zero"):
        cd.evaluate(cd.cluster(problem, HOUSEHOLDS.village))


def test_decimals_are_numbers_and_dates_are_not(tmp_path):
    design = cd.bernoulli(PROBLEM.replace(covariates=HOUSEHOLDS.wealth.map(Decimal)))
    cd.save(design, tmp_path / "design.zip")
    assert cd.estimate(cd.load(tmp_path / "design.zip"), G, Y).coef.tolist() == pytest.approx(
        [2, -1]
    )
    with pytest.raises(cd.InputError, match="dates"):
        cd.estimate(design, G, pd.to_datetime(Y, unit="D"))


def test_an_exact_fit_has_no_standard_error():
    with pytest.raises(cd.InputError, match="3 coefficients exactly"):
        cd.estimate(DESIGN, G, Y[:3], missing="drop")
