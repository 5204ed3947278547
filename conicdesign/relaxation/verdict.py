"""What a proposal proves."""

import math
from dataclasses import dataclass, replace
from typing import Self

from conicdesign.certificates.bounds import best_bound
from conicdesign.certificates.penalties import at_their_price, traded, worth_of
from conicdesign.criterion.objective import Cell, criterion
from conicdesign.problem.model import combine
from conicdesign.relaxation.routes.base import Proposal, Request


@dataclass(frozen=True, eq=False)
class Verdict:
    """Bounds on a request's J, and the proposal that proves them."""

    proposal: Proposal
    lower: float
    upper: float
    feasible: bool
    seconds: float = 0.0
    priced: bool = False
    """Whether the upper bound is only for what costs no more than this proposal."""

    @property
    def gap(self) -> float:
        """The relative gap. It counts too if C passes the bound by being slightly infeasible."""
        if not self.feasible or math.isinf(self.upper):
            return 1.0
        return abs(1 - self.lower / self.upper) if self.upper > 0 else 0.0

    def merged(self, other: Self, tol: float) -> Self:
        """The better of each bound. Matrices that are within ``tol`` of theirs stay."""
        if self.priced:
            return min(self, other, key=lambda v: (not v.feasible, v.gap))
        dual = other if other.upper < self.upper else self
        multipliers, c = dual.proposal.multipliers, dual.proposal.c
        both = (
            replace(v, proposal=replace(v.proposal, multipliers=multipliers, c=c), upper=dual.upper)
            for v in (self, other)
        )
        return min(both, key=lambda v: (not v.feasible, max(v.gap, tol)))


def judge(request: Request, proposal: Proposal, *, bound_only: bool = False) -> Verdict:
    """Bound J from both sides. Matrices that are not feasible achieve nothing."""
    p, c, factors = request.settings.p, proposal.c, proposal.factors
    request = request.allowing(factors)
    proposal, held = _scaled(request, proposal)
    upper = traded(held, request.blocks, proposal.multipliers, p)
    if request.priced:
        worths = worth_of(held, request.blocks, proposal.multipliers, p)
        fair = [
            at_their_price(*own, worths)
            for own in zip(request.blocks, proposal.multipliers, strict=True)
        ]
        other, held = _scaled(request, replace(proposal, multipliers=fair))
        if (bound := traded(held, request.blocks, other.multipliers, p)) < upper:
            proposal, upper = other, bound
    if bound_only or not request.admits(factors):
        return Verdict(proposal, 0.0, upper, False, priced=request.priced)
    cells = [Cell.closed(s @ factor) for s, factor in zip(request.stacks, factors, strict=True)]
    return Verdict(proposal, criterion(cells, p, c), upper, True, priced=request.priced)


def _scaled(request: Request, proposal: Proposal) -> tuple[Proposal, float]:
    """With multipliers on the scale that lets blocks combine, and the sum of their bounds."""
    each = zip(request.blocks, request.stacks, proposal.multipliers, strict=True)
    bounds = [best_bound(b, combine(s, proposal.c), m, request.settings.p) for b, s, m in each]
    multipliers = [m * (bound > 0) for m, bound in bounds]
    return replace(proposal, multipliers=multipliers), sum(bound for _, bound in bounds)
