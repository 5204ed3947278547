"""A bound from what only 0/1 designs must satisfy."""

from dataclasses import replace

import numpy as np

from conicdesign.certificates.certificate import Certificate, certificate_of
from conicdesign.certificates.proof import Proof
from conicdesign.designs.design import Design, check_design
from conicdesign.errors import InfeasibleError, InputError, TooLargeError, deadline_after, warn
from conicdesign.linalg import Array
from conicdesign.problem.block import LISTED_SIZE
from conicdesign.problem.cuts import broken_cuts
from conicdesign.progress import reporting, steps
from conicdesign.relaxation.attempt import Means, attempt
from conicdesign.relaxation.routes.base import Infeasible, Settings
from conicdesign.tolerances import AUDITED

_ROUNDS = 6

_BROKEN, _WORTHWHILE = 2e-3, 2e-4
"""The least breach that adds an inequality, and the least gain in variance for another round."""

_NEW, _IDLE = 400, 1e-4
"""A block gains up to this many a round, and drops those whose μ is under this share of λ."""


@reporting("Tightening")
def tighten(
    design: Design,
    *,
    time_limit: float | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> Design:
    """The same design, with a bound that uses the inequalities of 0/1 pairs and triples.

    The relaxed bound is for all covariance matrices, so part of a design's loss against it is no
    design's fault. The new certificate's Σ is nearer to what a list can have, and
    :func:`implement` takes it too.

    Parameters
    ----------
    time_limit, n_jobs, progress
        As for :func:`solve`. The bound is valid whenever it stops.

    Examples
    --------
    >>> problem = cd.Problem(cd.village_network(villages=1, size=15)[0], other="direct")
    >>> design = cd.implement(cd.solve(problem), method="mixture")
    >>> cd.tighten(design).certificate.variance_bound > design.certificate.variance_bound
    True
    """
    check_design(design)
    deadline = deadline_after(time_limit)
    if design.certificate is None:
        raise InputError(
            f"A {design.method} design has no certificate to tighten. Tighten an optimised one, "
            "and compare with its certificate.variance_bound."
        )
    if design.problem._bounded_freely:
        raise InputError(
            "With arms, or probabilities that money chooses, the bound cannot be tightened. Leave "
            "that out, or fix the probabilities with Budget (--probability)."
        )
    if design.method == "exact":
        return design
    if (size := np.bincount(design.certificate._proof.program.labels).max()) > LISTED_SIZE:
        raise TooLargeError(
            f"Tightening takes blocks of up to {LISTED_SIZE:,} units, and one has {size:,}. Leave "
            "it out, or split the problem with blocks= (--blocks)."
        )
    conic = any(block.nonlinear for block in design.certificate._proof.program.blocks)
    settings = Settings(design.problem._p, _WORTHWHILE if conic else AUDITED, deadline)
    try:
        return replace(
            design, certificate=_tightened(design.certificate, Means(settings, "quick", n_jobs))
        )
    except Infeasible:
        raise InfeasibleError(
            "No covariance was found that meets the constraints and the inequalities of 0/1 "
            "designs. Loosen a constraint.",
            design._broken or design.problem._constraints,
        ) from None


def _tightened(best: Certificate, means: Means) -> Certificate:
    problem, witnesses = best.problem, best._proof.witnesses
    proof, last = best._proof, 0.0
    for _ in steps(range(_ROUNDS), "round"):
        if means.settings.expired or not len(new := _broken(proof)):
            break
        program = replace(proof.program, cuts=np.vstack([_binding(proof), new]))
        found = attempt(problem, program, means)[0]
        proof, gain, last = found._proof, 1 - last / found.variance_bound, found.variance_bound
        if witnesses is not None:
            found = certificate_of(problem, replace(proof, witnesses=witnesses), *proof.bounds())
        best = max(best, found, key=lambda each: each.variance_bound + each.cost)
        if gain < _WORTHWHILE:
            break
    if means.settings.expired:
        warn("The time limit was reached. The bound holds, but more time may tighten it.")
    return best


def _broken(proof: Proof) -> Array:
    found = []
    for block, factor in zip(proof.program.blocks, map(np.asarray, proof.factors), strict=True):
        cuts = broken_cuts(factor @ factor.T, proof.program.means[block.shocks], _BROKEN, _NEW)
        found.append(np.column_stack([cuts[:, 0], block.shocks[cuts[:, 1:]]]))
    return np.vstack(found)


def _binding(proof: Proof) -> Array:
    program = proof.program
    typical = np.array([np.abs(m.diagonal).mean() for m in proof.multipliers])
    own = slice(len(program.rows) - len(program.cuts), None)
    used = proof.row_weights[own] > _IDLE * typical[program.labels[program.cuts[:, 1]]]
    return program.cuts[used | proof.forced[own]]
