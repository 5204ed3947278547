"""How a solve ends: with a result, a fallback, a warning, a refusal, or Ctrl-C."""

import dataclasses
import math
import pickle
import signal
import subprocess
import sys
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest

import conicdesign as cd
from conicdesign import memory
from conicdesign.relaxation.routes import barrier, conic, solvers
from conicdesign.relaxation.routes.solvers import SOLVERS
from tests.relaxation.reference import CONIC, ROUTES, assert_certified, network, solve_by, solved
from tests.support import leave_out_network

W = network(8)
CAP = cd.CorrelationBounds(-0.2, 0.2)


@pytest.mark.parametrize("solver", ROUTES)
@pytest.mark.parametrize("p", [1, 2, 3, math.inf])
def test_isolated_units_and_shocks_that_reach_nobody_are_ordinary(solver, p):
    relaxation = cd.solve(cd.Problem(np.pad(W, (0, 2)), p=p), solver=solver)
    assert_certified(relaxation)
    np.testing.assert_array_equal(relaxation.covariance()[8:], np.eye(10)[8:] / 4)


@pytest.mark.parametrize("other", [None, "direct"])
def test_a_solver_that_gives_up_is_replaced(monkeypatch, other):
    monkeypatch.setattr(SOLVERS["scs"], "solve", lambda *_: "solver_error")
    monkeypatch.setattr(barrier, "MAX_ROWS", 0)
    relaxation = cd.solve(cd.Problem(W, other=other, constraints=[CAP]), solver="scs")
    assert_certified(relaxation)
    assert list(relaxation.blocks["solver"]) == ["clarabel"]


def test_a_wrong_answer_called_optimal_gets_its_true_gap(monkeypatch):
    best, honest = solved(W, CAP), conic.Formulation.proposals

    def lie(self, *arguments, **options):
        wrong = {"factors": [np.eye(8)]}
        return [
            dataclasses.replace(answer, **wrong) for answer in honest(self, *arguments, **options)
        ]

    monkeypatch.setattr(conic.Formulation, "proposals", lie)
    monkeypatch.setattr(barrier, "MAX_ROWS", 0)
    with pytest.warns(cd.ConicDesignWarning, match="No solver got closer"):
        relaxation = cd.solve(best.problem)
    assert_certified(relaxation, gap=0.5)
    assert relaxation.certificate.gap == pytest.approx(1 - relaxation.objective / best.objective)


@pytest.mark.parametrize("solver", ROUTES)
@pytest.mark.parametrize("other", [None, "direct"])
@pytest.mark.parametrize("constraints", [[], [CAP, cd.FixedCount()]])
def test_out_of_time_it_returns_a_feasible_matrix_with_its_true_gap(solver, other, constraints):
    best = solved(W, *constraints, p=3, other=other)
    with pytest.warns(cd.ConicDesignWarning, match="time limit"):
        hurried = cd.solve(best.problem, solver=solver, time_limit=0)
    assert_certified(hurried, gap=0.5)
    assert hurried.objective < best.objective < hurried.certificate.upper_bound


@pytest.mark.parametrize("solver", CONIC)
def test_the_solver_is_told_how_much_time_is_left(solver):
    X = cp.Variable((30, 30), PSD=True)
    problem = cp.Problem(cp.Maximize(cp.trace(network(30) @ X)), [cp.diag(X) == 1])
    assert SOLVERS[solver].solve(problem, 1e-12, deadline=0) != "optimal"


def test_out_of_time_before_any_feasible_point_it_says_so():
    far = cd.Custom(lambda S: cp.abs(S[0, 1] + 0.2) <= 0.01)
    with pytest.raises(cd.SolverError, match="time limit"):
        cd.solve(cd.Problem(W, constraints=[far]), time_limit=0)


INTERRUPTED = """
import os, signal, sys, threading
import numpy as np
import conicdesign as cd
from conicdesign.relaxation.routes.solvers import SOLVERS

name, size = sys.argv[1], int(sys.argv[2])
kind = type(SOLVERS[name])
run = kind._run

def interrupted(*arguments):
    os.write(1, b"started")
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    run(*arguments)
    os.write(1, b"ran to its end")

signal.signal(signal.SIGINT, signal.default_int_handler)
kind._run = interrupted
W = np.random.default_rng(0).normal(size=(size, size)) * np.logspace(-2, 2, size)
cd.solve(cd.Problem(W, p=3, constraints=[cd.CorrelationBounds(-0.1, 0.1)]), solver=name)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(("solver", "size"), [("scs", 60), ("clarabel", 35)])
def test_ctrl_c_stops_the_solver_and_starts_no_other(solver, size):
    command = [sys.executable, "-c", INTERRUPTED, solver, str(size)]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    assert ended.returncode == -signal.SIGINT
    assert ended.stderr.strip().endswith("KeyboardInterrupt")
    assert ended.stdout == "started"


def test_clarabel_stops_working_after_ctrl_c(monkeypatch):
    run, results = solvers._interruptible, []

    def interrupt(futures, _):
        results.extend(futures)
        raise KeyboardInterrupt

    def after_the_interrupt(call):
        return run(lambda stop: stop.wait(60) and call(stop))

    monkeypatch.setattr(solvers, "wait", interrupt)
    monkeypatch.setattr(solvers, "_interruptible", after_the_interrupt)
    with pytest.raises(KeyboardInterrupt):
        cd.solve(cd.Problem(network(10)), solver="clarabel")
    assert str(results[0].result().status) == "CallbackTerminated"


def test_the_warnings_of_scs_are_not_printed(capsys):
    def noisy(*_):
        sys.stdout.write("WARNING")
        return {"info": {"status_val": 1}}

    SOLVERS["scs"]._run(mock.Mock(solve_via_data=noisy), {}, {}, False, None)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(("solver", "size"), [("clarabel", 80), ("clarabel", 500), ("scs", 2_100)])
def test_a_block_too_large_for_the_solver_is_refused_before_any_model(monkeypatch, solver, size):
    monkeypatch.delattr(conic, "Formulation")
    with pytest.raises(cd.TooLargeError, match=r"GB.*solver='auto'"):
        cd.solve(cd.Problem(network(size)), solver=solver)


def test_work_that_does_not_fit_in_memory_is_refused(monkeypatch):
    problem = cd.Problem(network(1_000), p=3)
    monkeypatch.setattr(memory, "available", lambda: 1e6)
    with pytest.raises(cd.TooLargeError, match=r"needs about .* GB.*p = 1 or 2"):
        cd.solve(problem)


def test_the_dual_refuses_what_it_cannot_take():
    with pytest.raises(cd.TooLargeError, match="3,160 constraint rows"):
        cd.solve(cd.Problem(network(80), constraints=[CAP]), solver="dual")
    curved = cd.Custom(lambda S: cp.norm(S, "fro") <= 1, label="curved")
    with pytest.raises(cd.InputError, match="'curved' is not linear"):
        cd.solve(cd.Problem(W, constraints=[curved]), solver="dual")


@pytest.mark.parametrize(
    "options",
    [{"solver": "mosek"}, {"tol": 0}, {"tol": math.nan}, {"time_limit": -1}, {"n_jobs": 0}],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises(cd.InputError, match=next(iter(options))):
        cd.solve(cd.Problem(W), **options)


def test_only_a_problem_can_be_solved():
    with pytest.raises(cd.InputError, match=r"Use Problem\(W\)"):
        cd.solve(W)


def test_a_costly_automatic_split_is_reported():
    with pytest.warns(cd.ConicDesignWarning, match="blocks='exact'"):
        cd.solve(cd.Problem(np.kron(np.eye(2), np.ones((110, 110))), blocks="components"))


@pytest.mark.parametrize("method", ["gaussian", "mixture"])
def test_a_costly_split_is_undone_where_the_whole_is_quick(method):
    problem = cd.Problem(leave_out_network([30] * 10))
    relaxation = cd.solve(problem)
    whole = cd.solve(problem.replace(blocks="exact"), solver="dual")
    assert relaxation.certificate.gap < 1e-6
    assert relaxation.objective == pytest.approx(whole.objective, rel=1e-6)
    assert cd.verify(cd.implement(relaxation, method=method))


def test_lists_stay_within_villages_under_the_certificate_of_the_whole(tmp_path):
    network, units = cd.village_network(villages=6, size=40)
    relaxation = cd.solve(cd.Problem(network, other={}, constraints=[cd.FixedCount(units.village)]))
    design = cd.implement(relaxation)
    assert len(relaxation.blocks) == 1
    assert design.certificate is relaxation.certificate
    apart = np.not_equal.outer(*[units.village.to_numpy()] * 2)
    assert not design.covariance().to_numpy()[apart].any()
    cd.save(design, tmp_path / "design.zip")
    assert cd.verify(cd.load(tmp_path / "design.zip"))


def test_the_result_is_silent_immutable_and_portable(capfd):
    relaxation = solved(W, CAP, other="direct")
    assert capfd.readouterr() == ("", "")
    assert "certified gap" in repr(relaxation)
    assert "CorrelationBounds" in relaxation._repr_html_()
    with pytest.raises(dataclasses.FrozenInstanceError):
        relaxation.problem = None
    for table in (relaxation.covariance(), relaxation.c, relaxation.ell, relaxation.blocks):
        table.iloc[0] = table.iloc[-1] * 2
    assert_certified(pickle.loads(pickle.dumps(relaxation)))


def bisection(size):
    links = np.triu(np.random.default_rng(1).random((size, size)) < 2.5 / size, 1) * 1.0
    values, vectors = np.linalg.eigh(np.diag((links + links.T).sum(axis=1)) - links - links.T)
    W = (vectors * np.sqrt(values[-1] - values)) @ vectors.T
    return cd.Problem(W, p=np.inf, intercept=False, constraints=[cd.FixedCount()])


def test_the_barrier_method_takes_few_steps_on_a_sparse_graph(caplog):
    with caplog.at_level("DEBUG", "conicdesign"):
        assert_certified(solve_by(bisection(200), "dual"))
    assert 0 < caplog.text.count("barrier: gap") < 40


def test_out_of_time_at_infinite_p_the_gap_is_still_small():
    with pytest.warns(cd.ConicDesignWarning, match="time limit"):
        assert_certified(cd.solve(bisection(200), solver="dual", time_limit=0), gap=0.3)


def test_scs_hands_over_when_its_budget_is_spent(monkeypatch):
    monkeypatch.setattr("conicdesign.relaxation.routes.conic._budget", lambda _: 5)
    problem = cd.Problem(W, p=3, constraints=[cd.FixedCount()])
    with mock.patch.object(conic, "solve_conic", wraps=conic.solve_conic) as scs:
        relaxation = cd.solve(problem)
    assert scs.call_count == 1
    assert set(relaxation.blocks.solver) == {"dual"}
    assert_certified(relaxation)
