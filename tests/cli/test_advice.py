"""A file with two readings is refused, and doing what the message says gives the right W."""

import ast
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import conicdesign as cd
from conicdesign.cli import main
from conicdesign.cli.wording import in_flags
from conicdesign.io.networks.sources import OPTIONS

DESIGN = "design --method bernoulli --out d.zip --force"
PATH = "ab ba bc cb cd dc"
UNITS = "unit\na\nb\nc\nd\n"
ENDS = "--outcome-id-column ego --intervention-id-column"


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def links():
    weights = cd.load("d.zip").problem.exposure.to_frame().stack()
    return " ".join(sorted(f"{i}{k}" for i, k in weights[weights != 0].index))


@pytest.mark.parametrize(
    ("files", "flags", "advice", "expected"),
    [
        ({"w": "unit,a,b,c,d\na,0,1,0,0\nb,1,0,1,0\nc,0,1,0,1\nd,0,0,1,0"}, "w", "--matrix", PATH),
        ({"w": "0,3,0,0\n2,0,2,0\n0,4,0,7\n0,0,5,0"}, "w", "--matrix", "01 10 12 21 23 32"),
        ({"w": "0,1,2\n0,5,0\n5,0,3\n0,3,0"}, "w --matrix", "--header", "01 10 12 21"),
        ({"w": "0,1\n7,8\n8,9\n9,7"}, "w", "--header", "78 89 97"),
        ({"w": "0,1\n7,8\n8,9\n9,7"}, "w", "--no-header", "01 78 89 97"),
        ({"w": "zone,a,b\n7,.5,0\n8,0,.5\n9,.2,0"}, "w --matrix", "--id-column zone", "7a 8b 9a"),
        ({"w": ",zone,a,b\n1,7,.5,0\n2,8,0,.5"}, "w --matrix", "--id-column zone", "7a 8b"),
        ({"w": "ego,f\n1,2\n2,-9\n3,1\n4,-9"}, "w", "--missing-code -9", "12 31"),
        ({"w": "ego,f\n1,2\n2,999\n3,1\n4,3"}, "w", "--missing-code 999", "12 31 43"),
        ({"w": "ego,f\n1,2\n2,0\n3,1\n4,0\n2,3"}, "w", "--missing-code f=0", "12 23 31"),
        ({"w": "ego,f\na,b\nb,Refused\nc,a"}, "w", "--missing-code refused", "ab ca"),
        ({"w": "ego,f\na,b\nb,.\nc,a", "u": UNITS}, "w --units u", "--missing-code .", "ab ca"),
        ({"w": "ego,f\nZA,NA\nBW,ZA", "u": "id\nZA\nNA\nBW"}, "w", "--units u", "BWZA ZANA"),
        (
            {"w": "ego,f1,f2\na,b,c\nb,NA,\nc,a,"},
            "w",
            "--intervention-id-column f1 --intervention-id-column f2",
            "ab ac ca",
        ),
        ({"w": "ego,f,t\na,b,1\na,c,0\nb,c,1"}, f"w {ENDS} f", "--weight-column t", "ab bc"),
        ({"w": "ego,f,t\na,b,1\na,c,0\nb,c,1"}, f"w {ENDS} f", "--no-weights", "ab ac bc"),
        (
            {"u": "index,home,g\n0,5,x\n1,6,x\n2,7,y"},
            "--units u --groups g --leave-out",
            "--id-column home",
            "56 65",
        ),
        ({"u": "hh,x\n1,5\n2,6", "w": "0,1\n1,2"}, "w --units u", "--header", "12"),
        (
            {"w": "v,home,f1,f2\n1,a,b,c\n1,b,a,"},
            "w --intervention-id-column f1 --intervention-id-column f2",
            "--outcome-id-column home",
            "ab ac ba",
        ),
        (
            {"w": "1 4 5\n2 4 6\n3 5 1\n4 6 2\n5 2 3\n6 3 4"},
            "w",
            "--outcome-id-column column2 --intervention-id-column column3",
            "23 34 45 46 51 62",
        ),
        ({"w": "ego,f\na,b\nb,z", "u": UNITS}, "w --units u", "--drop-unmatched", "ab"),
    ],
)
def test_following_a_refusal(run, files, flags, advice, expected):
    for name, text in files.items():
        Path(name).write_text(text)
    assert advice.split()[0] in run(f"{DESIGN} {flags}", 2).stderr
    run(f"{DESIGN} {flags} {advice} --no-intercept")
    assert links() == expected


def test_no_header_for_one_file_does_not_make_a_unit_of_anothers(run):
    Path("w").write_text("ann bob\ncy di\n")
    Path("u").write_text("home,wealth\nann,1\nbob,2\ncy,3\ndi,4\n")
    shown = run(f"{DESIGN} w --units u --no-header --json")
    assert (links(), shown["n_outcome_units"]) == ("annbob cydi", 4)


def test_each_unit_table_can_have_its_own_id_column(run):
    Path("w").write_text("home,shop\n1,a\n2,b\n3,b")
    Path("u").write_text("size,home\n5,1\n5,2\n5,3")
    Path("v").write_text("size,shop\n5,a\n5,b")
    line = f"{DESIGN} w --units u --intervention-units v --id-column home"
    assert "--id-column" in run(line, 2).stderr
    assert (
        "'shpo' gives the ids of no" in run(f"{line} --id-column shop --id-column shpo", 2).stderr
    )
    run(f"{line} --id-column shop")
    assert links() == "1a 2b 3b"


def test_dropping_edges_says_what_becomes_of_the_shares(run):
    Path("w").write_text("ego,f\na,b\na,z\nb,c\nc,d\nd,a")
    Path("u").write_text(UNITS)
    line = f"{DESIGN} w --units u --normalize"
    assert "listed neighbours only" in run(line, 2).stderr
    assert "weight column" in run(f"{line} --drop-unmatched").stderr
    Path("w").write_text("ego,f,weight\na,b,.5\na,z,.5\nb,c,1\nc,d,1\nd,a,1")
    run(f"{DESIGN} w --units u --drop-unmatched")
    assert cd.load("d.zip").problem.exposure.to_frame().loc["a", "b"] == 0.5


@pytest.fixture
def experiment(run):
    """Thirty units in a ring, from a matrix without ids."""
    ring = np.roll(np.eye(30), 1, axis=1)
    np.savetxt("w", ring, "%d", ",")
    run(f"{DESIGN} w --matrix --no-direct")
    run("draw d.zip --seed 1 --out g.csv")
    y = 2 * ring @ cd.load("d.zip").draw(seed=1) + np.sin(np.arange(30)) / 100
    return pd.DataFrame(
        {"hh": range(30), "outcome": y}
    ), "estimate d.zip --assignment g.csv --outcomes y.csv"


def test_outcomes_are_never_joined_one_row_off(run, experiment):
    survey, line = experiment
    survey.assign(hh=survey.hh + 1).to_csv("y.csv", index=False)
    for flags in ("", "--drop-unmatched --drop-missing"):
        refusal = run(f"{line} {flags}", 2).stderr
        assert "one off" in refusal
        assert "--drop" not in refusal
    survey.assign(hh=survey.hh + 1)[:-1].to_csv("y.csv", index=False)
    assert "one row off" in run(f"{line} --drop-missing").stderr


@pytest.mark.parametrize("name", [None, "id", "serial"])
def test_row_numbers_are_not_taken_for_ids(run, experiment, name):
    survey, line = experiment
    survey = survey.rename(columns={"hh": "hhid"})
    survey.sample(frac=1, random_state=0).reset_index(drop=True).to_csv("y.csv", index_label=name)
    assert "'hhid'" in run(line, 2).stderr
    assert run(f"{line} --id-column hhid --json")["coef"]["spillover"] == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize(
    ("cell", "status"), [("-99", 0), ("9999999", 0), ("Refused", 2), ("#DIV/0!", 2)]
)
def test_a_code_among_the_outcomes(run, experiment, cell, status):
    survey, line = experiment
    survey.astype(object).replace({"outcome": {survey.outcome[4]: cell}}).to_csv(
        "y.csv", index=False
    )
    said = run(line, status).stderr
    assert "--missing-code" in said
    assert cell in said
    assert not status or "y.csv, line 6: 'outcome' is" in said
    shown = run(f"{line} --missing-code {cell} --drop-missing --json")
    assert (shown["n_units"], shown["coef"]["spillover"]) == (29, pytest.approx(2, abs=0.02))


def test_the_labels_of_an_assignment_outrank_its_codes(run, experiment):
    survey, line = experiment
    survey.to_csv("y.csv", index=False)
    g = pd.read_csv("g.csv")
    g["treated"] = g.treated.map({1: "Treated", 0: "Untreated"}).astype("category")
    g.to_stata("g.dta", write_index=False)
    shown = run(f"{line} --assignment g.dta --json")
    assert shown["coef"]["spillover"] == pytest.approx(2, abs=0.02)


SOURCES = {
    "edges": "edges.csv",
    "matrix": "matrix.csv --matrix",
    "graph": "graph.mtx",
    "groups": "--groups side",
    "coordinates": "--coordinates lat lon --radius 200",
}
FLAGS = {
    "--outcome-id-column third": "edges",
    "--intervention-id-column third": "edges",
    "--weight-column size": "edges",
    "--no-weights": "edges graph",
    "--undirected": "edges graph",
    "--normalize": "edges matrix graph groups coordinates",
    "--drop-unmatched": "edges matrix graph",
    "--leave-out": "groups",
    "--planar": "coordinates",
    "--radius 300": "coordinates",
    "--nearest 1": "coordinates",
    "--ring 200 300": "coordinates",
    "--source-weight lon": "coordinates",
    "--intervention-units more.csv": "edges matrix graph coordinates",
    "--id-column other": "groups coordinates",
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("flag", FLAGS)
def test_every_option_changes_the_network_or_is_refused(run, source, flag):
    units = "unit,other,side,lat,lon\n1,a,l,1,1\n2,b,l,1,2\n3,c,l,1,3.2\n4,d,r,1,5.2\n"
    Path("more.csv").write_text(units + "5,e,r,1,4\n")
    Path("units.csv").write_text(units if "drop" not in flag else units.replace("2,b,l,1,2\n", ""))
    Path("edges.csv").write_text("a,b,weight,third,size\n1,2,2,3,5\n2,3,3,4,6\n1,4,1,2,7\n")
    Path("matrix.csv").write_text("unit,1,2,3,4\n1,0,2,0,1\n2,0,0,3,0\n3,0,0,0,0\n4,0,0,0,0")
    Path("graph.mtx").write_text(
        "%%MatrixMarket matrix coordinate real general\n4 4 3\n1 2 2\n2 3 3\n1 4 1\n"
    )
    line = f"{DESIGN} --no-intercept --units units.csv {SOURCES[source]}"
    if source not in FLAGS[flag]:
        said = run(f"{line} {flag}", 2).stderr
        assert flag.split()[0] in said or "unlisted ids" in said
    elif "drop" in flag:
        assert "unlisted ids" in run(line, 2).stderr
        assert "were dropped" in run(f"{line} {flag}").stderr
    else:
        before = run(f"{line} --json")["fingerprint"]
        assert run(f"{line} {flag} --json")["fingerprint"] != before


def test_that_table_has_every_option_of_a_source():
    tried = " ".join([*FLAGS, *SOURCES.values()])
    assert {name for name in OPTIONS if f"--{name.replace('_', '-')}" not in tried} == {"edges"}


@pytest.mark.parametrize(
    "line",
    [
        f"{DESIGN} w --tol 0.1",
        f"{DESIGN} w --sheet 2",
        f"{DESIGN} w --missing-code zz=9",
        "verify d.zip --id-column hh",
    ],
)
def test_other_options_that_have_no_effect_say_so(run, line):
    Path("w").write_text("ego,f\na,b\nb,c\nc,a")
    run(f"{DESIGN} w")
    assert f"{line.split()[-2]} has no effect" in run(line).stderr


ONLY_IN_PYTHON = re.compile(
    "Expected an? |is not a constraint|DataFrame|CVXPY|units=\\.|Write count=|"
    "holds no code|rows\\(|only your Σ|no tightened|a function\\.|Penalty takes|Repeatable|"
    "To scale an|around=|model\\.(recentered|problem)|"
    "takes a function|takes an Exposure|Give a function|Leave out effect=|with of=|closed form|"
    "a list of the columns|Every row counts|Use evaluate|<t[rh]"
)


def messages(folder):
    for path in folder.rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        inner = [n.value for n in ast.walk(tree) if isinstance(n, ast.Expr)]
        inner += [part for n in ast.walk(tree) if isinstance(n, ast.JoinedStr) for part in n.values]
        for node in set(ast.walk(tree)).difference(inner):
            parts = node.values if isinstance(node, ast.JoinedStr) else [node]
            text = "".join(
                p.value if isinstance(getattr(p, "value", 0), str) else "X" for p in parts
            )
            if re.search(r"[a-z] [a-z]|\(--", text) and "\\" not in text and "|" not in text:
                yield text


def test_messages_speak_of_flags_that_exist_and_never_of_python():
    known = {
        f for c in main.commands.values() for o in c.params for f in (*o.opts, *o.secondary_opts)
    }
    texts = [in_flags(text) for text in messages(Path(cd.__file__).parent)]
    texts = [text for text in texts if not ONLY_IN_PYTHON.search(text) and "(--X)" not in text]
    assert [text for text in texts if re.search(r"\b[a-z_]{2,}=|[a-z]{3}\(|\(--", text)] == []
    assert {flag for text in texts for flag in re.findall(r"--[a-z][a-z-]*[a-z]\b", text)} <= known


def test_a_refused_number_is_named_by_its_flag(run):
    Path("w").write_text("ego,f\na,b\nb,c\nc,a")
    assert "--time-limit must be" in run("design w --out d.zip --time-limit -1", 2).stderr
