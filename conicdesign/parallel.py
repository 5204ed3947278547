"""Running independent tasks through joblib, with results that do not depend on the workers."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from conicdesign import progress
from conicdesign.errors import InputError

Task = TypeVar("Task")
Result = TypeVar("Result")

_lock = threading.Lock()
_limits: list[Any] = []


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  SciPy brings a second BLAS, which must be loaded to be seen.

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded() -> Iterator[None]:
    """Hold BLAS to one thread, which is faster on small matrices and fixes the order of sums.

    The limit is process-wide, so it is lifted only when the last thread that asked for it leaves.
    """
    with _lock:
        _limits.append(_limits[0] if _limits else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()


def threads_for(order: int) -> AbstractContextManager[None]:
    """One BLAS thread for matrices up to this order if it is small, and else all of them."""
    return single_threaded() if order <= 1000 else nullcontext()


def _run_single_threaded(function: Callable[[Task], Result], task: Task) -> Result:
    with single_threaded():
        return function(task)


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
