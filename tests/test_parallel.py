import os
from functools import partial

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import conicdesign as cd
from conicdesign import parallel
from conicdesign.relaxation import schedule


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(scope="module")
def problem():
    """Six blocks, each constrained and so a task of its own."""
    exposure, households = cd.village_network(6, 6)
    constraints = [cd.FixedCount(households["village"]), cd.CorrelationBounds(-0.6, 0.6)]
    return cd.Problem(exposure, intercept=False, constraints=constraints)


@pytest.fixture(scope="module")
def expected(problem):
    return cd.solve(problem).covariance()


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 60}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        distributed.Client(local) as client,
    ):
        yield client


@pytest.mark.parametrize("n_jobs", [None, 1, np.int64(2), -1])
def test_results_come_in_order(n_jobs):
    with joblib.parallel_config(backend="threading"):
        assert list(parallel.run(abs, range(-9, 0), n_jobs=n_jobs)) == list(range(9, 0, -1))
        assert list(parallel.run(abs, [], n_jobs=n_jobs)) == []


@pytest.mark.parametrize("n_jobs", [0, 1.5, "all"])
def test_a_bad_number_of_workers_is_refused(n_jobs):
    with pytest.raises(cd.InputError, match="n_jobs"):
        list(parallel.run(abs, [1, 2], n_jobs=n_jobs))


def test_blas_keeps_to_one_thread_until_the_last_caller_leaves(monkeypatch):
    monkeypatch.setattr(parallel, "_holds", {})
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        first, second = parallel.single_threaded(), parallel.single_threaded()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert blas_threads() == {1}
        assert blas_threads() == before
        assert list(parallel.run(lambda _: blas_threads(), [0, 1])) == [{1}, {1}]
        assert list(parallel.run(lambda _: blas_threads(), [0])) == [before]


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_any_workers_give_the_same_matrix(problem, expected, backend):
    with joblib.parallel_config(backend=backend):
        np.testing.assert_array_equal(cd.solve(problem, n_jobs=2).covariance(), expected)


def test_infeasibility_in_a_worker_is_explained(problem):
    impossible = [*problem.constraints, cd.CorrelationBounds(lower=0, label="positive")]
    with pytest.raises(cd.InfeasibleError) as raised:
        cd.solve(problem.replace(constraints=impossible), n_jobs=2)
    assert raised.value.constraints == ("FixedCount", "positive")


def test_a_dask_cluster_gives_the_same_matrix(problem, expected, cluster):
    with joblib.parallel_config(backend="dask"):
        np.testing.assert_array_equal(cd.solve(problem).covariance(), expected)
    assert sum(cluster.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0


def test_a_dask_cluster_gives_the_same_simulation(problem, cluster):
    design, errors = cd.bernoulli(problem), cd.ErrorModel.homoskedastic()
    here = cd.simulate(design, errors, draws=1200, seed=0)
    with joblib.parallel_config(backend="dask", n_jobs=-1):
        assert cd.simulate(design, errors, draws=1200, seed=0).equals(here)


def test_a_dask_worker_may_die_midway(problem, expected, cluster, monkeypatch, tmp_path):
    def die_once(solve, batch):
        solutions = solve(batch)
        if (
            12 in batch.requests[0].blocks[0].shocks
            and os.getpid() != parent
            and not marker.exists()
        ):
            marker.touch()
            os._exit(1)
        return solutions

    marker, parent = tmp_path / "died", os.getpid()
    monkeypatch.setattr(schedule, "solve_batch", partial(die_once, schedule.solve_batch))
    with joblib.parallel_config(backend="dask"):
        np.testing.assert_array_equal(cd.solve(problem).covariance(), expected)
    assert marker.exists()
