import pytest

import conicdesign as cd
from conicdesign import progress
from tests.support import random_network


@pytest.fixture
def titles(monkeypatch):
    """Those of all phases that somebody watched."""
    seen = set()

    class Watched(progress.Phase):
        def __init__(self, title, total):
            super().__init__(title, total)
            seen.update([title] * (progress._phases.get() is not None))

    monkeypatch.setattr(progress, "Phase", Watched)
    return seen


def test_every_phase_is_shown_when_asked_and_only_then(titles):
    problem = cd.Problem(random_network(20), other="direct", constraints=[cd.FixedCount()])
    design = cd.implement(cd.solve(problem, solver="dual"))
    assert not titles
    cd.implement(cd.solve(problem, solver="dual", progress=True), progress=True)
    with progress.shown(True):
        cd.instrument(design, design.draw(seed=0))
    for phase in ("Solving", "Searching for c", "barrier", "Implementing", "round", "instrument"):
        assert any(phase in title for title in titles), phase


def test_the_line_goes_to_standard_error(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_REFRESH_SECONDS", 0.001)
    printed = ""
    with progress.shown(True), progress.phase("Solving"), progress.phase("batch", 7):
        while "Solving: batch 0/7" not in printed:
            out, err = capsys.readouterr()
            printed += err
            assert not out
