"""Which route a request tries first. That rests on sizes, and never on a clock."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from conicdesign.errors import InputError, TooLargeError
from conicdesign.problem.block import Block
from conicdesign.problem.model import CONIC_SIZE
from conicdesign.relaxation.routes import barrier
from conicdesign.relaxation.routes.base import Request, Route
from conicdesign.relaxation.routes.conic import BRIEF_SCS, CLARABEL, SCS, Conic, scs_seconds
from conicdesign.relaxation.routes.held import HELD, searches
from conicdesign.relaxation.routes.simplex import SIMPLEX
from conicdesign.relaxation.routes.solvers import Solver

_CONIC_SECONDS = 5.0
"""Past this estimate of SCS's total time, "auto" sends what it can to the dual."""

_CONIC_POWER = 10.0
"""So it does past this finite p, where the power cones take many slow rounds."""

_CONSTRAINED_EFFORT = 8
"""About how many times more iterations SCS takes on a block with constraints."""

_TINY = 16
"""Up to this size Clarabel is quick, and unlike SCS sure near the edge of a nonlinear limit."""

_BATCH_SECONDS = 0.5


class Batch(NamedTuple):
    """Requests that one worker solves, beginning with one route."""

    first: Route
    requests: list[Request]


def plan(requests: Sequence[Request], solver: Solver | str) -> list[Batch]:
    """Group quick requests. What the solver cannot take is refused before any work.

    "quick" is "auto" without its preference for a conic solver.
    """
    seconds = sum(
        scs_seconds(r) * (_CONSTRAINED_EFFORT if r.constrained else 1)
        for r in requests
        if _small(r)
    )
    affordable = seconds <= _CONIC_SECONDS and not _CONIC_POWER < requests[0].settings.p < math.inf
    batches: list[Batch] = []
    filling: dict[Route, tuple[Batch, float]] = {}
    for request in requests:
        first = _first(request, solver, solver == "auto" and affordable)
        # A constrained request goes alone to a conic solver, lest it slow the rest.
        cost = _BATCH_SECONDS if request.constrained else scs_seconds(request)
        if first is SIMPLEX:
            cost = scs_seconds(request) / (5 if request.constrained else 50)
        batch, load = filling.get(first, (None, 0.0))
        if batch is None or load + cost > _BATCH_SECONDS:
            batches.append(batch := Batch(first, []))
            load = 0.0
        batch.requests.append(request)
        filling[first] = batch, load + cost
    return batches


def _small(request: Request) -> bool:
    return 1 < max(len(block.shocks) for block in request.blocks) <= CONIC_SIZE


def _first(request: Request, solver: Solver | str, prefer_conic: bool) -> Route:
    if not request.matters and not any(block.nonlinear for block in request.blocks):
        return SIMPLEX
    if request.priced and HELD.accepts(request) and searches(request) and isinstance(solver, str):
        return BRIEF_SCS if prefer_conic and _small(request) and SCS.accepts(request) else HELD
    if solver == "dual":
        for block in request.blocks:
            _require_dual(block)
        return SIMPLEX
    if isinstance(solver, Solver):
        route = Conic(solver)
        route.require(request)
        return route
    beyond = [i for i, block in enumerate(request.blocks) if not barrier.takes(block)]
    for i in beyond:
        SCS.require(request.part(i))
    if request.priced and not SCS.accepts(request):
        raise TooLargeError(
            f"This kind of penalty puts all {sum(len(b.shocks) for b in request.blocks):,} units "
            "in one conic model, which would take too long. State it as a constraint, and see "
            "what its limit costs with constraint_curve."
        )
    if beyond and solver == "auto" and all(len(b.shocks) <= _TINY for b in request.blocks):
        return CLARABEL if scs_seconds(request) < 0.05 else SCS
    if beyond:
        return SCS if SCS.accepts(request) else SIMPLEX
    many_rows = any(len(block.limits or ()) > 50 for block in request.blocks)
    conic = _small(request) and (prefer_conic or (many_rows and solver == "auto"))
    return BRIEF_SCS if conic and SCS.accepts(request) else SIMPLEX


def _require_dual(block: Block) -> None:
    if block.nonlinear:
        raise InputError(
            f"Constraint {block.nonlinear[0].label!r} is not linear or has a price, so the dual "
            "cannot take it. Use solver='auto' (--solver auto)."
        )
    if not barrier.takes(block):
        raise TooLargeError(
            f"A block has {len(block.limits or ()):,} constraint rows, and the dual takes at "
            f"most {barrier.MAX_ROWS:,}. Use solver='auto' (--solver auto)."
        )
