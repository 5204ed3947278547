"""Naming a minimal set of constraints that cannot hold together."""

import math
from collections.abc import Mapping

import numpy as np

from conicdesign.constraints.base import Constraint
from conicdesign.constraints.penalty import Penalty
from conicdesign.constraints.share import sets_share, treated_share
from conicdesign.errors import InfeasibleError, NotFoundError, SolverError, listing
from conicdesign.linalg import Shares
from conicdesign.problem.block import Block
from conicdesign.problem.problem import Problem
from conicdesign.problem.program import Program
from conicdesign.relaxation.routes.base import Infeasible, Request, Settings
from conicdesign.relaxation.routes.conic import solve_conic
from conicdesign.relaxation.routes.feasibility import feasible_point
from conicdesign.relaxation.routes.solvers import SOLVERS
from conicdesign.relaxation.share import GRID, depends_on_q
from conicdesign.tolerances import FEASIBLE


def explain(problem: Problem, bought: Shares | None = None) -> InfeasibleError | SolverError:
    """The error for a problem without a solution, found by dropping constraints one at a time."""
    share = problem._share if bought is None else problem._share._replace(q=bought, fixed=True)
    constraints = {k: c for k, c in problem._constraints.items() if not isinstance(c, Penalty)}
    if not _infeasible(problem, constraints, share.q):
        if sharing := problem._program(share.q).sharing:
            return NotFoundError(
                f"The limit of {listing(sharing)} is shared among the blocks, and one of them "
                "cannot meet its share. Loosen it. Counts that are not whole leave some imbalance "
                "in a covariate that is constant within them.",
                sharing,
            )
        return SolverError(
            "No solver found a covariance that meets the constraints, or proved that there is "
            "none. If a time limit was set, raise it. Otherwise the limits are at the edge of "
            "what is possible: loosen them a little."
        )
    # q stays the problem's own meanwhile. At another, an innocent constraint may be impossible.
    conflict = dict(constraints)
    for label in constraints:
        rest = {other: constraint for other, constraint in conflict.items() if other != label}
        if _infeasible(problem, rest, share.q):
            conflict = rest
    # What sets q is part of the conflict if the rest can hold without it.
    setters = [
        k for k, c in constraints.items() if sets_share(c) or getattr(c, "count", None) is not None
    ]
    if setters and not set(setters) & set(conflict) and not _infeasible(problem, conflict, 0.5):
        if not np.ndim(share.q) and bought is None:
            own = {k: treated_share({k: constraints[k]}, problem._units).q for k in setters}
            setters = [k for k, q in own.items() if q == share.q][:1]
        conflict = {k: c for k, c in constraints.items() if k in conflict or k in setters}
    if len(conflict) == 1:
        message = f"No design can meet the constraint {listing(conflict)}. Loosen or remove it."
    else:
        message = (
            f"The constraints {listing(conflict, len(conflict))} conflict: no design meets them "
            "all, and without any one of them the others can hold. Loosen or remove one."
        )
    if not share.fixed and depends_on_q(problem._program(share.q, conflict)):
        message += " Only a grid of q was tried. If one works, set it with Budget (--budget)."
    return InfeasibleError(message, conflict)


def _infeasible(problem: Problem, constraints: Mapping[str, Constraint], q: Shares) -> bool:
    """Whether they are proved to conflict at q, and at each one tried below if q is left free."""
    searched = not (problem._share.fixed or problem._share.purse) and depends_on_q(
        problem._program(q, constraints)
    )
    shares = q * GRID[::-1] if searched else [q]
    return all(_refuted(problem._program(share, constraints)) for share in shares)


def _refuted(program: Program) -> bool:
    try:
        for block in program.blocks:
            _check(block)
    except Infeasible:
        return True
    return False


def _check(block: Block) -> None:
    undecided = block.limits is not None and feasible_point(block.limits) is None
    size = len(block.shocks)
    if (undecided or block.nonlinear) and size <= SOLVERS["scs"].largest_cone:
        solver = SOLVERS["clarabel" if size <= 50 else "scs"]
        request = Request([block], [np.ones((1, 1, size))], Settings(math.inf, FEASIBLE))
        solve_conic([request], solver, FEASIBLE)
