import numpy as np
import pandas as pd
import pytest

import conicdesign as cd
from tests.relaxation.reference import network
from tests.support import assert_draws_match_moments, assert_related_pairs

pytestmark = pytest.mark.filterwarnings("ignore:The normal interval")

IDS = [f"u{i}" for i in range(16, 0, -1)]
W = pd.DataFrame(network(16) * (np.arange(16) < 14), IDS, IDS)
X, SIDE = pd.Series(np.sin(np.arange(16.0)), IDS), pd.Series(np.arange(16) // 7, IDS)
ARMS = {"control": 0.45, "a": 0.35, "b": 0.2}
PROBLEM = cd.Problem(W, other={}, arms=ARMS)


def constrained(*constraints, **changes):
    return cd.implement(cd.solve(PROBLEM.replace(constraints=constraints, **changes)))


DESIGNS = {
    "rounded": constrained,
    "factorial": lambda: constrained(arms=dict.fromkeys([0, 1, 2, 3], 0.25), other="direct"),
    "two": lambda: constrained(cd.FixedCount(), arms={"no": 0.7, "yes": 0.3}),
    "merged": lambda: constrained(cd.Together([IDS[:2]]), cd.Independent(SIDE.iloc[2:])),
    "counted": lambda: constrained(cd.FixedCount(SIDE), cd.FixedCount(), other="direct"),
    "balanced": lambda: constrained(cd.Balance(X, 0.05), cd.CorrelationBounds(upper=0.3)),
    "bernoulli": lambda: cd.bernoulli(PROBLEM),
    "complete": lambda: cd.complete(PROBLEM),
    "stratified": lambda: cd.stratified(PROBLEM, SIDE),
    "cluster": lambda: cd.cluster(PROBLEM, pd.Series(np.arange(16) // 2, IDS), fixed_count=True),
    "listed": lambda: cd.from_assignments(
        PROBLEM, pd.DataFrame(cd.complete(PROBLEM).sample(200, 0), columns=IDS)
    ),
}


def indicators(design, draws):
    sample = design.sample(draws, seed=3)
    return np.hstack([sample == arm for arm in list(design.problem.arms)[1:]]).astype(float)


@pytest.mark.parametrize("name", DESIGNS)
def test_draws_have_the_stated_moments_and_survive_the_archive(name, tmp_path):
    made = DESIGNS[name]()
    cd.save(made, tmp_path / "d.zip")
    design, draws = cd.load(tmp_path / "d.zip"), 20_000
    g = design.draw(seed=3)
    assert g.equals(made.draw(seed=3))
    assert cd.verify(design, g=g, seed=3)
    assert not cd.verify(design, g=g, seed=4)
    sample, means = indicators(design, draws), design.probabilities.iloc[:, 1:].to_numpy().T.ravel()
    both = design.covariance().to_numpy() + np.outer(means, means)
    assert (
        np.abs(sample.T @ sample / draws - both) <= 5 * np.sqrt(np.abs(both) / draws) + 1e-9
    ).all()
    moments = design._moments
    every = np.arange(len(moments.shock_means))
    np.testing.assert_allclose(
        moments.multiply(np.eye(len(every))), moments.among(every), atol=1e-12
    )
    assert_related_pairs(design)
    assert name == "listed" or cd.evaluate(design).loss >= 1


def test_counts_and_balance_hold_for_every_arm():
    design = constrained(cd.FixedCount(SIDE), cd.Balance(X, 0.2))
    sample, x = design.sample(20_000, seed=0), (X - X.mean()).to_numpy()
    for arm, share in ARMS.items():
        counts = (sample == arm) @ np.eye(3)[SIDE]
        assert (np.abs(counts - share * np.array([7, 7, 2])) < 1).all()
        assert np.var((sample == arm) @ x) < 1.05 * 0.2 * share * (1 - share) * x @ x


@pytest.mark.parametrize("target", ["spillover", "gate"])
def test_every_effect_and_contrast_is_recovered(target):
    design = constrained(other="direct", target=target)
    g = design.draw(seed=1)
    y = W @ (2.0 * (g == "a") - (g == "b")) + 3 * (g == "b")
    fit, reach = cd.estimate(design, g, y), W.sum(axis=1).mean()
    first = [2 * reach, 3 - reach] if target == "gate" else [2, -1]
    assert list(fit.coef.index) == [f"{target}:a", f"{target}:b", "direct:a", "direct:b"]
    assert fit.coef.tolist() == pytest.approx([*first, 0, 3], abs=1e-8)
    assert fit.contrasts().coef.tolist() == pytest.approx([first[1] - first[0], 3])


@pytest.mark.parametrize("vcov", ["robust", "design"])
def test_a_contrast_is_the_effect_under_another_reference(vcov):
    network_, households = cd.village_network(10, friends=5)
    problem = cd.Problem(network_, other={}, arms=ARMS)
    g = cd.bernoulli(problem).draw(seed=0)
    y = households.wealth + network_.apply(g == "a")
    fit = cd.estimate(cd.bernoulli(problem), g, y, whiten=False, vcov=vcov)
    turned = problem.replace(arms={arm: ARMS[arm] for arm in ("a", "b", "control")})
    direct = cd.estimate(cd.bernoulli(turned), g, y, whiten=False, vcov=vcov).tidy().iloc[0]
    assert fit.contrasts().tidy().iloc[0].tolist() == pytest.approx(direct.tolist(), rel=0.02)
    twice = fit.combine({"less": {"spillover:a": -2}}).tidy().iloc[0]
    assert [twice.lower, twice.upper] == pytest.approx((-2 * fit.confint().iloc[0])[::-1].tolist())


def test_intervals_cover_a_binary_outcome():
    network_, _ = cd.village_network(15, friends=5)
    design = cd.implement(cd.solve(cd.Problem(network_, other="direct", arms=ARMS)))
    model = cd.OutcomeModel.binary(0.1, {"spillover:a": 0.3, "direct:b": 0.2})
    table = cd.simulate(design, model, draws=1000, seed=0)
    assert table.truth.tolist() == [0.3, 0, 0, 0.2]
    assert table.coverage.min() > 0.93
    assert (table.bias.abs() < 4 * table.bias_se).all()


@pytest.mark.parametrize(("name", "bound"), [("schools", 0.2730242), ("cai", 0.0840930)])
def test_three_equal_arms_on_the_real_networks(request, name, bound):
    exposure, arms = request.getfixturevalue(name).exposure, dict.fromkeys("cab", 1 / 3)
    relaxation = cd.solve(cd.Problem(exposure, other={}, arms=arms, blocks="exact"))
    assert relaxation.certificate.variance_bound == pytest.approx(bound, rel=1e-6)
    assert (cd.evaluate(cd.implement(relaxation)).variances < 1.09 * bound).all()


@pytest.mark.parametrize(
    ("attempt", "said"),
    [
        (lambda: PROBLEM.replace(arms={"c": 0.5, "a": 0.4}), "sum to 0.9: 'c' 0.5, 'a' 0.4"),
        (lambda: PROBLEM.replace(arms={"c": 1.2, "a": -0.2}), "arm 'c'"),
        (lambda: PROBLEM.replace(arms=["c", "a"]), "each with its share"),
        (lambda: PROBLEM.replace(constraints=[cd.Budget(0.3)]), "'Budget' cannot go with arms"),
        (lambda: cd.implement(cd.solve(PROBLEM), method="exact"), "has arms"),
        (lambda: cd.bernoulli(PROBLEM, q=0.2), "has arms"),
        (lambda: cd.saturation(PROBLEM, SIDE, [0.5]), "has arms"),
        (lambda: cd.tighten(constrained()), "With arms"),
        (lambda: cd.estimate(constrained(), pd.Series("A", IDS), X), "'A' for 'u1'"),
    ],
)
def test_what_cannot_go_with_arms_is_refused(attempt, said):
    with pytest.raises(cd.InputError, match=said):
        attempt()


@pytest.mark.parametrize("fixed_count", [False, True])
@pytest.mark.parametrize("levels", [[0, 0.5, 1], {0.1: 0.3, 0.6: 0.7}])
def test_saturation(levels, fixed_count, tmp_path):
    made = cd.saturation(cd.Problem(W), SIDE, levels, fixed_count=fixed_count)
    cd.save(made, tmp_path / "d.zip")
    design = cd.load(tmp_path / "d.zip")
    assert cd.verify(design)
    counts = assert_draws_match_moments(design) @ np.eye(3)[SIDE]
    assert np.abs(counts[..., None] - np.outer([7, 7, 2], list(levels))).min(axis=2).max() < 1
    np.testing.assert_allclose(
        design._moments.multiply(np.eye(16)), design._moments.dense(), atol=1e-12
    )
    if fixed_count and len(levels) == 3:
        assert (np.sum(counts == 0, axis=1) == 1).all()
