"""The order in which routes are asked, and running requests side by side."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from conicdesign import parallel
from conicdesign.relaxation.plan import Batch, plan
from conicdesign.relaxation.routes.barrier import BARRIER
from conicdesign.relaxation.routes.base import Infeasible, Proposal, Request, Route, Settings
from conicdesign.relaxation.routes.conic import CLARABEL, SCS
from conicdesign.relaxation.routes.feasibility import FEASIBILITY
from conicdesign.relaxation.routes.held import HELD
from conicdesign.relaxation.routes.search import search_c
from conicdesign.relaxation.routes.simplex import SIMPLEX
from conicdesign.relaxation.routes.solvers import Solver
from conicdesign.relaxation.verdict import Verdict, judge

logger = logging.getLogger(__name__)


class _BlockByBlock(Route):
    """At each c of a search, every block takes the routes that suit it."""

    def accepts(self, request: Request) -> bool:
        return request.shared and not request.priced

    def propose(self, requests: Sequence[Request]) -> list[Proposal]:
        def solve(blocks: Sequence[Request]) -> list[Proposal]:
            return [verdict.proposal for verdict in solve_all(blocks, "quick")]

        return [search_c(request, solve, request.settings.tol / 10) for request in requests]


def _short(verdict: Verdict, settings: Settings) -> bool:
    return verdict.gap > settings.tol and not settings.expired


def _empty_handed(verdict: Verdict, settings: Settings) -> bool:
    return not verdict.feasible


def _either(verdict: Verdict, settings: Settings) -> bool:
    return _short(verdict, settings) or _empty_handed(verdict, settings)


Rung = tuple[Route, Callable[[Verdict, Settings], bool]]

LADDER: tuple[Rung, ...] = (
    (SIMPLEX, _either),
    (BARRIER, _short),
    (FEASIBILITY, _empty_handed),
    (HELD, _short),
    (_BlockByBlock(), _short),
    (SCS, _short),
    (CLARABEL, _short),
)
"""After the route that the plan chose, each is asked while the best verdict so far is like this."""


def solve_all(
    requests: Sequence[Request], solver: Solver | str, n_jobs: int | None = None
) -> list[Verdict]:
    """Solve in batches, which depend on the requests alone and so give any workers one answer."""
    batches = plan(requests, solver)
    solved: dict[Request, Verdict] = {}
    for batch, verdicts in zip(batches, parallel.run(solve_batch, batches, n_jobs), strict=True):
        solved |= dict(zip(batch.requests, verdicts, strict=True))
    return [solved[request] for request in requests]


def solve_batch(batch: Batch) -> list[Verdict]:
    """Climb the ladder. The simplex dual's bound checks every route, and its matrix starts them."""
    began, first, requests = time.perf_counter(), batch.first, list(batch.requests)
    starts = zip(requests, SIMPLEX.propose(requests), strict=True)
    best = [judge(request, start, bound_only=first is not SIMPLEX) for request, start in starts]
    requests = [replace(r, start=v.proposal) for r, v in zip(requests, best, strict=True)]
    for route, wanted in ((first, _short), *(rung for rung in LADDER if rung[0] != first)):
        asked = {
            i: replace(
                request, near=verdict.proposal if verdict.feasible else request.recall("best")
            )
            for i, (request, verdict) in enumerate(zip(requests, best, strict=True))
            if wanted(verdict, request.settings) and route.accepts(request)
        }
        if not route is first is SIMPLEX:
            _ask(route, asked, best)
    if not all(verdict.feasible for verdict in best):
        raise Infeasible
    for request, verdict in zip(requests, best, strict=True):
        request.remember("best", replace(verdict.proposal, multipliers=request.guess.multipliers))
    return [replace(v, seconds=(time.perf_counter() - began) / len(best)) for v in best]


def _ask(route: Route, asked: dict[int, Request], best: list[Verdict]) -> None:
    """Improve ``best`` round by round, for as long as the route's own gap narrows."""
    gaps, stalls = dict.fromkeys(asked, 2.0), dict.fromkeys(asked, 0)
    while asked:
        requests, asked = asked, {}
        proposals = route.propose(list(requests.values()))
        for (i, request), proposal in zip(requests.items(), proposals, strict=False):
            found = judge(request, proposal)
            logger.debug("%s, round %d: gap %.2g", type(route).__name__, request.round, found.gap)
            best[i] = best[i].merged(found, request.settings.tol)
            stalls[i], gaps[i] = stalls[i] + (found.gap > 0.7 * gaps[i]), min(gaps[i], found.gap)
            if _short(best[i], request.settings) and not proposal.final and stalls[i] < 2:
                asked[i] = replace(request, near=proposal, round=request.round + 1)
