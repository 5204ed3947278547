"""The relaxed SDP in the user's hands."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from conicdesign.criterion.guards import Guard
from conicdesign.criterion.objective import Cell, best_whitening, worst_case_variance
from conicdesign.display import Summarized, span
from conicdesign.errors import InputError, TooLargeError, warn
from conicdesign.linalg import Array, exponent, indicator, psd_factor, unit_rows
from conicdesign.problem.problem import Problem, check_problem
from conicdesign.problem.program import Program
from conicdesign.relaxation.certify import canonical_covariance, shock_factors
from conicdesign.relaxation.routes.base import Proposal, Request, Settings
from conicdesign.relaxation.routes.model import Formulation, needs_rounds
from conicdesign.relaxation.routes.simplex import SIMPLEX
from conicdesign.relaxation.routes.solvers import SOLVERS
from conicdesign.relaxation.solve import solve
from conicdesign.tolerances import AUDITED

_LOCAL = (
    "At p = {:g} the variance is modelled by power cones around one Σ, and is exact only there. "
    "After a change, solve again with model.recentered() until the value settles."
)


@dataclass(frozen=True, eq=False, repr=False)
class ConicModel(Summarized):
    """The relaxed problem as plain CVXPY objects, from :func:`conic_model`.

    Attributes
    ----------
    covariance
        Σ, a symmetric variable in the order of ``units``.
    variance
        The worst-case variance, a convex expression. It holds the instrument as a variable, so it
        may be minimised or capped, and its value is Σ's own only where it was minimised.
    objective
        tr S^(p/(p+1)), a concave expression, likewise.
    constraints
        The diagonal, the semidefinite cone and the problem's own constraints. Keep them all.
    problem
        Minimises ``variance``, plus any penalties, subject to those.
    """

    covariance: Any
    variance: Any
    objective: Any
    constraints: list[Any]
    problem: Any
    _subject: Problem
    _program: Program

    @property
    def units(self) -> pd.Index:
        """The ids of Σ's rows and columns."""
        return self._subject.intervention_units

    @property
    def q(self) -> float | pd.Series:
        """The probability of treatment, by unit if it differs."""
        return self._subject._labelled(self._program.q)

    @property
    def exact(self) -> bool:
        """Whether ``variance`` is right for every Σ, as it is at p = 1, 2 and ∞."""
        return not needs_rounds(self._subject._p)

    def solution(self) -> pd.DataFrame:
        """The solved Σ by id, made semidefinite with the right diagonal, for :func:`certify`."""
        if self.covariance.value is None:
            raise InputError(
                "The model has no solution: it is infeasible, or model.problem.solve() is yet to "
                "run."
            )
        program = self._program
        scale = program.scale[program.source[program.units.rank], None]
        factor = scale * unit_rows(psd_factor(self.covariance.value))
        return pd.DataFrame(self._program.variance * factor @ factor.T, self.units, self.units)

    def recentered(self) -> Self:
        """The model around its solution. Its ``covariance`` is the same, so additions still fit."""
        sigma = canonical_covariance(self._subject, self.solution())
        return type(self)._of(self._subject, self._program, sigma, self.covariance)

    @classmethod
    def _of(cls, problem: Problem, program: Program, around: Array | None, sigma: Any) -> Self:
        import cvxpy as cp

        model, a = Formulation([_request(program, around)]), exponent(problem._p)
        # Each entry of Σ is an entry of a cone, or zero between blocks.
        places = sparse.block_diag([1 + cone.C for cone in model.cones]).toarray()
        lifted = sparse.block_diag([cone.lifted for cone in model.cones]).toarray()
        order = np.argsort(np.concatenate([block.shocks for block in program.blocks]))
        scale = program.scale[program.source[program.units.rank]]
        down, across = np.triu_indices(sigma.shape[0])
        at = tuple(order[program.source[program.units.rank[side]]] for side in (down, across))
        entries = indicator(places[at], model.x.size + 1).tocsc()[:, 1:] @ model.x - lifted[at]
        constraints = [
            *model.constraints.values(),
            sigma[down, across] / program.variance
            == cp.multiply(scale[down] * scale[across], entries),
        ]

        unit = program.variance**a * model.unit
        size = len(problem.outcome_units)
        typical = worst_case_variance(unit * model.typical, size, problem._p)
        if not 1e-3 < typical < 1e3:
            warn(
                f"The variance is near {typical:.0e}, and solvers' tolerances suit values near 1. "
                f"Rescale W, or minimise the variance over {typical:.0e} in place of model.problem."
            )
        variance = typical * model.shortfall
        cost = sum(program.penalties[label].price * t for label, t in model.allowances.items())
        whole = cp.Problem(cp.Minimize(variance + cost), constraints)
        return cls(sigma, variance, unit * model.value, constraints, whole, problem, program)

    def _facts(self) -> dict[str, str]:
        return {
            "covariance": "{0:,} by {0:,}".format(len(self.units)),
            "p, q": f"{self._subject.p:g}, {span(self._program.q)}",
            "constraints": ", ".join(self._program.constraints) or "none",
            "variance": "exact" if self.exact else "local",
        }

    def _notes(self) -> tuple[str, ...]:
        return () if self.exact else (_LOCAL.format(self._subject.p),)


def conic_model(problem: Problem, *, around: pd.DataFrame | Array | None = None) -> ConicModel:
    """The model that :func:`solve` hands to its solvers, to inspect, extend or solve yourself.

    It is one block, unless the problem's ``blocks`` are labels. Where q is left to be chosen, it is
    for the one that :func:`solve` chooses.

    Parameters
    ----------
    around
        At a p other than 1, 2 and ∞, the Σ at which the model is exact. By default that is the
        problem's optimum, with a warning.

    Examples
    --------
    >>> model = cd.conic_model(cd.Problem(cd.village_network(villages=1, size=10)[0]))
    >>> capped = [*model.constraints, model.covariance[0, 1] <= 0.05]
    >>> variance = cp.Problem(cp.Minimize(model.variance), capped).solve(solver="CLARABEL")
    """
    import cvxpy as cp

    check_problem(problem)
    if not problem._relaxed.goal.plain:
        raise InputError(
            "The CVXPY model is for one effect at one p, without equal weights or MaxVariance. "
            "Leave those out. A Σ of your own can still be judged for them with certify."
        )
    local, size = needs_rounds(problem._p), len(problem.intervention_units)
    if around is not None and not local:
        warn(f"around= is not used: at p = {problem._p:g} the model is exact for every Σ.")
    if 2 * size > SOLVERS["scs"].largest_cone:
        raise TooLargeError(
            f"A CVXPY model takes up to {SOLVERS['scs'].largest_cone // 2:,} intervention units, "
            f"and there are {size:,}. Model a part, or state your limits with Custom or Linear."
        )
    best = solve(problem) if not problem._share.fixed or (local and around is None) else None
    program = problem._program(best._program.q if best else problem._share.q)
    if problem._split:
        program = replace(program, labels=0 * program.labels, exact=True, sparse=False)
    if best and local and around is None:
        warn(_LOCAL.format(problem._p))
        around = best.covariance()
    sigma = None if around is None or not local else canonical_covariance(problem, around)
    return ConicModel._of(
        problem, program, sigma, cp.Variable((size, size), symmetric=True, name="Sigma")
    )


def _request(program: Program, around: Array | None) -> Request:
    stacks = [program.model.stack(block.shocks) for block in program.blocks]
    request = Request(program.blocks, stacks, Settings(program.model.p, AUDITED))
    if around is None:
        return replace(request, near=SIMPLEX.propose([request])[0])
    factors = shock_factors(program, around)
    cells = [Cell.closed(stack @ factor) for stack, factor in zip(stacks, factors, strict=True)]
    return replace(
        request, near=Proposal(factors, [], best_whitening(cells, Guard(program.model.p))[0])
    )
