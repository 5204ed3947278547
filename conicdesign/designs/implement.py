"""From the relaxed covariance to a design that can be drawn."""

import numpy as np

from conicdesign import parallel
from conicdesign.certificates.certificate import Certificate
from conicdesign.designs.assemble import assemble
from conicdesign.designs.design import Design
from conicdesign.designs.lists import with_lists
from conicdesign.designs.mixture import Effort
from conicdesign.errors import (
    InputError,
    TooLargeError,
    check_choice,
    deadline_after,
    warn,
)
from conicdesign.progress import reporting
from conicdesign.relaxation.relaxation import Relaxation

METHODS = ("auto", "gaussian", "mixture", "exact")

_OWN_LIMITS = 1e-4
"""A user's Σ with a larger gap was held back by something."""


@reporting("Implementing")
def implement(
    relaxation: Relaxation | Certificate,
    *,
    method: str = "auto",
    time_limit: float | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> Design:
    """Turn the relaxed Σ into a distribution over 0/1 assignments. No randomness is involved.

    Parameters
    ----------
    relaxation
        From :func:`solve`, or the certificate of any Σ from :func:`certify`.
    method
        ``"gaussian"`` is the paper's rounding. It works at any size, but keeps few constraints,
        and warns of those that it breaks. Past 2,000 units it keeps fixed counts, by ranking.
        ``"mixture"`` optimises a weighted list of assignments
        for each block of up to 2,000 units: it keeps every constraint and has a lower variance.
        ``"exact"`` finds the best of all 0/1 designs, for blocks of up to 20 units. ``"auto"``
        rounds if that keeps every constraint, and else uses mixtures for the constrained blocks.
    time_limit
        Seconds after which lists are no longer improved. They still keep every constraint, but
        then depend on the machine's speed. Drawing the first lists is not cut short.
    n_jobs, progress
        As for :func:`solve`.

    Raises
    ------
    InfeasibleError
        If no 0/1 design was found to meet a constraint. It gives the closest value reached. Unless
        every assignment was tried that is no proof, and the error is a :class:`SolverError` too.
    TooLargeError
        Before any work, if a block is too large for the method.

    Examples
    --------
    >>> W, households = cd.village_network(villages=3, size=12)
    >>> problem = cd.Problem(W, constraints=[cd.FixedCount(count=10)])
    >>> int(cd.implement(cd.solve(problem)).draw(seed=1).sum())
    10
    """
    if isinstance(relaxation, Certificate):
        relaxation = _relaxation_of(relaxation)
    if not isinstance(relaxation, Relaxation):
        raise InputError(
            f"Expected a Relaxation, not a {type(relaxation).__name__}. Use solve(problem), or "
            "for a covariance of your own certify(problem, covariance)."
        )
    check_choice("method", method, METHODS)
    if method == "exact":
        relaxation.problem._refuse_arms("The exact method")
    if method == "exact" and not relaxation._program.model.goal.plain:
        raise InputError(
            "The exact method is for one effect at one p, without equal weights. Use "
            "method='mixture' (--method mixture), and tighten its bound."
        )
    if method == "exact" and len(relaxation._program.cuts):
        raise InputError("The exact method needs no tightened certificate. Use solve(problem).")
    if method in ("mixture", "exact") and relaxation._program.sparse:
        raise TooLargeError(
            "This network is too large for a list of assignments. Use method='gaussian' "
            "(--method gaussian), which keeps its constraints."
        )
    parallel.check_jobs(n_jobs)
    effort = Effort(n_jobs, deadline_after(time_limit))
    with parallel.threads_for(np.bincount(relaxation._program.labels).max()):
        design = _rounded(relaxation, method) or with_lists(relaxation, method, effort)
    if effort.expired and design.method != "gaussian":
        warn(
            "The time limit was reached. The design keeps every constraint, but more time may "
            "lower its variance."
        )
    certificate = relaxation.certificate
    if certificate._given and certificate.gap > _OWN_LIMITS and design.method != "gaussian":
        warn(
            "The list was optimised under the problem's constraints alone, so it may break limits "
            "that only your Σ knows of. State them with Custom, or use method='gaussian'."
        )
    for note in design._costs_of_ranking:
        warn(note)
    for label, how in design._broken.items():
        warn(
            f"Gaussian rounding breaks {label!r}: {how} (the relaxation has "
            f"{relaxation.constraints.value[label]:.6g}). Use method='mixture' "
            "(--method mixture) to keep it."
        )
    return design


def _relaxation_of(certificate: Certificate) -> Relaxation:
    certificate._require_feasible()
    if any(m.assumed is not None for m in certificate._proof.multipliers):
        raise InputError("This certificate holds only for the design that it came with. Use solve.")
    return Relaxation(certificate.problem, certificate, ())


def _rounded(relaxation: Relaxation, method: str) -> Design | None:
    """Gaussian rounding, if it is asked for or will do."""
    counted = any(b.counts is not None and len(b.shocks) > 1 for b in relaxation._program.blocks)
    if method != "gaussian" and (method != "auto" or counted):
        return None
    design = assemble(relaxation, "gaussian", {})
    dearer = design._surcharge > _OWN_LIMITS * relaxation.worst_case_variance
    return design if method == "gaussian" or not (design._broken or dearer) else None
