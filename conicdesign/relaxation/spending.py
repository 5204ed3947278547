"""The probabilities that make the most of a budget in money, without the limits on Σ.

They minimise the bound ‖AΛ⁻¹A'‖ₚ·h(λ) over λ and c, where h is the largest Σ λₖ·qₖ(1−qₖ) that the
money buys. Its logarithm is smooth in log λ at finite p.
"""

import math
from collections.abc import Sequence

import numpy as np

from conicdesign import parallel, progress
from conicdesign.certificates.aims import priced_weights
from conicdesign.constraints.correlation import Together
from conicdesign.constraints.spending import Purse
from conicdesign.errors import TooLargeError
from conicdesign.linalg import Array, Shares, collapsed, exponent
from conicdesign.problem.problem import Problem
from conicdesign.problem.program import Program
from conicdesign.relaxation.aims import descent_on
from conicdesign.relaxation.routes.base import Settings
from conicdesign.tolerances import NEGLIGIBLE, TINY, VANISHING

_TOWARDS_INFINITY = (4.0, 30.0, 300.0, 3000.0)

_TOWARDS_STAND_IN = (0.7, 0.6, 0.5, 0.5, 0.5)
"""For any other goal, how far q moves each time towards the best for its stand-in."""


def best_buy(problem: Problem, margin: float, settings: Settings) -> Shares:
    """Each unit's q, with ``margin`` of the money kept back."""
    assert problem._share.purse is not None
    purse = problem._share.purse._replace(total=problem._share.purse.total - margin)
    merges = {k: c for k, c in problem._constraints.items() if isinstance(c, Together)}
    program = problem._program(problem._share.q, merges)
    purse = purse.merged(program.source)
    if purse.equal:
        return collapsed(purse.evenly()[program.source])
    if program.sparse:
        raise TooLargeError(
            "Probabilities by cost need connected parts of up to 2,500 units. Use equal=True "
            "(--equal-probability), or split the problem with blocks= (--blocks)."
        )
    if program.model.goal.plain:
        stacks = [program.model.stack(block.shocks) for block in program.blocks]
        return collapsed(_bought(program, stacks, purse, settings)[program.source])
    weights, q = priced_weights(program, {}), purse.evenly()
    for share in _TOWARDS_STAND_IN:
        program = problem._program(collapsed(q[program.source]), merges)
        descent = descent_on(program, program.blocks, settings)
        stacks = descent.stand_ins(descent.run(weights, None, 1e-3).point, weights)[0]
        q += share * (_bought(program, stacks, purse, settings) - q)
    return collapsed(q[program.source])


def _bought(program: Program, stacks: Sequence[Array], purse: Purse, settings: Settings) -> Array:
    """Each shock's q, for these stacks of the program's blocks."""
    from scipy.optimize import minimize

    scale = np.where(program.scale > 0, program.scale, 1)
    sizes = np.linalg.norm([np.linalg.norm(stack, axis=(1, 2)) for stack in stacks], axis=0)
    groups, grams, lengths = [], [], np.zeros(len(scale))
    for block, own in zip(program.blocks, stacks, strict=True):
        if (stack := own / scale[block.shocks] / sizes[:, None, None]).any():
            groups.append(block.shocks)
            grams.append(np.einsum("irk,jrl->ijkl", stack, stack, optimize=True))
            lengths[block.shocks] = np.sum(stack**2, axis=(0, 1))

    start = (lengths / lengths.max()) ** exponent(min(settings.p, 2)) + VANISHING
    stretch = np.append(np.sqrt(start.sum() / start) * (lengths > 0), np.ones(len(sizes) - 1))
    origin, x = np.append(np.log(start), np.zeros(len(sizes) - 1)), 0 * stretch

    def bound(x: Array, p: float) -> tuple[float, Array]:
        phase.done += 1
        value, slope = _log_bound(origin + stretch * x, p, groups, grams, purse)
        return value, stretch * slope * (not settings.expired)

    with (
        progress.phase("choosing the probabilities") as phase,
        parallel.threads_for(max(map(len, groups))),
    ):
        for p in (
            [settings.p]
            if settings.p < 30
            else sorted({min(p, settings.p) for p in _TOWARDS_INFINITY})
        ):
            options = {
                "ftol": VANISHING,
                "gtol": NEGLIGIBLE**0.5 / 10,
                "maxiter": 300,
                "maxcor": 20,
            }
            x = minimize(bound, x, (p,), "L-BFGS-B", jac=True, options=options).x
    return purse.best(_weights((origin + stretch * x)[: len(scale)]))[0]


def _weights(logs: Array) -> Array:
    return np.exp(np.clip(logs, -60, 60))


def _log_bound(
    point: Array, p: float, groups: Sequence[Array], grams: Sequence[Array], purse: Purse
) -> tuple[float, Array]:
    """At ``point``, which is log λ and then c, with its gradient."""
    weights, mix = _weights(point[: len(purse.costs)]), np.append(1, -point[len(purse.costs) :])
    logs, slopes = [], []
    for shocks, gram in zip(groups, grams, strict=True):
        half = np.tensordot(mix, gram, 1) / np.sqrt(np.outer(weights[shocks], weights[shocks]))
        whole = np.tensordot(mix, half, 1)
        log, pull = _log_trace_power(whole, p)
        logs.append(log)
        slopes.append((np.sum(pull * whole, axis=1), 2 * np.tensordot(half[1:], pull, 2)))
    total = float(np.logaddexp.reduce(logs))
    q, most = purse.best(weights)
    slope = np.append(weights * q * (1 - q) / most, 0 * mix[1:])
    for shocks, log, (in_weights, in_c) in zip(groups, logs, slopes, strict=True):
        slope[shocks] -= math.exp(log - total) * in_weights
        slope[len(weights) :] -= math.exp(log - total) * in_c
    return total / p + math.log(most), slope


def _log_trace_power(matrix: Array, p: float) -> tuple[float, Array]:
    """log tr Xᵖ, and Xᵖ⁻¹/tr Xᵖ."""
    top = 1.0
    if p in (1, 2):
        power = np.eye(len(matrix)) if p == 1 else matrix
    else:
        values, vectors = np.linalg.eigh(matrix)
        top = max(values[-1], TINY)
        power = (vectors * (np.maximum(values, 0) / top) ** (p - 1)) @ vectors.T
    trace = max(float(np.vdot(power, matrix)), TINY)
    return math.log(trace) + (p - 1) * math.log(top), power / trace
