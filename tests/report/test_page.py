import html
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import conicdesign as cd
from conicdesign.report.words import Words
from tests.support import optimal

HOSTILE = "<script>document.title='run'</script><img src=x>"
NETWORK, HOUSEHOLDS = cd.village_network(4)


@pytest.fixture(scope="module")
def design():
    balance = cd.Balance(HOUSEHOLDS.wealth, 0.1, label=HOSTILE)
    problem = cd.Problem(NETWORK, covariates=HOUSEHOLDS.x.rename(HOSTILE), constraints=[balance])
    with pytest.warns(cd.ConicDesignWarning, match="breaks"):
        return optimal(problem, "gaussian")


def in_browser(page, profile):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("Chromium is not installed")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *flags, f"--user-data-dir={profile}", "--dump-dom", page.as_uri()]
    return subprocess.run(
        command, capture_output=True, encoding="utf-8", timeout=120, check=True
    ).stdout


def test_the_page_in_a_browser(design, tmp_path):
    cd.write_report(design, tmp_path / "report.html")

    # A copy without its ban on scripts, so that a probe can ask the browser what it rendered.
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    probe = """<script>onload = () => { document.body.textContent = [
        document.title, document.scripts.length, [...document.images].map(i => i.naturalWidth),
        performance.getEntriesByType("resource").length,
        document.body.innerText].join("|") }</script>"""
    copy = tmp_path / "probed.html"
    copy.write_text(re.sub("<meta http-equiv.*>", "", page) + probe, encoding="utf-8")
    shown = in_browser(copy, tmp_path / "profile").partition("<body>")[2]
    title, scripts, widths, requests, text = shown.split("|", 4)

    evaluation = cd.evaluate(design)
    assert title == f"Experimental design {design.fingerprint[:12]}"
    assert (scripts, widths, requests) == ("1", "750,750,750", "0")
    assert f"{evaluation.gain:+.0%}" in text
    assert f"{design.certificate.upper_bound:.8g}" in page
    assert "objective" not in text  # It is folded away.
    assert "&lt;img src=x&gt;\tImbalance with at most 0.1 times" in text
    assert f"{evaluation.constraints.value.iloc[0]:.4g}\tNO" in text
    assert "The design breaks" in text


def test_without_matplotlib_it_says_so_and_has_no_pictures(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.warns(cd.ConicDesignWarning, match=r"no pictures.*\[plot\]"):
        cd.write_report(cd.complete(cd.Problem(NETWORK), count=30), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "exactly 30 units" in page
    assert "<img" not in page


PROBLEM = cd.Problem(NETWORK, other="direct")
CHANCES = pd.Series(np.resize([0.5, 0.5, 0.5, 0], len(HOUSEHOLDS)), HOUSEHOLDS.index)


def test_it_speaks_as_a_co_author_would(tmp_path):
    constraints = [cd.Budget(CHANCES), cd.FixedCount(HOUSEHOLDS.village)]
    cd.save(optimal(PROBLEM.replace(constraints=constraints)), tmp_path / "my study.zip")
    design, options = cd.load(tmp_path / "my study.zip"), {"units": "households", "by": ["caste"]}
    cd.write_report(design, tmp_path / "plan.html", title="Rain & rice", sigma=2, **options)
    page = html.unescape((tmp_path / "plan.html").read_text(encoding="utf-8"))
    own = CHANCES[HOUSEHOLDS.village == 0]
    for words in (
        "<h1>Rain & rice</h1>",
        "Half of the eligible households in each of 4 villages are treated.",
        f"<td>0</td><td>{len(own)}</td><td>{(own == 0).sum()}</td><td>{int(own.sum())}",
        "yᵢ = β₁·spilloverᵢ + β₂·directᵢ + controlsᵢ·γ + εᵢ",
        "The share of its neighbours that are treated.",
        f"<td>{cd.minimum_detectable_effect(design, of='direct', sigma=2):.3g}<",
        "by subgroup (caste)",
        "conicdesign verify 'my study.zip' --assignment",
    ):
        assert words in page
    assert "0.25" not in page.partition('id="constraints"')[2].partition("</table>")[0]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: cd.bernoulli(PROBLEM, q=0.3), r"30% of the \d+ homes are treated, on average\."),
        (lambda: cd.complete(PROBLEM, count=7), r"Exactly 7 of the \d+ homes are treated\."),
        (
            lambda: cd.stratified(PROBLEM, HOUSEHOLDS.village),
            "Half of the homes in each of 4 strata",
        ),
        (lambda: cd.cluster(PROBLEM, HOUSEHOLDS.village), "Half .* assigned in 4 groups"),
        (lambda: cd.bernoulli(PROBLEM, q=0.2 + CHANCES), "Each of .* from 0.2 to 0.7"),
        (
            lambda: cd.stratified(
                PROBLEM.replace(arms={"a": 0.5, "b": 0.25, "c": 0.25}), HOUSEHOLDS.village
            ),
            "Of the homes in each of 4 strata, every draw assigns half to “a”, a quarter to “b”",
        ),
    ],
)
def test_each_kind_of_design_in_words(make, words):
    assert re.match(words, Words(make(), "homes").summary)
