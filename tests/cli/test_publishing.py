"""From the survey to the table, and simulation, on the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import conicdesign as cd
from conicdesign.cli.combinations import parse_combinations

DATA = "d.zip --assignment g.csv --outcomes survey.csv"


@pytest.fixture
def done(study, run):
    network, homes = study
    run("design edges.csv --units units.csv --direct --method complete --out d.zip")
    run("draw d.zip --seed 1 --out g.csv")
    design, g = cd.load("d.zip"), cd.read_units("g.csv").treated
    homes = homes.rename(index=str).assign(side=lambda t: np.where(t.y > 1.5, "a-b", "c&d"))
    homes["took"] = g * (np.arange(len(g)) % 5 > 0)
    homes["net_%"] = network.apply(g).to_numpy() + g + 0.2 * homes.wealth
    homes["debt"] = homes.wealth.mask(np.arange(len(g)) < 3)
    homes.to_csv("survey.csv")
    return design, g, homes


def test_the_table_has_what_python_gives(run, done):
    design, g, homes = done
    line = f"estimate {DATA} --outcome net_% --outcome debt --drop-missing --by side --takeup took"
    line += " --combine sum=spillover[a-b]-2*direct[c&d] --test-draws 99 --seed 1 --out"
    printed = run(f"{line} t.csv --json")["outcomes"]["debt"]
    options = {"missing": "drop", "by": homes.side, "takeup": homes.took}
    fit = cd.estimate(design, g, homes.debt, **options)
    tests = cd.randomization_test(design, g, homes[["net_%", "debt"]], draws=99, seed=1, **options)

    table = pd.read_csv("t.csv").set_index(["outcome", "effect"]).loc["debt"]
    np.testing.assert_allclose(table[["coef", "se"]][:4].T, [fit.coef, fit.se])
    assert table.coef["sum"] == pytest.approx(fit.coef.iloc[0] - 2 * fit.coef.iloc[3])
    assert table.index[[4, 7]].tolist() == [
        "spillover[c&d] - spillover[a-b]",
        "first stage: spillover[a-b]",
    ]
    own = homes.debt.groupby(homes.side)
    assert table.n_units.tolist()[:5] == [*own.count(), *own.count(), len(g) - 3]
    np.testing.assert_allclose(table.outcome_mean[2:5], [*own.mean(), homes.debt.mean()])
    assert (
        table.adjusted_pvalue.iloc[0]
        == tests.adjusted["debt"]
        == printed["randomization"]["adjusted"]
    )

    run(f"{line} t.tex")
    tex = Path("t.tex").read_text()
    assert r" & net\_\% & debt \\" in tex
    assert rf"$N$ & {len(g)} & {len(g) - 3} \\" in tex
    assert {row.replace(r"\&", "").count("&") for row in tex.splitlines() if "&" in row} == {2}
    assert "exists" in run(f"{line} t.tex", 2).stderr


def test_a_test_of_something_else_is_not_written(done):
    design, g, homes = done
    fit = cd.estimate(design, g, homes.wealth)
    for options in ({"null": 1}, {"whiten": False}):
        test = cd.randomization_test(design, g, homes.wealth, draws=19, seed=0, **options)
        with pytest.raises(cd.InputError, match="does not belong"):
            cd.write_results(fit, "t.xlsx", tests=test)


def test_balance_and_attrition(run, done):
    design, g, homes = done
    line = (
        "balance d.zip --assignment g.csv --units survey.csv --covariate debt --fixed-effect side"
    )
    expected = cd.balance_test(design, g, homes[["debt", "side"]], seed=2)
    assert run(f"{line} --seed 2 --out b.tex --json")["pvalue"] == expected.pvalue.to_dict()
    assert r"side: c\&d" in Path("b.tex").read_text()
    run(f"attrition {DATA} --outcome debt --seed 2 --out a.xlsx")
    expected = cd.attrition_test(design, g, homes.debt, seed=2)
    np.testing.assert_allclose(pd.read_excel("a.xlsx").pvalue, expected.pvalue)


def test_simulate(run, done):
    found = run(
        "simulate d.zip --binary 0.2 --effect direct=0.3 --draws 50 --seed 1 --out s.csv --json"
    )
    outcomes = cd.OutcomeModel.binary(0.2, {"direct": 0.3})
    expected = cd.simulate(done[0], outcomes, draws=50, seed=1).rmse.iloc[1]
    assert found["designs"]["d.zip"]["direct"]["rmse"] == pytest.approx(expected)
    one, two = (
        run(f"simulate d.zip --sigma {s} --draws 50 --seed 1 --json")["designs"] for s in (1, 2)
    )
    assert two["Bernoulli"]["direct"]["rmse"] == pytest.approx(
        2 * one["Bernoulli"]["direct"]["rmse"]
    )
    assert "Leave out --sigma" in run("simulate d.zip --binary 0.2 --sigma 2 --seed 1", 2).stderr


@pytest.mark.parametrize("text", ["a+b", "a=a", "x=", "x=a b", "x=2a", "x=a+c", "x=a*2"])
def test_what_is_no_sum_is_refused(text):
    with pytest.raises(cd.InputError, match="takes a new name and a sum"):
        parse_combinations([text], ["a", "b"])


def test_a_households_take_up_is_not_read_as_a_villages(run, study):
    homes = study[1].assign(took=1)
    design = cd.complete(cd.Problem(cd.Exposure.from_membership(homes.village)))
    cd.save(design, "d.zip")
    cd.write_table(design.draw(seed=0), "g.csv")
    homes.to_csv("survey.csv")
    assert "Add it to the assignment" in run(f"estimate {DATA} --outcome x --takeup took", 2).stderr
    assert "one --by" in run(f"estimate {DATA} --outcome x --by took --by village", 2).stderr


@pytest.mark.parametrize(
    "line",
    [
        f"estimate {DATA} --outcome absent --out old.csv",
        f"estimate {DATA} --outcome absent --instruments old.csv",
        "attrition d.zip --assignment absent.csv --outcomes survey.csv --outcome debt --seed 1 "
        "--out old.csv",
    ],
)
def test_a_file_in_the_way_is_refused_before_the_work(run, done, line):
    Path("old.csv").write_text("kept")
    assert "exists" in run(line, 2).stderr
    assert Path("old.csv").read_text() == "kept"


def test_one_outcome_has_no_adjusted_pvalue(run, done):
    design, g, homes = done
    run(f"estimate {DATA} --outcome wealth --test-draws 99 --seed 1 --out t.csv")
    table = pd.read_csv("t.csv").set_index("effect")
    test = cd.randomization_test(design, g, homes.wealth, of="direct", draws=99, seed=1)
    assert table.randomization_pvalue["direct"] == test.pvalue
    assert "adjusted_pvalue" not in table
