"""A hash of a design's content, which no library version, file layout or class definition enters.

Users register fingerprints, so what is written here must never change. Something new may join the
hash only in designs that have it.
"""

import hashlib
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from conicdesign.certificates.factors import SparseFactor
from conicdesign.covariance import Covariance
from conicdesign.designs.arm_parts import Dealt, Nested, Staged
from conicdesign.designs.field import Field
from conicdesign.designs.first_field import SparseGaussian
from conicdesign.designs.gaussian import Gaussian
from conicdesign.designs.parts import Exchangeable, Listed, Shifted
from conicdesign.designs.ranked import Ranked
from conicdesign.exposure.units import id_text
from conicdesign.problem.problem import Problem


def fingerprint_of(problem: Problem, moments: Covariance) -> str:
    """The SHA-256 of the ids, the outcome model and the distribution of the assignment."""
    covariates = problem._split_covariates
    content = [
        json.dumps([problem._outcomes.keys.tolist(), problem._units.keys.tolist()]),
        json.dumps([problem._lead, *problem.other]),
        [problem._p, problem.intercept],
        [exposure._weights for exposure in (problem.exposure, *problem.other.values())],
        ["", covariates.numbers, covariates.categories],
        [moments.source, moments.shock_means, list(map(_content, moments.blocks))],
    ]
    content += ["expected exposure"] * problem.expected_exposure
    content += [json.dumps([*map(id_text, problem.arms)])] if problem.arms else []
    if problem._weights or problem._caps:
        content += ["own instruments", list(problem._relaxed.goal.counted)]
    content += ["range of p", list(problem._orders), list(problem._bests)] * bool(problem._orders)
    content += ["errors", problem._errors.covariance] if problem._errors else []
    content += ["equal weights"] * problem.equal_weights + ["degree"] * problem.control_degree
    digest = hashlib.sha256()
    for chunk in _encode(content):
        digest.update(len(chunk).to_bytes(8, "little") + chunk)
    return digest.hexdigest()


def _content(part: object) -> list[Any]:
    match part:
        case Listed():
            return ["listed", part.shocks, part.assignments, part.weights]
        case Exchangeable():
            return ["exchangeable", part.shocks, part.counts, part.weights]
        case Shifted():
            return ["shifted", part.shocks, part.places, part.length, part.q]
        case Nested():
            return ["nested", part.shocks, part.axes, part.scales, part.shares]
        case Dealt():
            return ["dealt", part.shocks, part.groups, part.shares]
        case Staged():
            return ["staged", part.shocks, part.groups, part.levels, part.shares]
        case Gaussian():
            return ["gaussian", part.shocks, part.axes, part.scales, part.q]
        case SparseGaussian():
            return ["sparse_gaussian", part.shocks, _factor(part.factor), part.q]
        case Ranked():
            return ["ranked", part.shocks, _factor(part.factor), part.q, part.strata]
        case Field():
            return ["field", part.shocks, _factor(part.factor), part.q]
    raise TypeError(f"a {type(part).__name__} is no part of a design")


def _factor(f: SparseFactor) -> list[Any]:
    return ["", f.exposure, f.basis, f.scale, "" if f.inner is None else f.inner, f.idle]


def _encode(value: Any) -> Iterator[bytes]:
    if isinstance(value, str):
        yield value.encode()
    elif isinstance(value, list):
        yield f"list of {len(value)}".encode()
        for item in value:
            yield from _encode(item)
    elif sparse.issparse(value):
        rows = sparse.csr_array(value).sorted_indices()
        yield from _encode([np.array(rows.shape), rows.indptr, rows.indices, rows.data])
    else:
        array = np.asarray(value)
        yield np.array(array.shape, "<i8").tobytes()
        yield (np.packbits(array) if array.dtype == bool else array.astype("<f8")).tobytes()
