"""Values as JSON, with the numbers of their arrays in three pools. Reading runs no stored code."""

import json
import math
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from conicdesign.exposure.covariates import as_numbers
from conicdesign.exposure.units import id_text
from conicdesign.io.archive.container import CONTENT, POOLS
from conicdesign.linalg import Array

_FLOATS, _INTEGERS, _BITS = POOLS


def encode(content: Any) -> dict[str, bytes | bytearray]:
    """The members that hold ``content``."""
    pools = {name: bytearray() for name in POOLS}

    def array(values: Array) -> dict[str, Any]:
        if values.dtype.kind == "b":
            pool, data = _BITS, np.packbits(values)
        elif values.dtype.kind == "f":
            pool, data = _FLOATS, values.astype("<f8")
        elif values.dtype.kind in "iu" and values.max(initial=0) < 2**63:
            pool, data = _INTEGERS, values.astype("<i8")
        else:
            return {
                "type": "objects",
                "items": tree(values.ravel().tolist()),
                "shape": values.shape,
            }
        start = len(pools[pool])
        pools[pool] += data.tobytes()
        return {"type": pool, "start": start, "shape": values.shape}

    def tree(value: Any) -> Any:
        value = value.item() if isinstance(value, np.number | np.bool_) else value
        if value is None or isinstance(value, str | int):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"type": "float", "value": str(value)}
        if isinstance(value, np.ndarray):
            return array(value)
        if sparse.issparse(value):
            rows = sparse.csr_array(value)
            return {
                "type": "sparse",
                "shape": rows.shape,
                "items": tree([rows.data, rows.indices, rows.indptr]),
            }
        if isinstance(value, pd.Series):
            value = (
                as_numbers(value) if any(isinstance(v, Decimal) for v in value.head(1)) else value
            )
            categorical = isinstance(value.dtype, pd.CategoricalDtype)
            return {
                "type": "series",
                "items": tree([value.to_numpy(), value.index, value.name, categorical]),
            }
        if isinstance(value, pd.DataFrame):
            columns = [column.set_axis(pd.RangeIndex(len(column))) for _, column in value.items()]
            return {"type": "table", "items": tree([columns, value.index, value.columns])}
        if isinstance(value, pd.RangeIndex):
            return {"type": "range", "items": [value.start, value.stop, value.step]}
        if isinstance(value, pd.Index):
            return {"type": "index", "items": tree(value.to_numpy())}
        if isinstance(value, Mapping):
            return {"type": "mapping", "items": [tree(list(pair)) for pair in value.items()]}
        if isinstance(value, tuple):
            return {"type": "tuple", "items": tree(list(value))}
        if isinstance(value, Iterable) and not isinstance(value, bytes | frozenset):
            return [tree(item) for item in value]
        return None if pd.isna(value) else id_text(value)

    return {CONTENT: json.dumps(tree(content), separators=(",", ":")).encode(), **pools}


def decode(members: Mapping[str, bytes]) -> Any:
    """The inverse of :func:`encode`."""

    def build(node: dict[str, Any]) -> Any:
        kind, items = node["type"], node.get("items", [])
        if kind in POOLS:
            return _array(members[kind], kind, node["start"], node["shape"])
        if kind == "objects":
            return np.fromiter(items, object).reshape(node["shape"])
        if kind == "sparse":
            matrix = sparse.csr_array(tuple(items), shape=node["shape"])
            matrix.check_format()
            return matrix
        if kind == "series":
            values, index, name, categorical = items
            return pd.Series(values, index, "category" if categorical else None, name)
        if kind == "table":
            columns, index, names = items
            table = pd.DataFrame(dict(enumerate(columns)), pd.RangeIndex(len(index)))
            return table.set_axis(index).set_axis(names, axis=1)
        if kind == "range":
            return pd.RangeIndex(*items)
        if kind == "index":
            return pd.Index(items, tupleize_cols=False)
        return (
            float(node["value"])
            if kind == "float"
            else {"mapping": dict, "tuple": tuple}[kind](items)
        )

    return json.loads(members[CONTENT], object_hook=build)


def _array(pool: bytes, kind: str, start: int, shape: list[int]) -> Array:
    size = math.prod(shape)
    if kind == _BITS:
        return (
            np.unpackbits(np.frombuffer(pool, np.uint8, -(-size // 8), start), count=size).reshape(
                shape
            )
            == 1
        )
    stored, native = ("<f8", float) if kind == _FLOATS else ("<i8", np.int64)
    return np.frombuffer(pool, stored, size, start).astype(native).reshape(shape)
