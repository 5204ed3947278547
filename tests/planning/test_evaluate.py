import math

import numpy as np
import pytest

import conicdesign as cd
from tests.support import demeaned, instrument_map, matrix_power, optimal, random_network

W = random_network(40, density=0.1)


@pytest.mark.filterwarnings("ignore:The normal interval")
@pytest.mark.parametrize("p", [1, 1.5, 2, math.inf])
@pytest.mark.parametrize("other", [None, "direct"])
@pytest.mark.parametrize("whiten", [True, False])
def test_the_worst_case_errors_attain_the_worst_case_variance(p, other, whiten):
    design = cd.complete(cd.Problem(W, p=p, other=other))
    evaluation = cd.evaluate(design, whiten=whiten)
    omega = evaluation.worst_case_errors()
    assert np.linalg.norm(np.linalg.eigvalsh(omega), p) == pytest.approx(40 ** (1 / p))
    under_omega = cd.minimum_detectable_effect(
        design, errors=cd.ErrorModel.from_covariance(omega), whiten=whiten, vcov="design"
    )
    assert under_omega == pytest.approx(
        cd.minimum_detectable_effect(design, whiten=whiten, vcov="design"), rel=1e-6
    )


def test_the_diagnostics_match_their_definitions():
    design = optimal(cd.Problem(W, intercept=False))
    evaluation, sigma = cd.evaluate(design), design.covariance().to_numpy()
    S = W @ sigma @ W.T
    values, weights = np.linalg.eigvalsh(S), np.diag(matrix_power(S, 2 / 3))
    assert evaluation.signal == pytest.approx(values.sum())
    assert evaluation.isotropy == pytest.approx(values.sum() / values[-1])
    assert evaluation.treated_sd == pytest.approx(sigma.sum() ** 0.5)
    assert 1 < evaluation.loss < math.pi / 2
    np.testing.assert_allclose(evaluation.effect_weights(), weights / weights.sum(), atol=1e-9)
    checks = evaluation.assumptions().value
    assert checks["(a) sparsity"] == (np.abs(4 * sigma) > 0.05).sum(axis=1).max()
    assert checks["(a) largest eigenvalue of W'W"] == pytest.approx(np.linalg.norm(W, 2) ** 2)
    assert checks["(b) smallest positive eigenvalue of S"] == pytest.approx(
        values[values > 1e-11][0]
    )
    assert checks["(c) first stage per shock"] == pytest.approx(weights.sum() / 40)


def test_effect_weights_give_the_estimand_with_an_intercept():
    design, effects = cd.bernoulli(cd.Problem(W)), np.linspace(0, 3, 40)
    B = instrument_map(design)
    estimand = np.sum(B * W * effects[:, None]) / np.sum(B * demeaned(W))
    assert cd.evaluate(design).effect_weights() @ effects == pytest.approx(estimand)


def test_only_the_degenerate_school_design_is_doubted(schools):
    problem = cd.Problem(schools.exposure, other="direct")
    assert cd.evaluate(optimal(problem)).warnings == ()
    design = optimal(problem.replace(p=math.inf))
    with pytest.warns(cd.ConicDesignWarning, match="normal interval may cover far too rarely"):
        cd.evaluate(design)
    errors = cd.ErrorModel.cluster_correlated(0.1, schools.units.cluster)
    assert cd.simulate(design, errors, seed=0, vcov="design").coverage.iloc[0] < 0.85


def test_results_print_as_text_and_as_html():
    constraints = [cd.FixedCount(label="<b>kits</b>")]
    evaluation = cd.evaluate(optimal(cd.Problem(W, constraints=constraints)))
    assert "20 (sd 0)" in repr(evaluation)
    assert "&lt;b&gt;kits" in evaluation._repr_html_()


def test_a_standard_design_is_held_against_the_bound_at_its_own_q():
    problem = cd.Problem(np.eye(30), intercept=False, constraints=[cd.SoftBudget(5)])
    assert cd.evaluate(cd.bernoulli(problem, q=0.4)).loss == pytest.approx(1)
