"""What is known of the errors' covariance Ω₀, and the weights Ω₀^(−1/2) that follow."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from conicdesign.errors import InputError, TooLargeError, listing
from conicdesign.exposure.suspects import check_numbers
from conicdesign.exposure.units import Units
from conicdesign.linalg import Array, Sparse, blockwise, components
from conicdesign.problem.error_models import ErrorModel, Errors, errors_for, per_unit
from conicdesign.problem.model import DENSE_ORDER
from conicdesign.tolerances import RANK

if TYPE_CHECKING:
    from conicdesign.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class KnownErrors:
    """The errors are Ω₀^(1/2) times errors in the usual set. Ω₀ is the sparse ``covariance``."""

    units: Units
    covariance: Sparse

    @classmethod
    def of(cls, problem: "Problem", errors: Any) -> Self:
        """From the argument of :class:`Problem`."""
        units = problem._outcomes
        if isinstance(errors, KnownErrors):
            return cls(units, errors.on(units))
        if isinstance(errors, ErrorModel):
            return cls(units, _second_moments(errors.name, errors_for(problem, errors)))
        if np.ndim(errors) != 1 and not isinstance(errors, Mapping):
            raise InputError(
                "errors must be a standard deviation for each outcome unit, or an ErrorModel. For "
                "a matrix use ErrorModel.from_covariance."
            )
        sd = per_unit(problem, errors, "The errors' standard deviation")
        check_numbers(sd, "The errors' standard deviation")
        if (wrong := sd <= RANK * np.abs(sd).max()).any():
            raise InputError(
                "The errors' standard deviation must be above 0, and is not for "
                f"{listing(units.canonical_ids[wrong])}. Give a typical value where it is unknown."
            )
        return cls(units, sparse.diags_array(sd**2, format="csr"))

    @property
    def independent(self) -> bool:
        """Whether Ω₀ is diagonal."""
        return self.covariance.nnz == len(self.units)

    @property
    def stated(self) -> pd.Series | ErrorModel:
        """As users can give it."""
        if self.independent:
            return self.units.series(np.sqrt(self.covariance.diagonal()), "sd")

        def build(problem: "Problem") -> Errors:
            root = blockwise(self.on(problem._outcomes), np.linalg.cholesky)
            return Errors(np.zeros(root.shape[0]), root)

        return ErrorModel("known errors", build)

    def matches(self, other: Self) -> bool:
        """Whether both have the same Ω₀."""
        return bool(abs(self.covariance - other.covariance).max() <= RANK * self.covariance.max())

    def on(self, units: Units) -> Sparse:
        """Ω₀ among some of the units."""
        at = self.units.locate(units.canonical_ids, "The problem, unlike its errors,")
        return self.covariance[at][:, at]

    def weights(self, rows: Array) -> Sparse:
        """Ω₀^(−1/2) on these rows."""
        return blockwise(self.covariance[rows][:, rows], _inverse_root)


def _inverse_root(matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    if (values[:, 0] <= RANK * values[:, -1]).any():
        raise InputError(
            "The stated errors leave some combination of outcomes with no noise at all, and a "
            "design would rest on that alone. Give each unit some noise of its own."
        )
    return (vectors / np.sqrt(values)[:, None]) @ vectors.mT


def _second_moments(name: str, errors: Errors) -> Sparse:
    if errors.function is not None or not errors.factor.shape[1]:
        raise InputError(
            f"The error model {name!r} gives errors, and not their covariance. Learn that from a "
            "baseline with ErrorModel.from_baseline, or state it with ErrorModel.from_covariance."
        )
    root = sparse.hstack([sparse.csr_array(errors.factor), errors.mean[:, None]], format="csr")
    root.eliminate_zeros()
    if (size := np.bincount(components(root.T)).max()) > DENSE_ORDER:
        raise TooLargeError(
            f"Known errors can be correlated within groups of up to {DENSE_ORDER:,} units, and "
            f"these join {size:,}. Give standard deviations, or smaller clusters."
        )
    covariance = sparse.csr_array(root @ root.T)
    covariance.data[np.abs(covariance.data) <= RANK * covariance.diagonal().min()] = 0
    covariance.eliminate_zeros()
    return covariance
