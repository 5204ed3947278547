"""The relaxation for several effects, caps on variances, a range of p, or equal weights."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from conicdesign.certificates.aims import Stance, priced_weights
from conicdesign.certificates.proof import Proof
from conicdesign.errors import InfeasibleError, NotFoundError, listing
from conicdesign.linalg import Array, unit_rows
from conicdesign.problem.block import Block, allowances
from conicdesign.problem.program import Program
from conicdesign.relaxation.caps import Ledger
from conicdesign.relaxation.descent import Blend, Descended, Descent, Point
from conicdesign.relaxation.routes.base import Request, Settings
from conicdesign.relaxation.routes.solvers import Solver
from conicdesign.relaxation.schedule import solve_all
from conicdesign.relaxation.verdict import Verdict
from conicdesign.tolerances import FEASIBLE, VANISHING

_ROUNDS = 40

_SPLIT_MARGIN = 1e-4
"""Blocks that covariates tie together stay under a cap by this share."""


def descent_on(
    program: Program,
    blocks: Sequence[Block],
    settings: Settings,
    solver: Solver | str = "quick",
    n_jobs: int | None = None,
) -> Descent:
    """Each stand-in is solved from the last, and by the dual unless a solver is named."""

    def solve(some: Sequence[Block], stacks: list[Array], own: Settings) -> list[Verdict]:
        whole = Request(some, stacks, own)
        requests = [whole] if whole.priced else [*map(whole.part, range(len(some)))]
        return solve_all(requests, "quick" if solver == "auto" else solver, n_jobs)

    return Descent(program, blocks, solve, settings)


def solve_aims(
    program: Program, settings: Settings, solver: Solver | str, n_jobs: int | None
) -> tuple[Proof, Descended]:
    """The proof, and how the descent ended."""
    proof, found = _solved(descent_on(program, program.blocks, settings, solver, n_jobs))
    if program.sharing:  # How a limit is shared out is a choice, so the bound does without it.
        own, found = _solved(descent_on(program, program.rationed, settings, solver, n_jobs))
        proof = replace(proof, factors=own.factors)
    return proof, found


def _solved(descent: Descent) -> tuple[Proof, Descended]:
    if descent.program.caps:
        return _capped(descent)
    found = descent.run(priced_weights(descent.program, {}), None, descent.settings.tol / 5)
    return _proof(descent.program, found.point, found, {}), found


def _proof(program: Program, point: Point, dual: Descended, prices: dict[str, float]) -> Proof:
    factors, (_, _, risks, c) = [*map(unit_rows, point.factors)], dual.point
    floor = VANISHING * sum(v.lower for v in dual.verdicts) / len(program.labels)
    multipliers = [m.shifted(floor) for v in dual.verdicts for m in v.proposal.multipliers]
    if program.penalties:
        program = replace(program, allowances=allowances(program.blocks, factors))
    first = np.full(len(program.model.names) - 1, np.nan)
    first = c.get(0, first) if program.model.goal.averages is None else first
    return Proof(program, factors, multipliers, first, stance=Stance(risks, c, prices))


def _capped(descent: Descent) -> tuple[Proof, Descended]:
    """Price the caps until the best blend is as good as the prices show that any can be."""
    program, tol = descent.program, descent.settings.tol
    effects, limits = map(np.array, zip(*program.caps.values(), strict=True))
    own, ledger = priced_weights(program, {}), Ledger(limits)
    counted = np.union1d(np.flatnonzero(own), effects)
    prices, blends, point, gap, tried = 0 * limits, [], None, 0.1, []
    for remaining in range(_ROUNDS, -1, -1):
        named = dict(zip(program.caps, prices.tolist(), strict=True))
        weights = priced_weights(program, named)
        found = descent.run(weights, point, max(min(gap, 0.1) / 30, tol / 10))
        point = descent.at(found.point.blend, counted, found.point, tol**2)
        blends.append(point.blend)
        ledger.enter(point.total(own), np.array([point.risks[j] for j in effects]))
        tried.append((point.total(weights) * (1 - 2 * found.gap), prices, found, named))
        bargain = ledger.bargain(prices)
        least, _, dual, named = max(tried, key=lambda t: t[0] - t[1] @ ledger.limits)
        gap = 1 - (least - np.array([*named.values()]) @ ledger.limits) / bargain.total
        prices, point = bargain.prices, point._replace(blend=_blended(blends, bargain.shares))
        if gap > tol / 2 and remaining and not (descent.settings.expired and bargain.meets):
            continue
        point = descent.at(point.blend, counted, point, tol**2)
        proof = _proof(program, point, dual, named)
        if not bargain.meets:
            raise _refusal(proof)
        errors = np.array([proof.risks[j] / point.risks[j] for j in effects])
        if np.all(errors * [point.risks[j] for j in effects] <= limits * (1 + FEASIBLE)):
            return proof, dual._replace(gap=max(gap, 0.0))
        ledger.limits = np.minimum(limits / errors, ledger.limits) * (
            1 - (tol / 10 if program.exact else _SPLIT_MARGIN)
        )
    raise _refusal(proof)


def _blended(blends: Sequence[Blend], shares: Array) -> Blend:
    blend, so_far = blends[0], np.cumsum(shares)
    for i in np.flatnonzero(shares).tolist():
        blend = blend.towards(blends[i], shares[i] / so_far[i])
    return blend


def _refusal(proof: Proof) -> InfeasibleError:
    """It is a proof if the priced variances alone must exceed their priced limits."""
    assert proof.stance is not None
    program, prices = proof.program, proof.stance.prices
    labels = [label for label, price in prices.items() if price] or [*prices]
    caps = {label: program.caps[label] for label in labels}
    nearest = ", ".join(
        f"{program.constraints[label].limit * proof.risks[j] / limit:.5g}"  # type: ignore[attr-defined]
        for label, (j, limit) in caps.items()
    )
    remedy = f"The nearest relaxed solution has {nearest}. Raise the limit a little above that."
    if any(prices.values()) and proof.least_risk(0 * priced_weights(program, {})) > 0:
        return InfeasibleError(f"No design can meet {listing(labels)} here. {remedy}", labels)
    return NotFoundError(f"No solution was found that meets {listing(labels)}. {remedy}", labels)
