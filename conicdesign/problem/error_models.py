"""Models of the errors ε, for simulation, for power, and to design against."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import sparse

from conicdesign.errors import InputError, check_number
from conicdesign.exposure.matrices import as_square
from conicdesign.exposure.suspects import check_numbers
from conicdesign.exposure.units import finite_numbers
from conicdesign.linalg import Array, Sparse, densify, indicator, psd_factor, slices
from conicdesign.problem.baseline import shrunk_variances
from conicdesign.problem.other import embed
from conicdesign.tolerances import AUDITED

if TYPE_CHECKING:
    from conicdesign.problem.problem import Problem

_SAMPLED_COLUMNS = 1_000


@dataclass(frozen=True, eq=False)
class Errors:
    """ε = mean + factor·ζ for standard normal ζ, or else what ``function`` draws."""

    mean: Array
    factor: Array | Sparse
    function: Callable[[np.random.Generator], Array] | None = None

    def sample(self, rng: np.random.Generator, draws: int) -> Array:
        """A column for each draw."""
        if self.function is not None:
            return np.column_stack([self.function(rng) for _ in range(draws)])
        return self.mean[:, None] + self.factor @ rng.standard_normal((self.factor.shape[1], draws))

    def roots(self, most: int = 10_000) -> Iterator[Array]:
        """Matrices R whose RR' add up to E εε', by draws past ``most`` columns."""
        step, rng = 4_000_000 // len(self.mean), np.random.default_rng(0)
        yield self.mean[:, None]
        if self.function is None and self.factor.shape[1] <= most:
            for span in slices(self.factor.shape[1], step):
                yield densify(self.factor[:, span])
            return
        draws = min(most, _SAMPLED_COLUMNS)
        for span in slices(draws, step):
            yield (self.sample(rng, span.stop - span.start) - self.mean[:, None]) / np.sqrt(draws)


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """A distribution of the errors. The first six constructors are those of the paper's tables.

    Below, ζ, u and η are independent standard normals, and ``degree`` is a Series by outcome
    unit: by default, the number of intervention units that each is linked to.
    """

    name: str
    _build: Callable[["Problem"], Errors]

    def __repr__(self) -> str:
        return f"ErrorModel({self.name})"

    @classmethod
    def homoskedastic(cls, sd: float = 1.0) -> Self:
        """εᵢ = sd·ζᵢ."""
        sd = check_number("sd", sd, 0)
        return cls("homoskedastic", lambda problem: _normal(problem, sd))

    @classmethod
    def heteroskedastic(cls, sd: float, gamma: float, *, degree: Any = None) -> Self:
        """εᵢ = sd·√(1 + gamma·degreeᵢ)·ζᵢ."""
        sd, gamma = check_number("sd", sd, 0), check_number("gamma", gamma)

        def build(problem: "Problem") -> Errors:
            variances = 1 + gamma * _degree(problem, degree)
            if (variances < 0).any():
                raise InputError("1 + gamma·degree is a variance, and is negative. Raise gamma.")
            return _normal(problem, sd * np.sqrt(variances))

        return cls("heteroskedastic", build)

    @classmethod
    def degree_in_mean(cls, sd: float, gamma: float, *, degree: Any = None) -> Self:
        """εᵢ = gamma·degreeᵢ + sd·ζᵢ."""
        sd, gamma = check_number("sd", sd, 0), check_number("gamma", gamma)
        return cls(
            "degree in mean",
            lambda problem: _normal(problem, sd, mean=gamma * _degree(problem, degree)),
        )

    @classmethod
    def cluster_correlated(
        cls, sd: float, clusters: Any, *, cluster_sd: float | None = None
    ) -> Self:
        """εᵢ = sd·ζᵢ + cluster_sd·u of i's cluster. ``cluster_sd`` is ``sd`` unless given."""
        sd = check_number("sd", sd, 0)
        shared = sd if cluster_sd is None else check_number("cluster_sd", cluster_sd, 0)

        def build(problem: "Problem") -> Errors:
            return _normal(
                problem, sd, shared * indicator(problem._outcomes.groups(clusters, "The cluster"))
            )

        return cls("cluster-correlated", build)

    @classmethod
    def network_correlated(cls, sd: float, gamma: float, *, network: Any = None) -> Self:
        """ε = sd·ζ + gamma·network·η. By default ``network`` has a 1 wherever W has a link."""
        sd, gamma = check_number("sd", sd, 0), check_number("gamma", gamma)

        def build(problem: "Problem") -> Errors:
            links = abs(problem.exposure._weights.sign())
            if network is not None:
                links = embed("network", network, problem.exposure)._weights
            return _normal(problem, sd, gamma * links)

        return cls("network-correlated", build)

    @classmethod
    def from_residuals(cls, residuals: Any) -> Self:
        """Errors held fixed at ``residuals``, such as those of a pilot or a baseline survey."""

        def build(problem: "Problem") -> Errors:
            mean = per_unit(problem, residuals, "The residual")
            check_numbers(mean, "The residual")
            return Errors(mean, np.zeros((len(mean), 0)))

        return cls("residuals", build)

    @classmethod
    def from_baseline(cls, baseline: Any, predictors: Any = None) -> Self:
        """Independent errors, with variances that are learnt from outcomes before the treatment.

        ``baseline`` has a column for each round, and may have blanks. The problem's covariates are
        taken out of each. A unit's mean square is then shrunk towards what its ``predictors``,
        such as the logarithm of its size, imply, and the further the more of the spread is noise.

        Examples
        --------
        >>> W, households = cd.village_network(villages=2)
        >>> errors = cd.ErrorModel.from_baseline(households.wealth)
        >>> bool(cd.Problem(W, errors=errors).errors.std() < 0.3 * households.wealth.abs().std())
        True
        """
        return cls(
            "baseline",
            lambda problem: _normal(
                problem, shrunk_variances(problem, baseline, predictors) ** 0.5
            ),
        )

    @classmethod
    def from_covariance(cls, covariance: Any) -> Self:
        """Normal errors with this covariance, a DataFrame over the outcome units."""

        def build(problem: "Problem") -> Errors:
            units, what = problem._outcomes, "The error covariance"
            matrix = as_square(covariance, units, what)
            factor = psd_factor(matrix)
            if np.abs(factor @ factor.T - matrix).max() > AUDITED * np.abs(matrix).max():
                raise InputError(f"{what} must be symmetric and positive semidefinite.")
            return Errors(np.zeros(len(units)), factor)

        return cls("covariance", build)

    @classmethod
    def from_function(cls, function: Callable[[np.random.Generator], Any]) -> Self:
        """Errors that ``function`` draws with a NumPy generator, as a Series by outcome unit."""
        if not callable(function):
            raise InputError("from_function takes a function of a NumPy generator.")

        def build(problem: "Problem") -> Errors:
            mean = np.zeros(len(problem.outcome_units))
            what = "The result of the error function"
            return Errors(
                mean, np.zeros((len(mean), 0)), lambda rng: per_unit(problem, function(rng), what)
            )

        return cls("function", build)


def errors_for(problem: "Problem", model: object) -> Errors:
    """The model's errors on the problem's outcome units."""
    if not isinstance(model, ErrorModel):
        raise InputError(
            f"Expected an ErrorModel, not a {type(model).__name__}. Make one with, for example, "
            "ErrorModel.homoskedastic(sd) or ErrorModel.from_residuals(residuals)."
        )
    return model._build(problem)


def _normal(
    problem: "Problem", sd: Array | float, *shared: Sparse, mean: Array | float = 0.0
) -> Errors:
    ones = np.ones(len(problem.outcome_units))
    return Errors(
        mean * ones, sparse.hstack([sparse.diags_array(sd * ones), *shared], format="csr")
    )


def per_unit(problem: "Problem", values: Any, what: str) -> Array:
    """A finite number for each outcome unit, in canonical order."""
    return finite_numbers(problem._outcomes.column(values, what), what)


def _degree(problem: "Problem", degree: Any) -> Array:
    links = np.diff(problem.exposure._weights.indptr)
    return links if degree is None else per_unit(problem, degree, "The degree")
