"""One adapter per conic solver: its options, its limits, and how it stops."""

import io
import logging
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import redirect_stdout
from typing import Any

from scipy import sparse

from conicdesign import memory
from conicdesign.errors import TooLargeError

logger = logging.getLogger(__name__)

CVXPY_LOCK = threading.RLock()
"""CVXPY is not thread-safe, and Dask may run tasks in threads."""

Call = Callable[[threading.Event], Any]
"""Runs a solver, which should give up once the event is set."""

_REMEDY = "Use solver='auto' (--solver auto), or split the problem with blocks= (--blocks)."


class Solver(ABC):
    """A conic solver behind CVXPY."""

    name: str
    largest_cone: int

    def require(self, order: int, units: int) -> None:
        """Refuse a semidefinite cone that is too large, before it is built."""
        work = f"A block of {units:,} units in {self.name} (a cone of order {order:,})"
        if order > self.largest_cone:
            raise TooLargeError(
                f"{work} is too large: it needs about {8e-9 * self._floats(order):,.1f} GB of "
                f"memory, and the limit is order {self.largest_cone:,}. {_REMEDY}"
            )
        memory.require(self._floats(order), work, _REMEDY)

    def solve(
        self,
        problem: Any,
        accuracy: float,
        deadline: float,
        saddle: bool = False,
        iterations: int | None = None,
    ) -> str:
        """Solve in place and return CVXPY's status, which is a hint and no evidence.

        This takes ``problem.solve`` apart, because that reports Ctrl-C as a failed solve.
        """
        data, chain, inverse = problem.get_problem_data(
            self.name.upper(), canon_backend="SCIPY", solver_opts={}
        )
        options = self._options(accuracy, min(max(deadline - time.time(), 1e-3), 1e9), saddle)
        if iterations:
            options["max_iters"] = min(iterations, options["max_iters"])
        raw = self._run(self._call(chain.solver, data, options))
        solution = chain.invert(raw, inverse)
        logger.debug(
            "%s: %s after %s iterations", self.name, solution.status, solution.attr.get("num_iters")
        )
        if solution.primal_vars:
            problem.unpack(solution)
        return solution.status

    def _call(self, interface: Any, data: dict[str, Any], options: dict[str, Any]) -> Call:
        """What runs the solver, given CVXPY's ``interface`` to it."""
        return lambda _: interface.solve_via_data(data, False, False, options)

    @abstractmethod
    def _floats(self, order: int) -> float: ...

    @abstractmethod
    def _options(self, accuracy: float, seconds: float, saddle: bool) -> dict[str, Any]: ...

    @abstractmethod
    def _run(self, call: Call) -> Any: ...


class _Scs(Solver):
    """First-order: an eigendecomposition per iteration, and about a hundred iterations."""

    name, largest_cone = "scs", 2_000

    def _floats(self, order: int) -> float:
        return 220.0 * order**2

    def _options(self, accuracy: float, seconds: float, saddle: bool) -> dict[str, Any]:
        # The model is balanced, so the best scale is near 1, and adapting it starts from there.
        # A saddle point in c is often degenerate, and stalls at the smaller scale.
        # Accelerating every iteration, and not every tenth, about halves their number.
        # QDLDL is twice as fast here as the MKL default, and does not depend on the thread count.
        return {
            "eps": accuracy,
            "time_limit_secs": seconds,
            "max_iters": 5_000,
            "scale": 1.0 if saddle else 0.5,
            "acceleration_interval": 1,
            "linear_solver": "qdldl",
        }

    def _run(self, call: Call) -> Any:
        import scs

        with redirect_stdout(io.StringIO()) as printed:  # Its warnings ignore verbose=False.
            raw = call(threading.Event())  # It watches for Ctrl-C itself.
        if printed.getvalue():
            logger.debug("scs: %s", printed.getvalue().strip())
        if raw["info"]["status_val"] == scs.SIGINT:
            raise KeyboardInterrupt
        return raw


class _Clarabel(Solver):
    """Interior-point: robust, but it stores a dense square of order n(n+1)/2."""

    name, largest_cone = "clarabel", 130

    def _floats(self, order: int) -> float:
        return 7 * (order * (order + 1) / 2) ** 2

    def _options(self, accuracy: float, seconds: float, saddle: bool) -> dict[str, Any]:
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), accuracy / 10)
        return {**tolerances, "time_limit": seconds, "max_threads": 1}

    def _call(self, interface: Any, data: dict[str, Any], options: dict[str, Any]) -> Call:
        """CVXPY has no way to pass on the callback that stops Clarabel."""
        import clarabel
        from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

        quadratic = sparse.triu(data.get("P", sparse.csc_array((len(data["c"]),) * 2))).tocsc()
        cones, settings = (
            dims_to_solver_cones(data["dims"]),
            interface.parse_solver_opts(False, options),
        )

        def call(stop: threading.Event) -> Any:
            solver = clarabel.DefaultSolver(
                quadratic, data["c"], data["A"], data["b"], cones, settings
            )
            solver.set_termination_callback(lambda _: stop.is_set())
            return solver.solve()

        return call

    def _run(self, call: Call) -> Any:
        """Clarabel never looks for Ctrl-C, so wait for it in a thread that does."""
        result: Future[Any] = Future()
        stop = threading.Event()

        def work() -> None:
            try:
                result.set_result(call(stop))
            except BaseException as error:
                result.set_exception(error)

        threading.Thread(target=work, daemon=True).start()
        try:
            while not wait([result], 0.1).done:  # On Windows, only a timed wait can be interrupted.
                pass
            return result.result()
        finally:
            stop.set()


SOLVERS: dict[str, Solver] = {solver.name: solver for solver in (_Scs(), _Clarabel())}
