import os
import re
import shutil
import subprocess
import sys

import pytest

import conicdesign as cd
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
    assert f"{design.certificate.upper_bound:.8g}" in text
    assert f"&lt;img src=x&gt;\tat most 0.1\t{evaluation.constraints.value.iloc[0]:.4g}\tNO" in text
    assert "The design breaks" in text


def test_without_matplotlib_it_says_so_and_has_no_pictures(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.warns(cd.ConicDesignWarning, match=r"no pictures.*\[plot\]"):
        cd.write_report(cd.complete(cd.Problem(NETWORK), count=30), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "exactly 30 units" in page
    assert "<img" not in page
