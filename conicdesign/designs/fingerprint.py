"""A hash of a design's content, which no library version or file layout enters."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from scipy import sparse

from conicdesign.covariance import Covariance
from conicdesign.problem.problem import Problem


def fingerprint_of(problem: Problem, moments: Covariance) -> str:
    """The SHA-256 of the ids, the outcome model and the distribution of the assignment."""
    content = [
        json.dumps([problem._outcomes.keys.tolist(), problem._units.keys.tolist()]),
        json.dumps([problem.target, *problem.other]),
        [problem.p, problem.intercept],
        [exposure._weights for exposure in (problem.exposure, *problem.other.values())],
        problem._split_covariates,
        [moments.source, moments.shock_means, list(moments.blocks)],
    ]
    content += ["expected exposure"] * problem.expected_exposure
    digest = hashlib.sha256()
    for chunk in _encode(content):
        digest.update(len(chunk).to_bytes(8, "little") + chunk)
    return digest.hexdigest()


def _encode(value: Any) -> Iterator[bytes]:
    if value is None or isinstance(value, str):
        yield (value or "").encode()
    elif isinstance(value, list):
        yield f"list of {len(value)}".encode()
        for item in value:
            yield from _encode(item)
    elif is_dataclass(value):
        yield from _encode(
            [getattr(value, "kind", None), *(getattr(value, f.name) for f in fields(value))]
        )
    elif sparse.issparse(value):
        rows = sparse.csr_array(value).sorted_indices()
        yield from _encode([np.array(rows.shape), rows.indptr, rows.indices, rows.data])
    else:
        array = np.asarray(value)
        yield np.array(array.shape, "<i8").tobytes()
        yield (np.packbits(array) if array.dtype == bool else array.astype("<f8")).tobytes()
