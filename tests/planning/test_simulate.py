import tracemalloc

import numpy as np
import pandas as pd
import pytest

import conicdesign as cd
from conicdesign.designs.stream import Stream
from conicdesign.problem.error_models import errors_for
from tests.support import optimal

NETWORK, HOUSEHOLDS = cd.village_network(40, 12)
PROBLEM = cd.Problem(NETWORK)
LINKS = (NETWORK.to_frame() > 0).to_numpy(float)
DEGREE, IDENTITY = LINKS.sum(axis=1), np.eye(len(LINKS))
SAME_VILLAGE = np.equal.outer(*2 * [HOUSEHOLDS.village.to_numpy()])
E = cd.ErrorModel
SECOND_MOMENTS = [
    (E.homoskedastic(2), 4 * IDENTITY),
    (E.heteroskedastic(2, 0.5), np.diag(4 + 2 * DEGREE)),
    (E.degree_in_mean(1, 2), IDENTITY + 4 * np.outer(DEGREE, DEGREE)),
    (E.cluster_correlated(2, HOUSEHOLDS.village), 4 * (IDENTITY + SAME_VILLAGE)),
    (E.network_correlated(1, 2), IDENTITY + 4 * LINKS @ LINKS.T),
    (E.from_residuals(HOUSEHOLDS.wealth), np.outer(HOUSEHOLDS.wealth, HOUSEHOLDS.wealth)),
    (E.from_covariance(pd.DataFrame(IDENTITY + SAME_VILLAGE)), IDENTITY + SAME_VILLAGE),
]
MODELS = [model for model, _ in SECOND_MOMENTS]


@pytest.mark.parametrize(("model", "expected"), SECOND_MOMENTS)
def test_error_models_have_the_papers_second_moments(model, expected):
    roots = errors_for(PROBLEM, model).roots()
    np.testing.assert_allclose(sum(root @ root.T for root in roots), expected, atol=1e-10)


def test_it_agrees_with_estimating_draw_by_draw():
    design, y = optimal(PROBLEM.replace(other="direct")), HOUSEHOLDS.wealth
    draws = design._draws(3, slice(0, 40), Stream.SIMULATION)
    fits = pd.concat([cd.estimate(design, pd.Series(g), y).tidy() for g in draws]).groupby(
        "exposure", sort=False
    )
    table = cd.simulate(design, E.from_residuals(y), draws=40, seed=3)
    np.testing.assert_allclose(table.bias, fits.coef.mean())
    np.testing.assert_allclose(table.rmse, fits.coef.agg(lambda b: np.mean(b**2) ** 0.5))
    np.testing.assert_allclose(table.coverage, fits.pvalue.agg(lambda p: np.mean(p > 0.05)))


@pytest.mark.parametrize(
    "make",
    [
        lambda: optimal(PROBLEM.replace(p=1)),
        lambda: optimal(PROBLEM.replace(other="direct", constraints=[cd.Budget(0.2)])),
        lambda: optimal(PROBLEM.replace(constraints=[cd.FixedCount(HOUSEHOLDS.village)])),
        lambda: optimal(PROBLEM, "exact"),
        lambda: cd.complete(PROBLEM),
        lambda: cd.stratified(PROBLEM, HOUSEHOLDS.village),
    ],
    ids=["gaussian", "q=0.2", "mixture", "exact", "complete", "stratified"],
)
def test_theorem_2_covers_and_its_power_is_as_predicted(make):
    design = make()
    effect = cd.minimum_detectable_effect(design, power=0.6, errors=MODELS[3], vcov="design")
    table = cd.simulate(design, MODELS, draws=2000, seed=0, effect=effect, vcov="design")
    assert table.coverage.between(0.925, 0.975).all()
    assert (abs(table.bias) < 0.15 * table.rmse).all()
    predicted = [cd.power(design, effect, errors=model, vcov="design") for model in MODELS]
    np.testing.assert_allclose(table.power.xs("spillover", level="exposure"), predicted, atol=0.045)


def test_monte_carlo_errors_match_the_spread_over_seeds():
    problem = cd.Problem(cd.village_network(6)[0])
    designs = {"coins": cd.bernoulli(problem), "best": optimal(problem)}
    runs = pd.DataFrame(
        [
            cd.simulate(designs, MODELS[0], draws=200, seed=s, whiten={"coins": False}).iloc[1]
            for s in range(80)
        ]
    )
    for name in ("rmse", "bias", "coverage", "gain"):
        assert runs[name].std() == pytest.approx(runs[f"{name}_se"].mean(), rel=0.25)
    assert runs.gain.mean() > 0


def test_a_function_of_errors_and_any_number_of_workers():
    design = cd.bernoulli(PROBLEM)
    model = E.from_function(lambda rng: pd.Series(2 * rng.normal(size=len(LINKS))))
    tables = [cd.simulate(design, model, draws=1100, seed=1, n_jobs=n) for n in (None, 2)]
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    assert cd.power(design, 0.5, errors=model) == pytest.approx(
        cd.power(design, 0.5, errors=MODELS[0]), abs=0.01
    )


def test_memory_does_not_grow_with_the_draws():
    design, peaks = cd.bernoulli(PROBLEM), []
    for draws in (1000, 1000, 8000):
        tracemalloc.start()
        cd.simulate(design, MODELS[0], draws=draws, seed=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


def test_failed_draws_are_counted():
    design = cd.bernoulli(cd.Problem(np.eye(3)))
    with pytest.warns(cd.ConicDesignWarning, match="zero first stage"):
        table = cd.simulate(design, MODELS[0], draws=4000, seed=0)
    assert table.failed.item() == pytest.approx(1000, abs=110)


def test_power_and_the_detectable_effect_are_inverse():
    design = cd.bernoulli(PROBLEM)
    effect = cd.minimum_detectable_effect(design, sigma=2)
    assert effect == pytest.approx(
        2 * 2.8016 * cd.evaluate(design).worst_case_variance ** 0.5, rel=1e-4
    )
    assert cd.power(design, [0, effect], sigma=2).tolist() == pytest.approx([0.05, 0.8])


@pytest.mark.parametrize(
    ("p", "published"), [(1, [0.964, 0.947]), (2, [0.952, 0.946]), (np.inf, [0.651, 0.690])]
)
def test_coverage_on_the_schools_is_the_papers(schools, p, published):
    design = optimal(cd.Problem(schools.exposure, p=p, other="direct"))
    table = cd.simulate(design, E.homoskedastic(0.17), draws=10_000, seed=0, vcov="design")
    assert table.coverage.tolist() == pytest.approx(published, abs=0.02)
