"""Penalties by the barrier method: at a given excess, priced rows are ordinary ones.

With one penalty, the excess is then searched for at which loosening saves what it costs.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from conicdesign import progress
from conicdesign.certificates.bounds import Multipliers
from conicdesign.certificates.penalties import worth_of
from conicdesign.criterion.objective import trace_power
from conicdesign.problem.block import Block, PricedRows, allowances
from conicdesign.problem.model import combine
from conicdesign.relaxation.routes.barrier import BARRIER, MAX_ROWS
from conicdesign.relaxation.routes.base import Infeasible, Proposal, Request, Route
from conicdesign.relaxation.verdict import judge
from conicdesign.tolerances import FEASIBLE

_STEPS = 25


class _Held(Route):
    def accepts(self, request: Request) -> bool:
        linear = all(isinstance(n.convex, PricedRows) for b in request.blocks for n in b.nonlinear)
        few = (len(_held(block).rows) <= 2 * MAX_ROWS for block in request.blocks)
        return request.priced and linear and all(few)

    def propose(self, requests: Sequence[Request]) -> list[Proposal]:
        (request,) = requests
        allowed = allowances(request.blocks, request.guess.factors)
        found = _searched(request, allowed) if searches(request) else _at(request, allowed)[0]
        return [found] if found else []


HELD = _Held()


def searches(request: Request) -> bool:
    """Whether this route can find the excess by itself."""
    priced = {(n.label, n.floor) for block in request.blocks for n in block.nonlinear}
    return [floor for _, floor in priced] == [0]


def _searched(request: Request, allowed: dict[str, float]) -> Proposal | None:
    """Regula falsi on log t, after steps that double until they bracket the root."""
    ((label, t),) = allowed.items()
    at, step, verdicts = math.log(t + FEASIBLE), 0.1 if request.near else 2.0, []
    sides: dict[bool, tuple[float, float]] = {}
    for _ in progress.steps(iter(range(_STEPS)), "searching for the excess"):
        found, worth = _at(request, {label: math.exp(at)})
        if found is not None:
            verdicts.append(judge(request, found))
            request = replace(request, near=found)
            if verdicts[-1].gap <= request.settings.tol or request.settings.expired:
                break
        more = worth > 1
        sides = {k: (x, y / (1 + (k != more) / 2)) for k, (x, y) in sides.items()}
        sides[more] = at, 1 - 2 / (1 + worth)
        if len(sides) == 1:
            at, step = max(at + (step if more else -step), math.log(FEASIBLE)), 2 * step
        else:
            (low, above), (high, below) = sides[True], sides[False]
            at = low + (high - low) * above / (above - below)
    return min(verdicts, key=lambda verdict: verdict.gap).proposal if verdicts else None


def _at(request: Request, allowed: Mapping[str, float]) -> tuple[Proposal | None, float]:
    """The solution at these allowances, and what more of the first would save, over its price."""
    blocks = [block.allowing(allowed) for block in request.blocks]
    try:
        (found,) = BARRIER.propose([replace(request, blocks=[*map(_held, blocks)])])
    except Infeasible:
        return None, math.inf
    multipliers = [*map(_as_priced, blocks, found.multipliers)]
    each = zip(request.stacks, found.factors, strict=True)
    value = sum(trace_power(combine(s, found.c) @ f, request.settings.p) for s, f in each)
    worths = worth_of(value, blocks, multipliers, request.settings.p)
    return replace(found, multipliers=multipliers), next(iter(worths.values()), 0.0)


def _held(block: Block) -> Block:
    limits, cones = block.rows, [(n, n.convex.cones) for n in block.nonlinear]
    flat = sparse.vstack([limits.flat, *(-n.variance * c.on_sigma for n, c in cones)], format="csr")
    upper = np.concatenate([limits.upper, *(c.offset + n.allowance * c.give for n, c in cones)])
    lower = np.append(limits.lower, np.full(len(upper) - len(limits), -np.inf))
    rows = replace(limits, flat=flat, lower=lower, upper=upper, origin=np.arange(len(upper)))
    return replace(block, limits=rows, nonlinear=())


def _as_priced(block: Block, found: Multipliers) -> Multipliers:
    ends = np.cumsum([len(block.rows), *(len(n.convex.cones.offset) for n in block.nonlinear)])
    rows, *conic = np.split(found.rows, ends[:-1])
    return Multipliers(found.diagonal, rows, conic=conic)
