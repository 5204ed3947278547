"""A design as the plain values of the schema, and back."""

import numpy as np

from conicdesign.certificates.bounds import Multipliers
from conicdesign.certificates.certificate import Certificate
from conicdesign.certificates.factors import SparseFactor
from conicdesign.certificates.proof import Proof
from conicdesign.constraints.base import Constraint, Measurement
from conicdesign.constraints.scope import Scope
from conicdesign.covariance import Covariance
from conicdesign.designs.design import Design
from conicdesign.exposure.exposure import Exposure
from conicdesign.exposure.units import INTERVENTION, OUTCOME, Units
from conicdesign.io.archive.recorded import Recorded
from conicdesign.io.archive.schema import NAMES, Record, pack, unpack
from conicdesign.problem.problem import Problem
from conicdesign.problem.program import Program


def record_design(design: Design) -> Record:
    """Everything that makes up the design."""
    problem, moments = design.problem, design._moments
    scope = Scope(problem._units, design._q, moments.labels[moments.source], moments.means)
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
    coded = problem._constraints.items()
    if set(saved) != {
        k for k, c in coded if isinstance(c, Recorded) and c.nonlinear_units is not None
    }:
        raise ValueError("the saved values are not those of its nonlinear constraints")
    return Design(problem, record["method"], moments, certificate, record["shifts"], saved)


def _storable(constraint: Constraint, label: str, scope: Scope) -> Constraint:
    if type(constraint) in NAMES:
        return constraint
    convex = constraint._convex(scope)
    return Recorded(
        constraint._rows(scope), scope.q, None if convex is None else convex.units, label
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
    }


def _restore_problem(record: Record) -> Problem:
    rows = Units(record["outcome_units"], OUTCOME, labelled=record["labelled"][0])
    columns = Units(record["intervention_units"], INTERVENTION, labelled=record["labelled"][1])
    if any(w.shape != (len(rows), len(columns)) for w in (record["W"], *record["other"].values())):
        raise ValueError("an exposure does not fit the ids")
    blocks, covariates = record["blocks"], record["covariates"]
    other = {name: Exposure(rows, columns, weights) for name, weights in record["other"].items()}
    return Problem(
        Exposure(rows, columns, record["W"], tuple(record["notes"])),
        p=record["p"],
        other={**other, "direct": None} if record["no_direct"] else other or None,
        covariates=covariates.set_axis(rows.canonical_ids) if covariates.shape[1] else None,
        intercept=record["intercept"],
        constraints=[unpack(constraint) for constraint in record["constraints"]],
        blocks=blocks if isinstance(blocks, str) else columns.series(blocks),
        target=record["target"],
        expected_exposure=record["expected_exposure"],
    )


def _record_certificate(certificate: Certificate) -> Record:
    proof = certificate._proof
    program = proof.program
    return {
        "bounds": [certificate.lower_bound, certificate.upper_bound],
        "violation": certificate.violation,
        "q": program.q,
        "labels": program.labels,
        "exact": program.exact,
        "sparse": program.sparse,
        "c": proof.c,
        "rows": certificate._scaled_rows(),
        "blocks": [
            {"factor": pack(factor), "diagonal": m.diagonal, "extra": [m.assumed, m.assumed_limit]}
            for factor, m in zip(proof.factors, proof.multipliers, strict=True)
        ],
    }


def _restore_certificate(record: Record, problem: Problem, moments: Covariance) -> Certificate:
    program = Program(
        problem._units,
        problem._constraints,
        record["q"],
        problem._model.merged(moments.source),
        moments.source,
        record["labels"],
        record["exact"],
        record["sparse"],
    )
    multipliers = [
        Multipliers(
            stored["diagonal"],
            np.zeros(0) if block.limits is None else record["rows"][block.limits.origin],
            *stored["extra"],
        )
        for block, stored in zip(program.blocks, record["blocks"], strict=True)
    ]
    factors = [unpack(stored["factor"]) for stored in record["blocks"]]
    if not all(isinstance(f, SparseFactor if program.sparse else np.ndarray) for f in factors):
        raise ValueError("a factor is of the wrong kind")
    lower, upper = record["bounds"]
    return Certificate(
        lower, upper, record["violation"], Proof(program, factors, multipliers, record["c"])
    )
