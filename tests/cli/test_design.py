from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import conicdesign as cd

BASE = "design edges.csv --units units.csv --out d.zip"


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        ("--p inf --no-intercept", lambda h: {"p": np.inf, "intercept": False}),
        (
            "--direct --target gate --blocks village",
            lambda h: {"other": "direct", "target": "gate", "blocks": h.village},
        ),
        (
            "--covariate WEALTH --fixed-effect village",
            lambda h: {"covariates": h[["wealth", "village"]].astype({"village": str})},
        ),
        (
            "--budget 0.3 --fixed-count",
            lambda h: {"constraints": [cd.Budget(0.3), cd.FixedCount()]},
        ),
        (
            "--count 20 --strata village",
            lambda h: {"constraints": [cd.FixedCount(count=20), cd.FixedCount(h.village)]},
        ),
        (
            "--max-budget 0.4 --soft-budget 0.01",
            lambda h: {"constraints": [cd.Budget(0.4, at_most=True), cd.SoftBudget(0.01)]},
        ),
        (
            "--balance wealth --max-ratio 0.2",
            lambda h: {"constraints": [cd.Balance(h.wealth, 0.2)]},
        ),
        ("--together village", lambda h: {"constraints": [cd.Together(h.village)]}),
        (
            "--independent village --correlation-bounds -0.2 0.2 --blocks village",
            lambda h: {
                "blocks": h.village,
                "constraints": [cd.Independent(h.village), cd.CorrelationBounds(-0.2, 0.2)],
            },
        ),
    ],
)
def test_flags_state_the_python_problem(study, run, flags, arguments):
    network, households = study
    expected = cd.solve(cd.Problem(network, **arguments(households)))
    shown = run(f"{BASE} {flags} --json")
    assert shown["objective"] == pytest.approx(expected.objective, rel=1e-5)
    assert all(row["satisfied"] for row in shown["constraints"].values())


def test_the_sources_of_a_network(study, run):
    network, households = study
    network.to_frame().rename(index="u{}".format, columns="u{}".format).to_csv("matrix.csv")
    sources = {
        "matrix.csv --matrix": network,
        "edges.csv --direct": network,
        "--units units.csv --groups village --leave-out --normalize": cd.Exposure.from_groups(
            households.village, leave_out=True
        ),
        "--units units.csv --coordinates x y --radius 1 --planar": cd.Exposure.from_coordinates(
            households[["x", "y"]], 1, metric="planar"
        ),
    }
    for flags, expected in sources.items():
        run(f"design {flags} --method bernoulli --out d.zip --force")
        np.testing.assert_allclose(
            cd.load("d.zip").problem.exposure.to_frame(), expected.to_frame()
        )


@pytest.mark.parametrize(
    ("flags", "make"),
    [
        ("complete --count 9", lambda p, h: cd.complete(p, count=9)),
        ("stratified --by village", lambda p, h: cd.stratified(p, h.village)),
        ("complete-cluster --by village", lambda p, h: cd.cluster(p, h.village, fixed_count=True)),
        (
            "listed --by list.csv",
            lambda p, h: cd.from_assignments(p, pd.read_csv("list.csv", index_col=0).T),
        ),
    ],
)
def test_standard_designs(study, run, flags, make):
    network, households = study
    pd.get_dummies(households.village, prefix="draw").to_csv("list.csv")
    assert run(f"{BASE} --method {flags} --json")["gap"] is None
    np.testing.assert_allclose(
        cd.load("d.zip").covariance(), make(cd.Problem(network), households).covariance()
    )


def test_a_study_file_with_a_flag_on_top(study, run, monkeypatch):
    network, households = study
    Path("pairs.csv").write_text("a,b\n0,1\n2,3\n")
    Path("sum.csv").write_text("unit,4,5\n4,1,1\n5,1,1\n")
    Path("kin.csv").write_text("a,b\n0,5\n7,3\n")
    Path("study.toml").write_text("""
        edges = "edges.csv"
        units = "units.csv"
        p = 3
        covariate = ["wealth"]
        fixed-count = true
        other = { kin = "kin.csv" }
        [[constraint]]
        type = "correlation_bounds"
        pairs = "pairs.csv"
        upper = -0.1
        [[constraint]]
        type = "linear"
        label = "pair"
        matrix = "sum.csv"
        upper = 0.3
    """)
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    shown = run("design --study ../study.toml --p 2 --solver dual --out d.zip --json")
    constraints = [
        cd.FixedCount(),
        cd.CorrelationBounds(upper=-0.1, pairs=[(0, 1), (2, 3)]),
        cd.Linear(np.ones((2, 2)), upper=0.3, units=[4, 5]),
    ]
    other = {"kin": cd.Exposure.from_edges([(0, 5), (7, 3)])}
    problem = cd.Problem(
        network, other=other, covariates=households.wealth, constraints=constraints
    )
    assert shown["objective"] == pytest.approx(cd.solve(problem, solver="dual").objective, rel=1e-5)
    assert list(shown["constraints"]) == ["FixedCount", "CorrelationBounds", "pair"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("budgett = 0.3", "Did you mean 'budget'"),
        ("budget = true", "not a valid float"),
        ("count = 2.5", "not a valid integer"),
        ("p = [1, 2]", "single value"),
        ("p = ", "as TOML"),
        ("[[constraint]]\ntype = 'balanse'", "must be one of"),
        ("[[constraint]]\ntype = 'budget'\nshare = 0.2", "no key 'share'"),
        ("[[constraint]]\ntype = 'budget'", "needs the key 'q'"),
        ("[[constraint]]\ntype = 'budget'\nq = 0.2\nat_most = 'no'", "type is wrong"),
    ],
)
def test_a_mistake_in_a_study_file(study, run, text, message):
    Path("study.toml").write_text(text)
    assert message in run(f"{BASE} --study study.toml", 2).stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("design nothing.csv --out d.zip", "nothing.csv"),
        ("design --out d.zip", "one source"),
        (f"{BASE} --p 0.5", "p must be"),
        (f"{BASE} --strata town", "'village'"),
        (f"{BASE} --balance wealth", "--max-ratio"),
        (f"{BASE} --budget 0.3 --count 5", "conflict"),
        (f"{BASE} --method stratified", "--by"),
        (f"{BASE} --method bernoulli --count 20", "variance of the number treated"),
        ("design edges.csv --strata village --out d.zip", "--units"),
        ("design edges.csv --out units.csv", "--force"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(study, run, line, message):
    result = run(line, 2)
    assert message in result.stderr
    assert not result.stdout
    assert not Path("d.zip").exists()


def test_unmatched_edges_need_a_flag(study, run):
    study[1].iloc[1:].to_csv("units.csv")
    assert "--drop-unmatched" in run(BASE, 2).stderr
    assert "were dropped" in run(f"{BASE} --drop-unmatched --solver dual").stderr


def test_a_penalty_another_solver_and_a_tightened_proof(study, run):
    network, households = study
    flags = "--balance wealth --max-ratio 0.1 --penalty balance=0.02 --solver SCS --tighten"
    shown = run(
        f"{BASE} {flags} --solver-option verbose=true --solver-option max_iters=4000 --json"
    )
    expected = cd.solve(
        cd.Problem(network, constraints=[cd.Penalty(cd.Balance(households.wealth, 0.1), 0.02)])
    )
    assert shown["objective"] == pytest.approx(expected.objective, rel=1e-4)
    assert "0/1 designs" in run("verify d.zip --export proof.npz --json")["notes"][0]
    assert "0/1 inequality" in np.load("proof.npz")["label"]


def test_counts_by_stratum_and_a_saturation_design(study, run):
    _, households = study
    households.assign(
        number=2 + households.village % 2, chance=[0] + [None] * (len(households) - 1)
    ).to_csv("units.csv")
    run(f"{BASE} --probability chance --strata village --stratum-count number")
    g = cd.load("d.zip").draw(seed=0).to_numpy()
    assert np.bincount(households.village, g).tolist() == [2, 3] * 3
    assert g[0] == 0
    assert (
        "one count for each"
        in run(f"{BASE} --force --strata village --stratum-count wealth", 2).stderr
    )
    run(f"{BASE} --force --method complete-saturation --by village --saturation 0 --saturation 1")
    assert np.sum(np.bincount(households.village, cd.load("d.zip").draw(seed=0)) == 0) == 3


def test_arms_with_fractions_and_their_contrasts(study, run):
    run(f"{BASE} --no-direct --arm c=1/3 --arm 1=1/3 --arm b=1/3")
    assert set(run("draw d.zip --seed 1 --out g.dta --json")["arms"]) == {"c", "1", "b"}
    assert run("verify d.zip --assignment g.dta --seed 1 --json")["passed"]
    fit = run(
        "estimate d.zip --assignment g.dta --outcomes units.csv --outcome wealth --test-draws 99 "
        "--seed 1 --json"
    )
    difference = fit["coef"]["spillover:b"] - fit["coef"]["spillover:1"]
    assert fit["contrasts"]["coef"] == {"spillover:b - spillover:1": pytest.approx(difference)}
    assert "spillover:b" in run("compare d.zip").stdout
    assert "spillover:b" in run("power d.zip --sigma 1").stdout


def test_rings_in_a_study_file(study, run):
    study[1].assign(x=np.arange(len(study[1])) % 9, y=np.arange(len(study[1])) // 9).to_csv(
        "units.csv"
    )
    Path("s.toml").write_text(
        'units = "units.csv"\ncoordinates = ["x", "y"]\nplanar = true\nradius = 1\nring = [[1, 2]]'
    )
    assert "ring_1_2" in run("design --study s.toml --out d.zip --json")["variances"]


@pytest.mark.parametrize(
    ("flags", "goal"),
    [
        ("--target spillover --target direct=0.5", {"target": {"spillover": 1, "direct": 0.5}}),
        ("--max-variance direct=0.07", {"constraints": [cd.MaxVariance("direct", 0.07)]}),
        ("--p 1 --max-p 2", {"p": (1, 2)}),
        ("--equal-weights --no-control-degree", {"equal_weights": True, "control_degree": False}),
        ("--baseline wealth --noise-by x", lambda h: cd.ErrorModel.from_baseline(h.wealth, h.x)),
        (
            "--error-cluster village --error-icc 0.5",
            lambda h: cd.ErrorModel.cluster_correlated(0.5**0.5, h.village),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::conicdesign.errors.ConicDesignWarning")
def test_the_flags_of_goals(study, run, flags, goal):
    network, households = study
    goal = {"errors": goal(households)} if callable(goal) else goal
    design = cd.implement(cd.solve(cd.Problem(network, other="direct", **goal)))
    found = run(f"design edges.csv --units units.csv --direct {flags} --out d.zip --json")
    assert found["worst_case_variance"] == pytest.approx(
        cd.evaluate(design).worst_case_variance, 1e-3
    )
    run("report d.zip")
    run("draw d.zip --seed 1 --out g.csv")
    run(
        "estimate d.zip --assignment g.csv --outcomes units.csv --outcome wealth --p 1 --baseline x"
    )
