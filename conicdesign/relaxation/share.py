"""Choosing q under a soft budget or an upper limit, and gathering the proof of that choice."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from conicdesign.certificates.certificate import Certificate, certificate_of
from conicdesign.certificates.proof import Proof
from conicdesign.certificates.shares import least_totals, spans
from conicdesign.linalg import Array, exponent
from conicdesign.problem.problem import Problem
from conicdesign.problem.program import Program
from conicdesign.relaxation.attempt import Means, attempt
from conicdesign.relaxation.relaxation import Relaxation
from conicdesign.tolerances import AUDITED, NEGLIGIBLE

GRID = np.concatenate([np.geomspace(1e-4, 0.05, 5), np.linspace(0.1, 1, 10)])
"""The fractions of the largest allowed q at which the search begins."""

_PROBES = 15
"""The most solves, after the search, at the q where the bound leaves most doubt."""


def depends_on_q(program: Program) -> bool:
    """Whether the feasible correlation matrices change with q."""

    def limits(at: Program) -> np.ndarray:
        return np.array([at.rows.lower, at.rows.upper]) / (at.rows.norms * at.variance)

    here, there = limits(program), limits(replace(program, q=program.q / math.e))
    same = here.shape == there.shape and np.allclose(here, there, rtol=NEGLIGIBLE, atol=1e-14)
    return not same or bool(program.caps) or any(block.nonlinear for block in program.blocks)


def choose_share(
    problem: Problem, solve_at: Callable[[float], Relaxation | None], means: Means
) -> tuple[float, list[Proof] | None]:
    """The q with the least variance plus cost, and the witnesses for that if there can be any."""
    share, varies = problem._share, depends_on_q(problem._program(problem._share.q))
    solved: dict[float, Relaxation | None] = {}

    def total(q: float) -> float:
        at = q if varies else share.q
        if (found := solved.setdefault(at, solve_at(at))) is None:
            return math.inf
        return found.worst_case_variance * at * (1 - at) / (q * (1 - q)) + problem._charge(q)

    q = _search(problem, total)
    provable = all(constraint._fixed_on for constraint in problem.constraints)
    if not provable or not varies or (best := solve_at(q)) is None:
        return q, [] if provable else None

    free = _free(best, means)  # Without constraints there is no face, so it holds at every q.
    for _ in range(_PROBES):
        known = [free, *(found.certificate for found in solved.values() if found)]
        at = spans(problem, [certificate._proof for certificate in known])
        totals = np.array([_totals(certificate, at) for certificate in known])
        doubtful = float(at[1, totals.max(axis=0).argmin()])
        enough = total(q) - means.settings.tol * (total(q) - problem._charge(q))
        if totals.max(axis=0).min() >= enough or doubtful in solved or means.settings.expired:
            break
        q = min(q, doubtful, key=total)
    return q, [replace(known[i]._proof, factors=()) for i in _needed(totals)]


def covered(relaxation: Relaxation, witnesses: Sequence[Proof] | None, means: Means) -> Relaxation:
    """The relaxation, with a certificate that covers the choice of q."""
    if relaxation.problem._bounded_freely:
        constrained = any(block.constrained for block in relaxation._program.blocks)
        witnesses = [replace(_free(relaxation, means)._proof, factors=())] if constrained else []
    if witnesses is None:
        return relaxation
    proof = replace(relaxation.certificate._proof, witnesses=witnesses)
    bounds = _bounds(relaxation.certificate)
    return replace(relaxation, certificate=certificate_of(relaxation.problem, proof, *bounds))


def _free(relaxation: Relaxation, means: Means) -> Certificate:
    program = replace(relaxation._program, constraints={})
    return attempt(relaxation.problem, program, means._replace(solver="dual"))[0]


def _bounds(certificate: Certificate) -> tuple[float, float]:
    """Those on J."""
    scale = certificate._proof.program.variance ** exponent(certificate.problem._p)
    return certificate.lower_bound / scale, certificate.upper_bound / scale


def _totals(certificate: Certificate, at: Array) -> Array:
    return least_totals(certificate.problem, certificate._proof, _bounds(certificate)[1], at)


def _needed(totals: Array) -> list[int]:
    """Few witnesses that prove as much as all."""
    target, best, chosen = totals.max(axis=0).min(), np.full(totals.shape[1], -np.inf), []
    while best.min() < target:
        chosen.append(int(totals[:, best.argmin()].argmax()))
        best = np.maximum(best, totals[chosen[-1]])
    return chosen


def _search(problem: Problem, total: Callable[[float], float]) -> float:
    """A grid comes first, since constraints can rule out most q and counts make the curve bumpy."""
    from scipy.optimize import minimize_scalar

    share, whole = problem._share, problem._whole_shares

    def allowed(q: float) -> float:
        return float(q if whole is None else whole[np.abs(whole - q).argmin()])

    grid = np.union1d(share.q * GRID, [min(budget.q, share.q) for budget, _ in share.penalties])
    totals = [total(allowed(q)) for q in grid]
    best = len(grid) - 1 - int(np.argmin(totals[::-1]))
    if math.isinf(totals[best]):
        return share.q
    bounds = grid[best - 1] if best else 0.0, grid[min(best + 1, len(grid) - 1)]
    ceiling = 10 * totals[best]
    refined = minimize_scalar(
        lambda q: min(total(allowed(q)), ceiling * (1 + abs(q - grid[best]))),
        bounds=bounds,
        method="bounded",
        options={"xatol": AUDITED * bounds[1]},
    )
    return allowed(refined.x if refined.fun < totals[best] else grid[best])
