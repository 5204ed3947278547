from pathlib import Path

import pandas as pd
import pytest

import conicdesign as cd

ESTIMATE = "estimate d.zip --assignment g.xlsx --outcomes survey.csv"


@pytest.fixture
def experiment(study, run):
    network, households = study
    run("design edges.csv --units units.csv --solver dual --out d.zip")
    run("draw d.zip --seed 5 --out g.xlsx")
    design = cd.load("d.zip")
    g = design.draw(seed=5)
    survey = households.assign(
        Outcome=network.apply(g).to_numpy() + households.x, later=households.y[3:]
    )
    survey.rename_axis("unit").to_csv("survey.csv", sep=";", decimal=",", na_rep="NA")
    return design, g, survey


def test_estimates_with_every_option(experiment, run):
    design, g, survey = experiment
    assert "--drop-missing" in run(f"{ESTIMATE} --outcome later", 2).stderr
    flags = "--outcome outcome --outcome later --drop-missing --covariate wealth --no-whiten"
    shown = run(f"{ESTIMATE} {flags} --test-draws 99 --seed 1 --json")["outcomes"]
    for name in ("Outcome", "later"):
        model = {"missing": "drop", "covariates": survey.wealth, "whiten": False}
        assert shown[name]["se"] == pytest.approx(
            cd.estimate(design, g, survey[name], **model).se.to_dict()
        )
        test = cd.randomization_test(design, g, survey[name], draws=99, seed=1, **model)
        assert shown[name]["randomization"]["pvalue"] == test.pvalue


def test_exported_instruments_give_the_same_estimate(experiment, run):
    shown = run(
        f"{ESTIMATE} --outcome later --drop-missing --covariate x --instruments iv.dta --json"
    )
    table = pd.read_stata("iv.dta").assign(y=experiment[2].later.to_numpy()).dropna()
    slope = table.z_spillover @ table.y / (table.z_spillover @ table.x_spillover)
    assert shown["coef"]["spillover"] == pytest.approx(slope)


def test_unknown_ids_in_the_outcomes_need_a_flag(experiment, run):
    with Path("survey.csv").open("a") as file:
        file.write("stranger;1;1;1;1;1;1\n")
    assert "'stranger'" in run(ESTIMATE, 2).stderr
    assert "left out" in run(f"{ESTIMATE} --drop-unmatched --json")["warnings"][0]


def test_verify_fails_on_another_seed_and_on_a_changed_archive(experiment, run):
    assert "passed" in run("verify d.zip --assignment g.xlsx --seed 5").stdout
    assert "FAILED" in run("verify d.zip --assignment g.xlsx --seed 6", 1).stdout
    Path("d.zip").write_bytes(Path("d.zip").read_bytes()[:-100])
    assert "truncated" in run("verify d.zip", 2).stderr


def test_an_assignment_is_not_overwritten(experiment, run):
    assert "--force" in run("draw d.zip --seed 6 --out g.xlsx", 2).stderr
    assert cd.read_units("g.xlsx").treated.tolist() == experiment[1].tolist()


def test_compare_power_and_report(experiment, run):
    design, _, survey = experiment
    variances = run("compare d.zip --json")["worst_case_variance"]
    assert variances["d.zip"]["p=2"] == pytest.approx(cd.evaluate(design).worst_case_variance)
    assert variances["Bernoulli"]["p=2"] > variances["d.zip"]["p=2"]
    cases = {
        "--sigma 2": {"sigma": 2},
        "--iid": {"errors": cd.ErrorModel.homoskedastic()},
        "--residuals survey.csv --column x": {"errors": cd.ErrorModel.from_residuals(survey.x)},
    }
    for flags, model in cases.items():
        assert run(f"power d.zip --effect 0.5 {flags} --json")["power"]["0.5"] == pytest.approx(
            cd.power(design, 0.5, **model)
        )
    run("report d.zip")
    assert design.fingerprint in Path("d.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore:The normal interval")
def test_a_study_is_mended_after_the_draw(experiment, run):
    run("design --units units.csv --groups village --leave-out --out d.zip --force")
    run("draw d.zip --seed 5 --out g.xlsx --force")
    design, survey = cd.load("d.zip"), experiment[2]
    g = design.draw(seed=5)
    (warning,) = [w for w in run(f"{ESTIMATE} --json")["warnings"] if "biased" in w]
    assert "--no-direct" in warning
    assert "other=" not in warning
    assert "biased" not in run(f"{ESTIMATE} --no-direct").stderr
    flags = "--direct --p 1 --expected-exposure --vcov design --test-draws 99 --seed 1"
    shown = run(f"{ESTIMATE} {flags} --json")
    model = {"other": "direct", "p": 1, "expected_exposure": True}
    fit = cd.estimate(design, g, survey.Outcome, vcov="design", **model)
    assert shown["upper"] == pytest.approx(fit.confint().upper.to_dict())
    test = cd.randomization_test(design, g, survey.Outcome, of="direct", draws=99, seed=1, **model)
    assert shown["randomization"]["effects"]["direct"]["pvalue"] == test.pvalue
    assert "direct effect is 0" in shown["randomization"]["joint"]["hypothesis"]

    pd.DataFrame({"who": range(30), "whom": range(30, 60)}).to_csv("far.csv", index=False)
    shown = run(f"{ESTIMATE} --direct --other far=far.csv --json")
    assert list(shown["coef"]) == ["spillover", "direct", "far"]


def test_power_and_compare_give_every_effect(study, run):
    run("design edges.csv --units units.csv --direct --method complete --out d.zip")
    design, options = cd.load("d.zip"), {"sigma": 2, "icc": 0.1, "clusters": study[1].village}
    shown = run("power d.zip --sigma 2 --icc 0.1 --clusters units.csv --column village --json")
    assert shown["effects"]["direct"]["minimum_detectable_effect"] == pytest.approx(
        cd.minimum_detectable_effect(design, of="direct", **options)
    )
    assert "--clusters" in run("power d.zip --icc 0.1", 2).stderr
    variance = run("compare d.zip --json")["variances"]["direct"]["d.zip"]["p=2"]
    assert variance == pytest.approx(cd.evaluate(design).variances["direct"])


@pytest.mark.parametrize("keys", ["direct = false", "no_direct = true"])
def test_a_study_file_rules_out_the_direct_effect(study, run, keys):
    Path("s.toml").write_text(f'edges = "edges.csv"\nexpected_exposure = true\n{keys}')
    assert (
        run("design --study s.toml --units units.csv --method complete --out d.zip --json")[
            "warnings"
        ]
        == []
    )
    assert cd.load("d.zip").problem.expected_exposure
