"""A design as the plain values of the schema, and back."""

from itertools import zip_longest
from typing import Any

import numpy as np

from conicdesign.certificates.aims import Stance
from conicdesign.certificates.bounds import Multipliers
from conicdesign.certificates.certificate import Certificate
from conicdesign.certificates.factors import SparseFactor
from conicdesign.certificates.proof import Proof
from conicdesign.constraints.base import Constraint, Measurement
from conicdesign.constraints.penalty import Penalty
from conicdesign.constraints.scope import Scope
from conicdesign.covariance import Covariance
from conicdesign.designs.design import Design
from conicdesign.exposure.exposure import Exposure
from conicdesign.exposure.units import INTERVENTION, OUTCOME, Units
from conicdesign.io.archive.recorded import Recorded
from conicdesign.io.archive.schema import NAMES, Record, pack, unpack
from conicdesign.problem.cuts import NO_CUTS
from conicdesign.problem.known_errors import KnownErrors
from conicdesign.problem.problem import Problem
from conicdesign.problem.program import Program, shock_scale


def record_design(design: Design) -> Record:
    """Everything that makes up the design."""
    problem, moments = design.problem, design._moments
    own = design._by_arm[-1]
    scope = Scope(problem._units, design._q, own.labels[own.source], own.means)
    if design.certificate is not None:
        scope = design.certificate._proof.program.scope
    constraints = {label: _storable(c, label, scope) for label, c in problem._constraints.items()}
    return {
        "problem": _record_problem(problem)
        | {"constraints": [pack(c) for c in constraints.values()]},
        "method": design.method,
        "source": moments.source,
        "means": moments.shock_means,
        "parts": [pack(part) for part in design._parts],
        "certificate": None
        if design.certificate is None
        else _record_certificate(design.certificate),
        "shifts": list(design._shifts),
        "nonlinear": {
            label: list(design._measured[label])
            for label, constraint in constraints.items()
            if constraint._convex(scope) is not None
        },
    }


def restore_design(record: Record) -> Design:
    """The inverse of :func:`record_design`."""
    problem = _restore_problem(record["problem"])
    moments = Covariance(
        record["source"], record["means"], [unpack(part) for part in record["parts"]]
    )
    certificate = record["certificate"] and _restore_certificate(
        record["certificate"], problem, moments
    )
    saved = {label: Measurement(*values) for label, values in record["nonlinear"].items()}
    coded = {k: getattr(c, "constraint", c) for k, c in problem._constraints.items()}
    if set(saved) != {
        k for k, c in coded.items() if isinstance(c, Recorded) and c.nonlinear_units is not None
    }:
        raise ValueError("the saved values are not those of its nonlinear constraints")
    return Design(problem, record["method"], moments, certificate, record["shifts"], saved)


def _storable(
    constraint: Constraint, label: str, scope: Scope, penalty: Penalty | None = None
) -> Constraint:
    if isinstance(constraint, Penalty):
        inner = _storable(constraint._inner, label, scope, constraint)
        return Penalty(inner, constraint.price, label=constraint.label)
    if type(constraint) in NAMES:
        return constraint
    convex = constraint._convex(scope, priced=penalty is not None)
    return Recorded(
        constraint._rows(scope),
        scope._q,
        None if convex is None else convex.units,
        label,
        None if convex is None else convex.cones,
        at_any_q=constraint._fixed_on == "covariance",
        signed=bool(penalty and penalty._floor),
    )


def _record_problem(problem: Problem) -> Record:
    return {
        "outcome_units": problem.outcome_units,
        "intervention_units": problem.intervention_units,
        "labelled": [problem._outcomes.labelled, problem._units.labelled],
        "W": problem.exposure._weights,
        "notes": list(problem.exposure.notes),
        "other": {name: exposure._weights for name, exposure in problem.other.items()},
        "covariates": problem._covariates.reset_index(drop=True),
        "intercept": problem.intercept,
        "p": problem.p,
        "blocks": problem._blocks,
        "target": problem.target,
        "no_direct": problem._no_direct,
        "expected_exposure": problem.expected_exposure,
        "arms": problem.arms and [*problem.arms.items()],
        "errors": problem._errors and problem._errors.covariance,
        "equal_weights": problem.equal_weights,
        "control_degree": problem._control_degree,
        "bests": list(problem._bests),
    }


def _restore_problem(record: Record) -> Problem:
    rows = Units(record["outcome_units"], OUTCOME, labelled=record["labelled"][0])
    columns = Units(record["intervention_units"], INTERVENTION, labelled=record["labelled"][1])
    if any(w.shape != (len(rows), len(columns)) for w in (record["W"], *record["other"].values())):
        raise ValueError("an exposure does not fit the ids")
    blocks, covariates = record["blocks"], record["covariates"]
    other = {name: Exposure(rows, columns, weights) for name, weights in record["other"].items()}
    errors: Any = None if record.get("errors") is None else KnownErrors(rows, record["errors"])
    problem = Problem(
        Exposure(rows, columns, record["W"], tuple(record["notes"])),
        p=record["p"],
        other={**other, "direct": None} if record["no_direct"] else other or None,
        covariates=covariates.set_axis(rows.canonical_ids) if covariates.shape[1] else None,
        intercept=record["intercept"],
        constraints=[unpack(constraint) for constraint in record["constraints"]],
        blocks=blocks if isinstance(blocks, str) else columns.series(blocks),
        target=record["target"],
        expected_exposure=record["expected_exposure"],
        arms=record.get("arms") and dict(record["arms"]),
        errors=errors,
        equal_weights=record.get("equal_weights", False),
        control_degree=record.get("control_degree"),
    )
    return problem._against(record["bests"]) if record.get("bests") else problem


def _record_certificate(certificate: Certificate) -> Record:
    bounds = [certificate.lower_bound, certificate.upper_bound]
    return {"bounds": bounds, "violation": certificate.violation} | _record_proof(
        certificate._proof
    )


def _record_proof(proof: Proof) -> Record:
    program = proof.program
    return {
        "q": program.q,
        "labels": program.labels,
        "exact": program.exact,
        "sparse": program.sparse,
        "allowances": dict(program.allowances),
        "cuts": program.cuts,
        "c": proof.c,
        "stance": proof.stance and list(proof.stance),
        "rows": proof.row_weights,
        "blocks": [
            {
                "factor": pack(factor),
                "diagonal": m.diagonal,
                "extra": [m.assumed, m.assumed_limit, list(m.conic)],
            }
            for m, factor in zip_longest(proof.multipliers, proof.factors)
        ],
        "witnesses": proof.witnesses
        and [_record_proof(w) | {"free": not w.program.constraints} for w in proof.witnesses],
    }


def _restore_certificate(record: Record, problem: Problem, moments: Covariance) -> Certificate:
    proof = _restore_proof(record, problem, moments)
    kind = SparseFactor if proof.program.sparse else np.ndarray
    if len(proof.factors) != len(proof.multipliers) or not all(
        isinstance(f, kind) for f in proof.factors
    ):
        raise ValueError("a factor is of the wrong kind")
    lower, upper = record["bounds"]
    return Certificate(lower, upper, record["violation"], problem, proof)


def _restore_proof(record: Record, problem: Problem, moments: Covariance) -> Proof:
    cuts, source = record.get("cuts", NO_CUTS), moments.source[: len(problem._units)]
    if cuts.min(initial=0) < 0 or cuts.dtype.kind != "i":
        raise ValueError("an inequality is of no known kind")
    if not np.all((record["q"] >= 0) & (record["q"] <= 1)):
        raise ValueError("a probability is outside 0 to 1")
    program = Program(
        problem._units,
        {} if record.get("free") else problem._constraints,
        record["q"],
        problem._relaxed.merged(source).scaled(shock_scale(record["q"], source)),
        source,
        record["labels"],
        record["exact"],
        record["sparse"],
        record.get("allowances", {}),
        cuts,
    )
    multipliers = [
        Multipliers(
            stored["diagonal"],
            np.zeros(0) if block.limits is None else record["rows"][block.limits.origin],
            *stored["extra"],
        )
        for block, stored in zip(program.blocks, record["blocks"], strict=True)
    ]
    factors = [
        unpack(stored["factor"]) for stored in record["blocks"] if stored["factor"] is not None
    ]
    witnesses = record.get("witnesses")
    witnesses = witnesses and [_restore_proof(witness, problem, moments) for witness in witnesses]
    stance = record.get("stance") and Stance(*record["stance"])
    if (stance is None) != program.model.goal.plain or len(problem._bests) != len(problem._orders):
        raise ValueError("its proof is for another kind of goal")
    return Proof(program, factors, multipliers, record["c"], witnesses, stance)
