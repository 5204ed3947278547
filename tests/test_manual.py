"""The manual's examples run, and its links and its list of names are right."""

import doctest
import inspect
import os
import re
import subprocess
import sys
from decimal import Decimal
from itertools import pairwise
from operator import attrgetter
from pathlib import Path

import cvxpy
import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient

import conicdesign as cd

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
pytestmark = pytest.mark.filterwarnings("error::conicdesign.errors.ConicDesignWarning")

NUMBER = r"-?\d+\.?\d*(?:e[-+]\d+)?"


def blocks(page):
    return re.findall(r"^```([\w ]+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.fixture(autouse=True)
def _as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, capsys):
    """A ``text`` block is the output of the block before it. A ``toml`` block names its file."""
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        assert (linked := page.parent / target if target else page).exists()
        assert not anchor or anchor in anchors(linked), f"{target}#{anchor}"
    names, printed = {}, ""
    for (language, code), (following, _) in pairwise([*blocks(page), ("", "")]):
        if language == "python":
            exec(code, names)
            printed = capsys.readouterr().out
            assert bool(printed) == following.startswith("text"), code
        elif language == "sh":
            done = subprocess.run(["sh", "-e", "-c", code], capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
            assert "Warning" not in done.stderr
            printed = done.stdout
        elif language == "toml":
            Path(code.split()[1]).write_text(code)
        elif language.startswith("text"):
            assert re.sub(NUMBER, "", printed).split() == re.sub(NUMBER, "", code).split()
            if language != "text varies":  # With the machine, as the draws of a mixture do.
                pairs = zip(re.findall(NUMBER, code), re.findall(NUMBER, printed), strict=True)
                assert [(a, b) for a, b in pairs if not agree(a, b)] == []


def agree(shown, found):
    """To 0.2%, or to the last decimal that is shown."""
    last = 10.0 ** Decimal(shown).as_tuple().exponent if "." in shown else 0
    return float(found) == pytest.approx(float(shown), rel=2e-3, abs=max(1.01 * last, 1e-6))


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


@pytest.mark.filterwarnings("ignore::conicdesign.errors.ConicDesignWarning")
@pytest.mark.parametrize("name", [*cd.__all__, *(f"plots.{name}" for name in cd.plots.__all__)])
def test_the_examples_of_a_docstring(name):
    names, value = {"cd": cd, "cp": cvxpy, "np": np, "pd": pd}, attrgetter(name)(cd)
    assert not inspect.isfunction(value) or ">>>" in value.__doc__
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for found in doctest.DocTestFinder().find(value, name, globs=names):
        assert not runner.run(found).failed


def test_the_api_page_has_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in cd.__all__ if f"`{name}`" not in page] == []
    assert all(getattr(cd, name).__doc__ for name in cd.__all__)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_has_its_outputs(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")

    def outputs(notebook):
        return [
            [sorted(o.get("data", [o.get("name")])) for o in c.get("outputs", [])]
            for c in notebook.cells
        ]

    saved = nbformat.read(path, 4)
    fresh = NotebookClient(nbformat.read(path, 4), timeout=300).execute()
    assert outputs(fresh) == outputs(saved)
