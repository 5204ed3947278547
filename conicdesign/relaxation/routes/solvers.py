"""One adapter per conic solver: its options, its limits, and how it stops."""

import io
import logging
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from contextlib import nullcontext, redirect_stdout
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

from scipy import sparse

from conicdesign import memory
from conicdesign.errors import InputError, TooLargeError, listing

logger = logging.getLogger(__name__)

CVXPY_LOCK = threading.RLock()
"""CVXPY is not thread-safe, and Dask may run tasks in threads."""

Data = dict[str, Any]

_REMEDY = "Use solver='auto' (--solver auto), or split the problem with blocks= (--blocks)."


class Hints(NamedTuple):
    """For SCS: whether there is a c or a penalty, a budget, and where to keep its last iterate."""

    saddle: bool = False
    priced: bool = False
    iterations: int | None = None
    cache: Data | None = None


_NO_HINTS = Hints()


@dataclass(unsafe_hash=True)
class Solver:
    """Any conic solver behind CVXPY, with a user's ``options``. Its size limit is a guess."""

    name: str
    options: Mapping[str, Any] = field(default_factory=dict, compare=False)
    largest_cone: ClassVar[int] = 2_000
    tunable: ClassVar[bool] = False
    """Whether it can be asked for more accuracy."""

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
        hints: Hints = _NO_HINTS,
    ) -> str:
        """Solve in place and return CVXPY's status, which is a hint and no evidence.

        This takes ``problem.solve`` apart, because that reports Ctrl-C as a failed solve.
        """
        import cvxpy as cp

        options = self._options(accuracy, min(max(deadline - time.time(), 1e-3), 1e9), hints)
        options |= self.options
        verbose = bool(options.pop("verbose", False))
        try:
            data, chain, inverse = problem.get_problem_data(
                self.name.upper(), canon_backend="SCIPY", solver_opts={}
            )
        except cp.SolverError:
            raise InputError(
                f"{self.name} lacks a cone that this problem needs. All need semidefinite ones, "
                "and a p other than 1, 2 and ∞ needs power cones. Use solver='auto' (--solver "
                "auto)."
            ) from None
        try:
            raw = self._run(chain.solver, data, options, verbose, hints.cache)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            if not self.options:
                raise
            raise InputError(
                f"{self.name} failed with the options {listing(self.options)} ({error}). Correct "
                "solver_options (--solver-option)."
            ) from error
        solution = chain.invert(raw, inverse)
        logger.debug(
            "%s: %s after %s iterations", self.name, solution.status, solution.attr.get("num_iters")
        )
        if solution.primal_vars:
            problem.unpack(solution)
        return solution.status

    def _floats(self, order: int) -> float:
        return 220.0 * order**2

    def _options(self, accuracy: float, seconds: float, hints: Hints) -> dict[str, Any]:
        return {}

    def _run(
        self, interface: Any, data: Data, options: Data, verbose: bool, cache: Data | None
    ) -> Any:
        """The raw result, from CVXPY's ``interface`` to the solver."""
        return interface.solve_via_data(data, False, verbose, options)


class _Scs(Solver):
    """First-order: an eigendecomposition per iteration, and about a hundred iterations."""

    tunable = True

    def _options(self, accuracy: float, seconds: float, hints: Hints) -> dict[str, Any]:
        # The model is balanced, so the best scale is near 1, and adapting it starts from there.
        # A saddle point in c is often degenerate, and stalls at the smaller scale.
        # With a penalty the scale drifts far off, and takes the iterates with it.
        # Accelerating every iteration, and not every tenth, about halves their number.
        # QDLDL is twice as fast here as the MKL default, and does not depend on the thread count.
        return {
            "eps": accuracy,
            "time_limit_secs": seconds,
            "max_iters": min(hints.iterations or 5_000, 5_000),
            "scale": 1.0 if hints.saddle or hints.priced else 0.5,
            "adaptive_scale": not hints.priced,
            "acceleration_interval": 1,
            "linear_solver": "qdldl",
        }

    def _run(
        self, interface: Any, data: Data, options: Data, verbose: bool, cache: Data | None
    ) -> Any:
        import scs

        last = (cache or {}).get("SCS")
        warm = last is not None and (len(last["y"]), len(last["x"])) == data["A"].shape
        printed = io.StringIO()  # Its warnings ignore verbose=False.
        with nullcontext() if verbose else redirect_stdout(printed):
            raw = interface.solve_via_data(data, warm, verbose, options, cache)
        if printed.getvalue():
            logger.debug("scs: %s", printed.getvalue().strip())
        if raw["info"]["status_val"] == scs.SIGINT:  # It watches for Ctrl-C itself.
            raise KeyboardInterrupt
        return raw


class _Clarabel(Solver):
    """Interior-point: robust, but it stores a dense square of order n(n+1)/2."""

    largest_cone, tunable = 130, True

    def _floats(self, order: int) -> float:
        return 7 * (order * (order + 1) / 2) ** 2

    def _options(self, accuracy: float, seconds: float, hints: Hints) -> dict[str, Any]:
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), accuracy / 10)
        return {**tolerances, "time_limit": seconds, "max_threads": 1}

    def _run(
        self, interface: Any, data: Data, options: Data, verbose: bool, cache: Data | None
    ) -> Any:
        """CVXPY has no way to pass on the callback that stops Clarabel."""
        import clarabel
        from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

        quadratic = sparse.triu(data.get("P", sparse.csc_array((len(data["c"]),) * 2))).tocsc()
        cones, settings = (
            dims_to_solver_cones(data["dims"]),
            interface.parse_solver_opts(verbose, options),
        )

        def call(stop: threading.Event) -> Any:
            solver = clarabel.DefaultSolver(
                quadratic, data["c"], data["A"], data["b"], cones, settings
            )
            solver.set_termination_callback(lambda _: stop.is_set())
            return solver.solve()

        return _interruptible(call)


def _interruptible(call: Callable[[threading.Event], Any]) -> Any:
    """Wait in a thread that looks for Ctrl-C, and then set the event that ends the call."""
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


SOLVERS: dict[str, Solver] = {"scs": _Scs("scs"), "clarabel": _Clarabel("clarabel")}


def solver_named(name: object, options: Mapping[str, Any] | None) -> Solver | str:
    """The conic solver of that name in either case, or else "auto" or "dual"."""
    lower = name.lower() if isinstance(name, str) else ""
    if not isinstance(options, Mapping | None):
        raise InputError(f"solver_options must be a dict, not {options!r}.")
    if lower in ("auto", "dual"):
        if options:
            raise InputError(
                f"solver_options (--solver-option) are for one conic solver, and {lower!r} is "
                "none. Name it, as in solver='scs' (--solver scs)."
            )
        return lower
    if lower in SOLVERS:
        return replace(SOLVERS[lower], options=options) if options else SOLVERS[lower]
    if lower not in (able := _installed()):
        raise InputError(
            f"solver must be one of {listing(['auto', 'dual', *able])}, not {name!r}. Those after "
            "'dual' are the installed CVXPY solvers that have semidefinite cones."
        )
    return Solver(lower, options or {})


def _installed() -> list[str]:
    import cvxpy as cp
    from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

    return [
        name.lower()
        for name in cp.installed_solvers()
        if "PSD" in str(getattr(SOLVER_MAP_CONIC.get(name), "SUPPORTED_CONSTRAINTS", ""))
    ]
