"""What an archive stores, written out. Classes may change, but nothing here may.

To store more, raise the container's ``VERSION``, and add to ``_UPGRADES`` what brings the content
of the version before up to it.
"""

from collections.abc import Callable
from typing import Any

from conicdesign.certificates.factors import SparseFactor
from conicdesign.constraints.balance import Balance
from conicdesign.constraints.budget import Budget, SoftBudget
from conicdesign.constraints.cones import Cones
from conicdesign.constraints.correlation import CorrelationBounds, Independent, Together
from conicdesign.constraints.count import FixedCount
from conicdesign.constraints.linear import Linear
from conicdesign.constraints.penalty import Penalty
from conicdesign.constraints.rows import Rows
from conicdesign.constraints.spending import Spending
from conicdesign.constraints.variance import MaxVariance
from conicdesign.designs.arm_parts import Dealt, Nested, Staged
from conicdesign.designs.field import Field
from conicdesign.designs.first_field import SparseGaussian
from conicdesign.designs.gaussian import Gaussian
from conicdesign.designs.parts import Exchangeable, Listed, Shifted
from conicdesign.designs.ranked import Ranked
from conicdesign.io.archive.recorded import Recorded

Record = dict[str, Any]

CLASSES: dict[str, tuple[type, tuple[str, ...]]] = {
    "Balance": (Balance, ("covariates", "max_ratio", "label")),
    "Budget": (Budget, ("q", "at_most", "label", "strata")),
    "CorrelationBounds": (CorrelationBounds, ("lower", "upper", "pairs", "label")),
    "FixedCount": (FixedCount, ("strata", "count", "label")),
    "Independent": (Independent, ("groups", "label")),
    "Linear": (Linear, ("matrix", "lower", "upper", "units", "label")),
    "MaxVariance": (MaxVariance, ("effect", "limit", "label")),
    "SoftBudget": (SoftBudget, ("cost", "label")),
    "Spending": (Spending, ("costs", "total", "min_probability", "every_draw", "equal", "label")),
    "Together": (Together, ("groups", "label")),
    "Penalty": (Penalty, ("constraint", "price", "units", "label")),
    "Recorded": (
        Recorded,
        ("stated", "q", "nonlinear_units", "label", "cones", "at_any_q", "signed"),
    ),
    "Cones": (
        Cones,
        (
            "offset",
            "on_sigma",
            "on_helpers",
            "give",
            "zero",
            "nonneg",
            "soc",
            "psd",
            "exp",
            "powers",
        ),
    ),
    "Rows": (Rows, ("lower", "upper", "vectors", "owner", "first", "second", "weight")),
    "SparseFactor": (SparseFactor, ("exposure", "basis", "scale", "inner", "idle")),
    "Gaussian": (Gaussian, ("shocks", "axes", "scales", "q")),
    "SparseGaussian": (SparseGaussian, ("shocks", "factor", "q")),
    "Field": (Field, ("shocks", "factor", "q")),
    "Ranked": (Ranked, ("shocks", "factor", "q", "strata")),
    "Listed": (Listed, ("shocks", "assignments", "weights")),
    "Exchangeable": (Exchangeable, ("shocks", "counts", "weights")),
    "Nested": (Nested, ("shocks", "axes", "scales", "shares")),
    "Dealt": (Dealt, ("shocks", "groups", "shares")),
    "Staged": (Staged, ("shocks", "groups", "levels", "shares")),
    "Shifted": (Shifted, ("shocks", "places", "length", "q")),
}
"""By stored name, the only classes that loading ever makes, and their keys.

Each key is read as an attribute, and given back as a keyword argument.
"""

NAMES = {kind: name for name, (kind, _) in CLASSES.items()}

_KEYS = {
    "design": (
        "problem",
        "method",
        "source",
        "means",
        "parts",
        "certificate",
        "shifts",
        "nonlinear",
    ),
    "problem": (
        *("outcome_units", "intervention_units", "labelled", "W", "notes", "other", "covariates"),
        *("intercept", "p", "blocks", "target", "constraints", "no_direct", "expected_exposure"),
    ),
    "certificate": ("bounds", "violation", "q", "labels", "exact", "sparse", "c", "rows", "blocks"),
}

_OPTIONAL = {"arms", "strata", "cones", "at_any_q", "signed", "allowances", "cuts", "witnesses"}
_OPTIONAL |= {"errors", "equal_weights", "control_degree", "bests", "stance"}
"""Keys that may be absent, and then have their default."""


def _from_1(record: Record) -> Record:
    return record | {
        "problem": record["problem"] | {"no_direct": False, "expected_exposure": False}
    }


_UPGRADES: tuple[Callable[[Record], Record], ...] = (_from_1,)


def current(record: Record, version: int) -> Record:
    """The content of any version as that of today's, with no key more or less."""
    for upgrade in _UPGRADES[version - 1 :]:
        record = upgrade(record)
    _check_keys(record, _KEYS["design"])
    _check_keys(record["problem"], _KEYS["problem"])
    if record["certificate"] is not None:
        _check_keys(record["certificate"], _KEYS["certificate"])
    return record


def pack(value: Any) -> Any:
    """An object of a stored class as its name and keys. Any other value stays."""
    if type(value) not in NAMES:
        return value
    name = NAMES[type(value)]
    return {"class": name} | {key: pack(getattr(value, key)) for key in CLASSES[name][1]}


def unpack(value: Any) -> Any:
    """The inverse of :func:`pack`."""
    if not isinstance(value, dict) or value.get("class") not in CLASSES:
        return value
    kind, keys = CLASSES[value["class"]]
    _check_keys(value, ("class", *keys))
    return kind(**{key: unpack(value[key]) for key in keys if key in value})


def _check_keys(record: Record, keys: tuple[str, ...]) -> None:
    if odd := (set(record) ^ set(keys)) - _OPTIONAL:
        raise ValueError(f"it has or lacks the key {min(map(str, odd))!r}")
