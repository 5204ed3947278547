"""Predetermined covariates, and an orthonormal basis of what they span."""

from dataclasses import dataclass
from numbers import Number
from typing import Self

import numpy as np
import pandas as pd
import scipy.linalg
from scipy import sparse

from conicdesign import memory
from conicdesign.display import unused_name
from conicdesign.errors import InputError, listing
from conicdesign.exposure.suspects import check_numbers
from conicdesign.exposure.units import finite_numbers, group_codes
from conicdesign.linalg import (
    Array,
    Sparse,
    blockwise,
    column_basis,
    components,
    indicator,
    members,
    residualize,
)
from conicdesign.tolerances import NEGLIGIBLE, VANISHING


@dataclass(frozen=True, eq=False)
class Covariates:
    """Numeric columns, and categorical ones as codes, with a row per unit."""

    numbers: Array
    categories: Array

    @classmethod
    def of(cls, table: pd.DataFrame) -> Self:
        """Split a table by type. Text and categorical columns are categories."""
        numbers, categories = [np.zeros((len(table), 0))], [np.zeros((len(table), 0), int)]
        for name, given in table.items():
            column, what = as_numbers(given), f"The covariate {name!r}"
            if column.isna().any():
                raise InputError(
                    f"{what} is missing (NaN) for {listing(column.index[column.isna()])}. Fill it "
                    "in, or have it filled and marked with fill_blanks(table) (--fill-blanks)."
                )
            if pd.api.types.is_numeric_dtype(column):
                numbers.append(finite_numbers(column, what))
                check_numbers(numbers[-1], what)
            elif pd.api.types.is_datetime64_any_dtype(column):
                raise InputError(f"{what} holds dates. Convert it to numbers or to categories.")
            else:
                categories.append(group_codes(column, what))
        return cls(np.column_stack(numbers), np.column_stack(categories))

    def __or__(self, other: Self) -> Self:
        return type(self)(
            np.hstack([self.numbers, other.numbers]), np.hstack([self.categories, other.categories])
        )

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(self.numbers[rows], self.categories[rows])

    def basis(self, intercept: bool, weights: Sparse | None = None) -> Sparse:
        """A sparse orthonormal Q with the covariates' span, each column on as few rows as can be.

        Sparsity is what lets village dummies join each village and no more. With ``weights``, it
        spans that matrix times the covariates.
        """
        size, numbers = len(self.numbers), self.numbers
        codes = [np.unique(column, return_inverse=True)[1] for column in self.categories.T]
        dummies = sorted(map(indicator, codes), key=lambda matrix: matrix.shape[1])
        absorbed = sparse.csr_array((size, 0))
        if dummies:
            finest = dummies.pop()
            absorbed = sparse.csr_array(finest.multiply(finest.sum(axis=0) ** -0.5))
        elif intercept:
            centred = _directions(numbers, numbers - numbers.mean(axis=0))
            numbers = np.column_stack([np.ones(size), centred])
        memory.require(
            6.0 * size * (numbers.shape[1] + sum(matrix.shape[1] for matrix in dummies)),
            "Residualising on the covariates",
            "Keep one categorical covariate with many levels, not several.",
        )
        dense = np.hstack([numbers, *(matrix.toarray() for matrix in dummies)])
        if weights is not None:
            absorbed, dense = _orthonormal(weights @ absorbed), weights @ dense
        rest = column_basis(_directions(dense, residualize(absorbed, dense)))
        return sparse.hstack([absorbed, *_localize(rest)], format="csr")


def fill_blanks(covariates: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """The covariates with their blanks filled, so that no unit is lost.

    A number becomes its column's mean, and a new column ``<name>_blank`` marks where. A category
    gets the level ``"(blank)"``. That is valid for anything measured before the treatment.

    Examples
    --------
    >>> cd.fill_blanks(pd.DataFrame({"age": [20, None, 40]})).to_dict("list")
    {'age': [20.0, 30.0, 40.0], 'age_blank': [0.0, 1.0, 0.0]}
    """
    table = pd.DataFrame(covariates).copy()
    for name, given in pd.DataFrame(covariates).items():
        blank, known = given.isna(), as_numbers(given.dropna())
        if blank.all():
            raise InputError(f"The covariate {name!r} is blank for every unit. Leave it out.")
        if blank.any() and pd.api.types.is_numeric_dtype(known):
            values = finite_numbers(known, f"The covariate {name!r}")
            check_numbers(values, f"The covariate {name!r}")
            table[name] = given.astype(object).mask(blank, values.mean()).astype(float)
            table[unused_name(f"{name}_blank", table.columns)] = blank.astype(float)
        elif blank.any():
            table[name] = given.astype(object).mask(blank, "(blank)").astype("category")
    return table


def as_numbers(column: pd.Series) -> pd.Series:
    """The column as numbers if it holds nothing else, such as the decimals of a database."""
    column = column.infer_objects()
    numeric = column.dtype == object and all(isinstance(value, Number) for value in column)
    return column.astype(float) if numeric else column


def _directions(original: Array, residual: Array) -> Array:
    """The residual columns at unit length, less those that are only rounding noise."""
    norms = np.linalg.norm(residual, axis=0)
    keep = norms > NEGLIGIBLE * np.linalg.norm(original, axis=0)
    return residual[:, keep] / norms[keep]


def _orthonormal(columns: Sparse) -> Sparse:
    """A basis of independent sparse columns, that mixes only those which share rows."""
    if not columns.shape[1]:
        return columns
    root = blockwise(columns.T @ columns, lambda grams: np.linalg.inv(np.linalg.cholesky(grams)))
    return sparse.csr_array(columns @ root.T)


def _localize(basis: Array) -> list[Sparse]:
    """Orthonormal bases on disjoint rows that together span ``basis``.

    The reduced echelon form of a basis is zero wherever the span splits.
    """
    if basis.shape[1] < 2:
        return [sparse.csr_array(np.where(np.abs(basis) > VANISHING, basis, 0.0))]
    pivots = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
    echelon = basis @ np.linalg.inv(basis[pivots])
    echelon[np.abs(echelon) < NEGLIGIBLE] = 0.0
    pieces = []
    for columns in members(components(sparse.csr_array(echelon))):
        piece = echelon[:, columns]
        rows = piece.any(axis=1)
        piece[rows] = np.linalg.qr(piece[rows])[0]
        pieces.append(sparse.csr_array(piece))
    return pieces
