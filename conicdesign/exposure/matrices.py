"""Matrices as users give them, checked."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from conicdesign.errors import InputError, listing
from conicdesign.exposure.units import Units
from conicdesign.linalg import Array, Sparse


def as_sparse(matrix: Any, what: str) -> Sparse:
    """A copy of any two-dimensional table of finite real numbers, as a sparse matrix."""
    try:
        values = matrix if sparse.issparse(matrix) else np.asarray(matrix)
        if values.ndim != 2 or values.dtype.kind == "c":
            raise ValueError(f"its shape is {values.shape} and its type {values.dtype}")
        entries = sparse.coo_array(values.astype(float))
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be a matrix of real numbers: {error}.") from None
    if (bad := ~np.isfinite(entries.data)).any():
        rows, columns = entries.row[bad], entries.col[bad]
        if isinstance(matrix, pd.DataFrame):
            rows, columns = matrix.index[rows], matrix.columns[columns]
        places = list(zip(rows.tolist(), columns.tolist(), strict=True))
        raise InputError(
            f"{what} has NaN or infinite weights at (row, column) {listing(places)}. Use 0 where "
            "there is no link."
        )
    return entries.tocsr()


def as_square(matrix: Any, units: Units, what: str) -> Array:
    """A unit-by-unit matrix, dense and in canonical order."""
    values = as_sparse(matrix, what)
    if values.shape != (len(units), len(units)):
        raise InputError(
            f"{what} has shape {values.shape}, but there are {len(units):,} {units.kind}s."
        )
    table = matrix if isinstance(matrix, pd.DataFrame) else units.label(values.toarray(), what)
    return units.align(units.align(table, what).T, what).to_numpy(float).T
