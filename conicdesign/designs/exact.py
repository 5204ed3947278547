"""The best of all 0/1 designs (Proposition 1), by column generation.

The conic model is solved with C held to the convex hull of a list. Its multiplier D on that hull,
and h on the marginals, give the row <D, C> ≤ max (x'Dx + h'x) over *all* assignments, which every
0/1 design meets. That row makes the bound, and the assignments that attain it join the list.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from conicdesign import parallel, progress
from conicdesign.certificates.bounds import Multipliers, best_bound
from conicdesign.certificates.certificate import certificate_of
from conicdesign.certificates.proof import Proof
from conicdesign.covariance import Covariance
from conicdesign.criterion.objective import Cell, criterion
from conicdesign.designs.assignments import best_of_all
from conicdesign.designs.demands import Demands
from conicdesign.designs.design import Design
from conicdesign.designs.mixture import Effort
from conicdesign.designs.weighted import Mixture
from conicdesign.errors import warn
from conicdesign.linalg import Array, Shares
from conicdesign.problem.block import Block
from conicdesign.problem.model import combine
from conicdesign.relaxation.relaxation import Relaxation
from conicdesign.relaxation.routes.base import Infeasible, Proposal, Request, Settings
from conicdesign.relaxation.routes.conic import solve_conic
from conicdesign.relaxation.routes.model import needs_rounds
from conicdesign.relaxation.routes.solvers import SOLVERS
from conicdesign.tolerances import FEASIBLE, TINY

EXACT_SIZE = 20
"""The most shocks in a block, all of whose 2^size assignments are gone through."""

_TOL = 1e-6
_ROUNDS = 40
_NEW_ASSIGNMENTS = 300


class _Hull:
    """C = Σᵢ wᵢ·xᵢxᵢ' with the right marginals, as a convex constraint for the conic model."""

    def __init__(self, mixture: Mixture) -> None:
        self.demands, self.x = mixture.demands, mixture.demands.standardize(mixture.g)
        self.units = np.arange(self.demands.size)

    def compile(self, sigma: Any) -> list[Any]:
        import cvxpy as cp

        first, second = np.triu_indices(len(self.units), 1)
        self.weights = cp.Variable(len(self.x), nonneg=True)
        self.moments = (
            sigma[first, second] == (self.x[:, first] * self.x[:, second]).T @ self.weights
        )
        self.marginals = self.x.T @ self.weights == 0
        unless_paired = [] if self.demands.paired else [self.marginals]
        return [self.moments, cp.sum(self.weights) == 1, *unless_paired]

    def multipliers(self) -> tuple[Array, Array]:
        """D and h."""
        upper = np.zeros((len(self.units),) * 2)
        upper[np.triu_indices(len(upper), 1)] = self.moments.dual_value
        shift = np.zeros(len(upper)) if self.demands.paired else -self.marginals.dual_value
        return (upper + upper.T) / 2, shift


@dataclass(frozen=True, eq=False)
class _Solved:
    """A block's list, and the multipliers of its bound at c."""

    mixture: Mixture
    multipliers: Multipliers
    shift: Array
    upper: float
    c: Array


def hull_limit(block: Block, q: Shares, matrix: Array, shift: Array) -> tuple[float, Array]:
    """The most that <matrix, C> is under any 0/1 design, and the assignments that come closest."""
    demands = Demands.of(block, q)
    quadratic, linear, constant = demands.in_terms_of_g(matrix, shift)
    top, best = best_of_all(quadratic, linear, demands.counts, _NEW_ASSIGNMENTS)
    return top + constant, best


def optimize(relaxation: Relaxation, mixtures: Sequence[Mixture], effort: Effort) -> Design:
    """Improve feasible lists until no assignment at all could improve them further."""
    proof = relaxation.certificate._proof
    program = proof.program
    known = [
        _Solved(mixture, multipliers, np.zeros(mixture.demands.size), math.inf, proof.c)
        for mixture, multipliers in zip(mixtures, proof.multipliers, strict=True)
    ]
    groups = [known] if len(proof.c) else [[solved] for solved in known]
    results = list(
        parallel.run(
            partial(_generate, p=program.model.p, effort=effort),
            groups,
            effort.n_jobs,
            "Solving exactly",
        )
    )
    solved, gap = [s for group, _ in results for s in group], max(gap for _, gap in results)
    if gap > _TOL:
        warn(f"The exact method stopped at a certified gap of {gap:.2g}, above {_TOL:g}.")

    proof = Proof(
        program, [s.mixture.factor() for s in solved], [s.multipliers for s in solved], solved[0].c
    )
    parts = [s.mixture.part() for s in solved if s.mixture.demands.size > 1]
    moments = Covariance(program.source, program.means, parts)
    certificate = certificate_of(relaxation.problem, proof, *proof.bounds())
    return Design(relaxation.problem, "exact", moments, certificate, [s.shift for s in solved])


def _generate(known: list[_Solved], p: float, effort: Effort) -> tuple[list[_Solved], float]:
    """The best lists for blocks that share c, and their gap."""
    best = bound = [_bounded(s.mixture, s.multipliers, s.shift, s.c, p) for s in known]
    lists, c, lower = [s.mixture for s in known], known[0].c, _value(known, p)
    starts, stalls = [mixture.factor() for mixture in lists], 0
    for _ in progress.steps(iter(range(_ROUNDS)), "exact method"):
        if lower >= (1 - _TOL / 2) * sum(s.upper for s in bound) or effort.expired:
            break
        hulls = [_Hull(mixture) for mixture in lists]
        blocks, stacks = list(map(_within, lists, hulls)), [mixture.factors for mixture in lists]
        request = Request(blocks, stacks, Settings(p, _TOL), near=Proposal(starts, [], c))
        if (found := _solve(request)) is None:
            break
        each = zip(lists, hulls, found.multipliers, strict=True)
        priced = [_price(*block, found.c, p) for block in each]
        solved, c = [s for s, _ in priced], found.c
        if all(s.mixture.feasible for s in solved) and (value := _value(solved, p)) > lower:
            best, lower = solved, value
        bound = min(bound, solved, key=lambda group: sum(s.upper for s in group))
        # Pruning the lists would leave the next model without an interior, and its prices wild.
        longer = [old.extended(new, 1.0) for old, (_, new) in zip(lists, priced, strict=True)]
        stalls += all(len(new.g) == len(old.g) for new, old in zip(longer, lists, strict=True))
        if stalls > (5 if needs_rounds(p) else 1):
            break
        lists = longer
        starts = [s.mixture.factor() for s in solved]
    upper = sum(s.upper for s in bound)
    combined = [
        replace(dual, mixture=primal.mixture) for dual, primal in zip(bound, best, strict=True)
    ]
    return combined, 1 - lower / upper if upper > 0 else 0.0


def _solve(request: Request) -> Proposal | None:
    """Clarabel is the quicker here, but can fail where the hull implies one of the rows."""
    for name in ("clarabel", "scs"):
        with suppress(Infeasible):
            if found := solve_conic([request], SOLVERS[name], FEASIBLE):
                return found[0]
    return None


def _value(solved: Sequence[_Solved], p: float) -> float:
    return criterion([Cell.closed(s.mixture.factors @ s.mixture.factor()) for s in solved], p)


def _within(mixture: Mixture, hull: _Hull) -> Block:
    return replace(mixture.block, hull=hull.compile if hull.demands.size > 1 else None)


def _price(
    mixture: Mixture, hull: _Hull, multipliers: Multipliers, c: Array, p: float
) -> tuple[_Solved, Array]:
    """The list with the solver's weights, its bound, and the assignments to add."""
    block, size = mixture.block, mixture.demands.size
    if size == 1:
        return _bounded(mixture, multipliers, np.zeros(1), c, p), mixture.g
    matrix, shift = hull.multipliers()
    limit, found = hull_limit(block, mixture.demands.q, matrix, shift)
    multipliers = replace(multipliers, assumed=matrix, assumed_limit=limit)

    # The cuts that stood in for nonlinear constraints are not needed here.
    demands = Demands.of(block, mixture.demands.q)
    logs = np.log(np.maximum(hull.weights.value, TINY))
    state = replace(mixture.state, log_weights=logs, theta=np.zeros(demands.limits.shape[1]))
    mixture = replace(mixture, demands=demands, features=demands.features(mixture.g), state=state)
    return _bounded(mixture.pruned(len(logs)).settled(), multipliers, shift, c, p), found


def _bounded(
    mixture: Mixture, multipliers: Multipliers, shift: Array, c: Array, p: float
) -> _Solved:
    scaled, upper = best_bound(mixture.block, combine(mixture.factors, c), multipliers, p)
    ratio = scaled.assumed_limit / multipliers.assumed_limit if multipliers.assumed_limit else 1.0
    return _Solved(mixture, scaled, ratio * shift, upper, c)
