"""Running independent tasks through joblib, with results that do not depend on the workers."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from numbers import Integral
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from conicdesign import progress
from conicdesign.errors import InputError

Task = TypeVar("Task")
Result = TypeVar("Result")

_SMALL_ORDER = 500
"""Up to this order, threads cost more than they save."""

_lock = threading.Lock()
_holds: dict[Any, list[int]] = {}
"""For each BLAS, its own number of threads, once for each caller that holds it to one."""


@cache
def _pools() -> list[Any]:
    import scipy.linalg  # noqa: F401  SciPy brings a second BLAS, which must be loaded to be seen.

    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def _held(pools: Sequence[Any]) -> Iterator[None]:
    """The limit is process-wide, so it is lifted only when the last caller that asked leaves."""
    with _lock:
        for pool in pools:
            holds = _holds.setdefault(pool, [])
            holds.append(holds[0] if holds else pool.num_threads)
            pool.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            for pool in pools:
                threads = _holds[pool].pop()
                if not _holds[pool]:
                    pool.set_num_threads(threads)


def single_threaded() -> AbstractContextManager[None]:
    """Hold BLAS to one thread, which is faster on small matrices and fixes the order of sums."""
    return _held(_pools())


def threads_for(order: int) -> AbstractContextManager[None]:
    """One BLAS thread for small matrices, and else all of NumPy's.

    Where SciPy has a BLAS of its own, its idle threads would spin on the cores that NumPy needs.
    """
    if order <= _SMALL_ORDER:
        return single_threaded()
    return _held([pool for pool in _pools() if Path(pool.filepath).parent.name == "scipy.libs"])


def _run_single_threaded(function: Callable[[Task], Result], task: Task) -> Result:
    with single_threaded():
        return function(task)


def threads() -> int:
    """How many to use for sparse products, which more than a few cannot feed with memory."""
    from joblib import cpu_count

    return min(cpu_count(), 4)


def check_jobs(n_jobs: int | None) -> None:
    """Refuse what is no number of workers."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"n_jobs must be a number of workers, or -1 for all cores: {n_jobs!r}.")


def run(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    n_jobs: int | None = None,
    title: str = "batch",
) -> Iterator[Result]:
    """Yield ``function(task)`` for each task, in order, as the steps of a phase.

    A lone task runs here with every BLAS thread. Several get one thread each wherever they run,
    so workers are not oversubscribed and the numbers are the same for any ``n_jobs``.
    """
    check_jobs(n_jobs)
    if len(tasks) <= 1:
        yield from map(function, tasks)
        return

    from joblib import Parallel, delayed

    calls = (delayed(_run_single_threaded)(function, task) for task in tasks)
    results = Parallel(n_jobs=n_jobs, return_as="generator")(calls)
    yield from progress.steps(results, title, len(tasks))
