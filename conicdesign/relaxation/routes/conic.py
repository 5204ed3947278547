"""The conic route: the CVXPY model, handed to a solver in rounds of growing accuracy."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from conicdesign import progress
from conicdesign.errors import TooLargeError
from conicdesign.relaxation.routes.base import Infeasible, Proposal, Request, Route
from conicdesign.relaxation.routes.feasibility import restore
from conicdesign.relaxation.routes.model import Formulation, needs_rounds
from conicdesign.relaxation.routes.solvers import CVXPY_LOCK, SOLVERS, Hints, Solver
from conicdesign.tolerances import NEGLIGIBLE

_JOINT_SECONDS = 60
"""The estimate past which blocks that share c are too many for one model."""


@dataclass(frozen=True)
class Conic(Route):
    """A ``brief`` one stops where another route would be quicker, and leaves the rest to it."""

    solver: Solver
    brief: bool = False

    def require(self, request: Request) -> None:
        """Refuse a request with a cone that is too large."""
        for block, order in zip(request.blocks, _orders(request), strict=True):
            self.solver.require(order, len(block.shocks))

    def accepts(self, request: Request) -> bool:
        try:
            self.require(request)
        except TooLargeError:
            return False
        return len(request.blocks) == 1 or scs_seconds(request) <= _JOINT_SECONDS

    def propose(self, requests: Sequence[Request]) -> list[Proposal]:
        first, rounds = requests[0], needs_rounds(requests[0].settings.p)
        iterations = _budget(requests) if self.brief else None
        found = solve_conic(requests, self.solver, _accuracy(first), iterations)
        # Out of iterations, a solver would only retrace its steps on the same model.
        again = first.round < (20 if rounds else 2 * self.solver.tunable)
        return [
            replace(
                proposal,
                factors=list(map(restore, request.blocks, proposal.factors)),
                final=not again or (proposal.final and (self.brief or not rounds)),
            )
            for request, proposal in zip(requests, found, strict=False)
        ]


SCS, CLARABEL = Conic(SOLVERS["scs"]), Conic(SOLVERS["clarabel"])
BRIEF_SCS = replace(SCS, brief=True)


def solve_conic(
    requests: Sequence[Request], solver: Solver, accuracy: float, iterations: int | None = None
) -> list[Proposal]:
    """Solve them as one CVXPY problem. There is no proposal if the solver gave up."""
    with CVXPY_LOCK, progress.phase(solver.name):
        model, deadline = Formulation(requests), requests[0].settings.deadline
        # A model that is centred anew is in another basis, where the last iterate means nothing.
        cache = None if needs_rounds(model.p) else requests[0].recall(solver.name) or {}
        hints = Hints(model.shared, bool(model.allowances), iterations, cache)
        status = solver.solve(model.problem, accuracy, deadline, hints)
        requests[0].remember(solver.name, cache)
        if status == "infeasible":
            raise Infeasible
        if model.x.value is None or not np.isfinite(model.x.value).all():
            return []
        return model.proposals(solver.name, converged=status == "optimal")


def scs_seconds(request: Request) -> float:
    """A fit to measured times, with compilation."""
    return sum(0.004 + 2e-5 * order**2 for order in _orders(request))


def _orders(request: Request) -> list[int]:
    """An upper bound on the order of each block's cone."""
    return [
        shocks + (0 if math.isinf(request.settings.p) else min(rows, exposures * shocks))
        for exposures, rows, shocks in (stack.shape for stack in request.stacks)
    ]


def _budget(requests: Sequence[Request]) -> int:
    """Twice the usual hundred iterations, and more where cones are so small that they are free."""
    return 200 + int(1e6 / np.mean([order**2 for r in requests for order in _orders(r)]))


def _accuracy(request: Request) -> float:
    """What to ask of the solver in this round."""
    tol, rounds = request.settings.tol, needs_rounds(request.settings.p)
    if rounds and request.constrained and not request.shared and request.near is None:
        return min(100 * tol, 1e-4)  # A rough guess needs only a rough round.
    # Many cones that share c converge slowly at the end, long after the gap is met.
    slack = 100 if len(request.blocks) > 1 and scs_seconds(request) > 0.25 else 1
    return slack * max(
        min(tol / 100, 1e-6) / 10 ** (request.round // (4 if rounds else 1)), NEGLIGIBLE
    )
