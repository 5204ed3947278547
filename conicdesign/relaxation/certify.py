"""A certificate for anyone's covariance."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from conicdesign import memory
from conicdesign.certificates.certificate import Certificate, certificate_of
from conicdesign.certificates.proof import Proof
from conicdesign.constraints.penalty import Penalty
from conicdesign.constraints.scope import Scope
from conicdesign.covariance import Covariance, DenseBlock
from conicdesign.display import span
from conicdesign.errors import InputError, listing, warn
from conicdesign.exposure.matrices import as_square
from conicdesign.linalg import (
    Array,
    Shares,
    collapsed,
    components,
    indicator,
    psd_factor,
    typical_variance,
)
from conicdesign.problem.block import allowances
from conicdesign.problem.model import JOINED_ORDER
from conicdesign.problem.problem import Problem, check_problem
from conicdesign.problem.program import Program, ask
from conicdesign.relaxation.attempt import Means, attempt
from conicdesign.relaxation.conflict import explain
from conicdesign.relaxation.routes.base import Infeasible, Settings
from conicdesign.relaxation.routes.feasibility import restore
from conicdesign.relaxation.solve import solve, with_bests
from conicdesign.tolerances import AUDITED, FEASIBLE, NEGLIGIBLE, TIE

_MENDED = 1e-3


def certify(problem: Problem, covariance: Any) -> Certificate:
    """Prove how close to optimal a covariance matrix Σ is.

    The lower bound is Σ's own objective, after clipping rounding noise. A Σ that is off by up to
    1e-3, as a solver may leave it, is mended with a warning. Any other that is not feasible
    achieves nothing: it gets a lower bound of 0, a gap of 1, and a warning that says why.
    :func:`implement` makes a design from the certificate.

    Parameters
    ----------
    covariance
        A DataFrame over the intervention units, or an array if they are unlabelled.

    Examples
    --------
    >>> problem = cd.Problem(cd.village_network(villages=1, size=12)[0], other={})
    >>> coins = cd.bernoulli(problem).covariance()
    >>> round(cd.certify(problem, coins).gap, 2)
    0.19
    """
    check_problem(problem)
    sigma, problem = canonical_covariance(problem, covariance), with_bests(problem)
    q = problem._share.q if problem._share.fixed else _implied_q(problem, sigma)
    breaches = dict(_breaches(problem, sigma, q))
    violation = float(max(0.0, *breaches.values()))
    faults = "; ".join(f"{fault} (by {by:.2g})" for fault, by in breaches.items() if by > AUDITED)
    if violation <= _MENDED:
        program = _holding(problem, sigma, q)
        factors = [*map(restore, program.blocks, shock_factors(program, sigma))]
        program = replace(program, allowances=allowances(program.blocks, factors))
        if not faults or all(b.admits(f) for b, f in zip(program.blocks, factors, strict=True)):
            if faults:
                warn(
                    "The nearest feasible matrix is certified in place of the covariance: "
                    f"{faults}."
                )
            found = replace(_certified(problem, program, factors), _given=True)
            if not program.caps or found.violation <= AUDITED:
                return found
            violation, faults = found.violation, f"it breaks {listing(program.caps)}"
    warn(f"The covariance is not feasible, so its certified lower bound is 0: {faults}.")
    whole = problem.replace(blocks="exact" if len(sigma) <= JOINED_ORDER else "auto")
    return replace(solve(whole).certificate, lower_bound=0.0, violation=violation, problem=problem)


def _holding(problem: Problem, sigma: Array, q: Shares) -> Program:
    """A program whose blocks hold all of Σ's correlations. Unsplit, its bound is tightest."""
    program = problem._program(q, whole=len(sigma) <= JOINED_ORDER)
    random = program.scale[program.source] > 0
    related = sparse.csr_array(
        (np.abs(sigma) > TIE * program.variance) & random & random[:, None]
    ) @ indicator(program.source)
    labels = components(indicator(program.labels).T, related)
    return replace(program, labels=labels, sparse=False, exact=program.exact or not labels.any())


def _certified(problem: Problem, program: Program, factors: list[Array]) -> Certificate:
    """These matrices, under the multipliers of the optimum."""
    try:
        best = attempt(problem, program, Means(Settings(problem._p, AUDITED)))[0]._proof
    except Infeasible:
        raise explain(problem) from None
    witnesses = None
    if problem._bounded_freely or not problem._share.fixed:
        own = solve(problem).certificate._proof
        witnesses = own.witnesses or (
            [replace(own, factors=())] if problem._bounded_freely else own.witnesses
        )
    proof = Proof(program, factors, best.multipliers, best.c, witnesses, best.stance)
    return certificate_of(problem, proof, *proof.bounds())


def _breaches(problem: Problem, sigma: Array, q: Shares) -> Iterator[tuple[str, float]]:
    """Each way to be infeasible, and by how much Σ is so on the scale of correlations."""
    variance, units = typical_variance(q), np.arange(len(sigma))
    yield (
        f"its diagonal is not q(1−q) = {span(q * (1 - q))}",
        np.abs(np.diag(sigma) - q * (1 - q)).max() / variance,
    )
    yield "it is not positive semidefinite", -np.linalg.eigvalsh(sigma)[0] / variance
    if purse := problem._share.purse:
        yield "it costs more than the total", purse.costs @ np.full(len(units), q) / purse.total - 1

    scope = Scope._of(problem._units, q, np.zeros_like(units))
    moments = Covariance(units, np.full(len(units), q), [DenseBlock(units, sigma)])
    hard = {k: c for k, c in problem._constraints.items() if not isinstance(c, Penalty)}
    nonlinear = dict(ask(hard, "_convex", scope))
    for label, rows in ask(hard, "_rows", scope):
        values = rows.values(moments)
        excess = np.maximum(values - rows.upper, rows.lower - values) / (rows.norms * variance)
        convex = nonlinear[label]
        rest = np.divide(*convex.worst(sigma[np.ix_(convex.units, convex.units)])) if convex else 0
        yield f"it breaks {label!r}", excess.max(initial=rest)


def shock_factors(program: Program, sigma: Array) -> list[Array]:
    """For each block, a factor of the correlations in the units' Σ."""
    first, scale = (
        np.unique(program.source, return_index=True)[1],
        np.where(program.scale > 0, program.scale, np.inf),
    )
    correlation = sigma[np.ix_(first, first)] / np.outer(scale, scale) / program.variance
    return [psd_factor(correlation[np.ix_(b.shocks, b.shocks)], NEGLIGIBLE) for b in program.blocks]


def canonical_covariance(problem: Problem, covariance: Any) -> Array:
    """A user's Σ, checked and in canonical order."""
    units, what = problem._units, "The covariance"
    memory.require(
        8.0 * len(units) ** 2,
        f"Certifying {len(units):,} units",
        "Use solve, which certifies its own.",
    )
    sigma = as_square(covariance, units, what)
    skew = np.abs(sigma - sigma.T) > FEASIBLE * np.abs(sigma).max()
    if skew.any():
        where = units.canonical_ids[skew.any(axis=1)]
        raise InputError(f"{what} is not symmetric in the rows of {listing(where)}.")
    return (sigma + sigma.T) / 2


def _implied_q(problem: Problem, sigma: Array) -> Shares:
    """The allowed q that is nearest to Σ's own."""
    if purse := problem._share.purse:
        own = np.clip(0.5 - np.sqrt(np.maximum(0.25 - np.diag(sigma), 0)), purse.low, purse.high)
        return collapsed(
            np.where(purse.low < purse.high, own[purse.low < purse.high].mean(), own)
            if purse.equal
            else own
        )
    variance = float(np.clip(np.diag(sigma).mean(), NEGLIGIBLE, 0.25))
    q, whole = 0.5 - math.sqrt(0.25 - variance), problem._whole_shares
    if 1 - q <= problem._share.q and problem._charge(1 - q) < problem._charge(q):
        q = 1 - q
    return min(q, problem._share.q) if whole is None else float(whole[np.abs(whole - q).argmin()])
