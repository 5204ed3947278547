"""The further exposures of a problem, as users give them, put on the units of W."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from conicdesign.errors import InputError, check_choice, listing
from conicdesign.exposure.exposure import Exposure
from conicdesign.linalg import Array, Sparse
from conicdesign.problem.goal import TARGETS

ExposureLike: TypeAlias = Exposure | Array | Sparse | pd.DataFrame


def as_exposure(value: ExposureLike) -> Exposure:
    """An exposure as it is, or that of a matrix."""
    return value if isinstance(value, Exposure) else Exposure.from_matrix(value)


def named_exposures(other: Any) -> dict[str, Any]:
    """The argument ``other`` by name, with ``"direct": None`` if it rules out a direct effect."""
    if other is None:
        return {}
    if not isinstance(other, Mapping):
        return {other if isinstance(other, str) else "other": other}
    if bad := [name for name in other if not isinstance(name, str) or name in TARGETS]:
        raise InputError(f"Another exposure cannot be named {listing(bad)}. Choose another name.")
    if empty := [name for name, value in other.items() if value is None and name != "direct"]:
        raise InputError(f"The exposure {listing(empty)} is None. Give it, or leave it out.")
    return dict(other) or {"direct": None}


def own_treatment(W: Exposure) -> Exposure:
    """The exposure of each outcome unit to its own treatment, where it has one."""
    own = W._rows.own_among(W._columns)
    (at,) = np.nonzero(own >= 0)
    weights = sparse.csr_array((np.ones(len(at)), (at, own[at])), W.shape)
    return Exposure(W._rows, W._columns, weights)


def embed(name: str, value: str | ExposureLike, W: Exposure) -> Exposure:
    """Another exposure on W's units. It may leave out those that it does not connect."""
    rows, columns = W._rows, W._columns
    if not isinstance(value, str):
        weights = as_exposure(value)._on(rows, columns, f"The exposure {name!r}")
        return Exposure(rows, columns, weights)
    check_choice("An exposure given by name", value, ("direct",))
    if (own := own_treatment(W))._weights.nnz < len(rows):
        strangers = listing(rows.canonical_ids[columns.find(rows.canonical_ids) < 0])
        raise InputError(
            "A direct effect needs every outcome unit to be an intervention unit too, and an "
            f"unlabelled W to be square. W has shape {W.shape}, and the outcome units without a "
            f"treatment are [{strangers}]. Give the exposure the full list of units on both sides, "
            "with outcome_units= and intervention_units= (--units alone). If they belong to "
            "treated units, use Exposure.from_membership(groups) (--own)."
        )
    return own
