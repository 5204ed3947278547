"""The installed command, in processes of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import conicdesign as cd

COMMAND = Path(sys.executable).with_name("conicdesign")


def call(*arguments, **environment):
    environment = (
        os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPROFILEIMPORTTIME": "1"} | environment
    )
    done = subprocess.run(
        [COMMAND, *map(str, arguments)], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, done.stderr[-2000:]
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    return json.loads(done.stdout) if "--json" in arguments else done.stdout, imported


@pytest.mark.parametrize("name", ["cai", "schools"])
def test_the_real_experiments_give_the_python_results(request, data, tmp_path, name):
    experiment, archive, drawn = (
        request.getfixturevalue(name),
        tmp_path / "d.zip",
        tmp_path / "g.csv",
    )
    folder = data / {"cai": "cai_2015", "schools": "miguel_kremer_2004"}[name]
    flags = (
        ["--intervention-units", folder / "intervention_units.csv"]
        if name == "cai"
        else ["--direct"]
    )
    relaxation = cd.solve(
        cd.Problem(experiment.exposure, other=None if name == "cai" else "direct")
    )
    design = cd.implement(relaxation)

    shown, _ = call(
        "design",
        folder / "edges.csv",
        "--units",
        folder / "units.csv",
        *flags,
        "--out",
        archive,
        "--json",
    )
    assert shown["objective"] == pytest.approx(relaxation.objective, rel=1e-7)
    assert shown["gap"] < 1e-3
    assert shown["worst_case_variance"] == pytest.approx(cd.evaluate(design).worst_case_variance)
    assert (shown["n_outcome_units"], shown["n_intervention_units"]) == experiment.exposure.shape

    text, drawing = call("draw", archive, "--seed", 11, "--out", drawn, OPENBLAS_NUM_THREADS="2")
    g = design.draw(seed=11)
    assert shown["fingerprint"] in text
    pd.testing.assert_series_equal(pd.read_csv(drawn, index_col="unit").treated, g)

    shown, estimating = call(
        "estimate", archive, "--assignment", drawn, "--outcomes", folder / "units.csv", "--json"
    )
    fit = cd.estimate(design, g, experiment.units.outcome)
    assert shown["coef"] == pytest.approx(fit.coef.to_dict(), rel=1e-4)
    assert shown["se"] == pytest.approx(fit.se.to_dict(), rel=1e-4)

    shown, verifying = call("verify", archive, "--assignment", drawn, "--seed", 11, "--json")
    assert shown["passed"]
    assert "numpy" in drawing & estimating & verifying
    assert not {"cvxpy", "scs", "clarabel"} & (drawing | estimating | verifying)


def test_help_imports_nothing_numerical():
    text, imported = call("design", "--help")
    assert "Examples:" in text
    assert "click" in imported
    assert not {"numpy", "pandas"} & imported


def test_the_demo_on_a_console_without_greek_letters():
    text, _ = call("demo", PYTHONIOENCODING="cp1252")
    assert "certified gap" in text
    assert "over Bernoulli" in text


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_standard_output_is_an_error_like_any_other():
    with Path("/dev/full").open("w") as full:
        done = subprocess.run([COMMAND, "--help"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)


TERMINATED = """
import os, signal, sys
from conicdesign.cli import main
from conicdesign.io.tables import write

write._WRITERS[".csv"] = lambda table, path: os.kill(os.getpid(), signal.SIGTERM)
main(sys.argv[1:])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_terminated_command_leaves_no_file(tmp_path):
    archive = Path(__file__).parents[1] / "io" / "archives" / "v1_bernoulli.zip"
    arguments = ["draw", archive, "--seed", "1", "--out", tmp_path / "g.csv"]
    assert subprocess.run([sys.executable, "-c", TERMINATED, *arguments]).returncode == 143
    assert not list(tmp_path.iterdir())
