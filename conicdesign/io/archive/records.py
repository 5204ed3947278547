"""A design as plain values, and back. The keys here are the archive's format."""

from dataclasses import fields
from typing import Any

import numpy as np

from conicdesign.constraints.balance import Balance
from conicdesign.constraints.base import Constraint, Measurement
from conicdesign.constraints.budget import Budget, SoftBudget
from conicdesign.constraints.correlation import CorrelationBounds, Independent, Together
from conicdesign.constraints.count import FixedCount
from conicdesign.constraints.linear import Linear
from conicdesign.constraints.rows import Rows
from conicdesign.constraints.scope import Scope
from conicdesign.covariance import Covariance
from conicdesign.designs.design import Design
from conicdesign.designs.gaussian import Gaussian, SparseGaussian
from conicdesign.designs.parts import Exchangeable, Listed, Shifted
from conicdesign.exposure.exposure import INTERVENTION, OUTCOME, Exposure
from conicdesign.exposure.units import Units
from conicdesign.io.archive.recorded import Recorded
from conicdesign.problem.problem import Problem
from conicdesign.problem.program import Program
from conicdesign.relaxation import prices
from conicdesign.relaxation.bounds import Multipliers
from conicdesign.relaxation.certificate import Certificate
from conicdesign.relaxation.factors import SparseFactor
from conicdesign.relaxation.proof import Proof

Record = dict[str, Any]

_STORED = (
    Balance,
    Budget,
    CorrelationBounds,
    FixedCount,
    Independent,
    Linear,
    SoftBudget,
    Together,
    Recorded,
    Rows,
    SparseFactor,
    Gaussian,
    SparseGaussian,
    Listed,
    Exchangeable,
    Shifted,
)
_CLASSES: dict[str, Any] = {kind.__name__: kind for kind in _STORED}
"""The only classes that loading ever makes. They are stored by name, with their fields."""


def record_design(design: Design) -> Record:
    """Everything that makes up the design."""
    problem, moments = design.problem, design._moments
    scope = Scope(problem._units, design._q, moments.labels[moments.source], moments.means)
    if design.certificate is not None:
        scope = design.certificate._proof.program.scope
    constraints = {label: _storable(c, label, scope) for label, c in problem._constraints.items()}
    return {
        "problem": _record_problem(problem)
        | {"constraints": [_pack(c) for c in constraints.values()]},
        "method": design.method,
        "source": moments.source,
        "means": moments.shock_means,
        "parts": [_pack(part) for part in design._parts],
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
        record["source"], record["means"], [_unpack(part) for part in record["parts"]]
    )
    certificate = record["certificate"] and _restore_certificate(
        record["certificate"], problem, moments
    )
    design = Design(problem, record["method"], moments, certificate, record["shifts"])
    if saved := record["nonlinear"]:
        linear = {label: c for label, c in problem._constraints.items() if label not in saved}
        measured = prices.measure(linear, problem._units, design._q, moments)
        vars(design)["_measured"] = {
            label: measured.get(label) or Measurement(*saved[label])
            for label in problem._constraints
        }
    return design


def _pack(value: Any) -> Any:
    if type(value) not in _STORED:
        return value
    return {"class": type(value).__name__} | {
        f.name: _pack(getattr(value, f.name)) for f in fields(value)
    }


def _unpack(value: Any) -> Any:
    if not isinstance(value, dict) or value.get("class") not in _CLASSES:
        return value
    return _CLASSES[value["class"]](
        **{name: _unpack(v) for name, v in value.items() if name != "class"}
    )


def _storable(constraint: Constraint, label: str, scope: Scope) -> Constraint:
    if type(constraint) in _STORED:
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
        other={**other, "direct": None} if record.get("no_direct") else other or None,
        covariates=covariates.set_axis(rows.canonical_ids) if covariates.shape[1] else None,
        intercept=record["intercept"],
        constraints=[_unpack(constraint) for constraint in record["constraints"]],
        blocks=blocks if isinstance(blocks, str) else columns.series(blocks),
        target=record["target"],
        expected_exposure=record.get("expected_exposure", False),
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
            {"factor": _pack(factor), "diagonal": m.diagonal, "extra": [m.assumed, m.assumed_limit]}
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
    factors = [_unpack(stored["factor"]) for stored in record["blocks"]]
    lower, upper = record["bounds"]
    return Certificate(
        lower, upper, record["violation"], Proof(program, factors, multipliers, record["c"])
    )
