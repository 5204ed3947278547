"""A design with an outcome model: its regressors, its instruments, and the IV fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from conicdesign.covariance import Covariance, DenseBlock
from conicdesign.designs.design import FEW_ASSIGNMENTS, Design, check_design
from conicdesign.designs.stream import Stream
from conicdesign.errors import InputError, TooLargeError
from conicdesign.inference.formula import NonlinearExposure
from conicdesign.inference.instruments import CellInstruments, Instruments
from conicdesign.inference.polynomial import PolynomialInstruments
from conicdesign.linalg import Array, indicator, residualize
from conicdesign.problem.model import DENSE_ORDER, Model
from conicdesign.relaxation.criterion import worst_case_variance

FEW_TERMS = 10
"""Below this effective number of independent terms, the normal approximation is not trusted."""


@dataclass(frozen=True, eq=False)
class Analysis:
    """The model is in terms of units, on the outcome units in ``rows``.

    A ``formula`` is taken as N more shocks that enter linearly, so one theory serves both.
    """

    design: Design
    model: Model
    rows: Array
    whitened: bool
    formula: NonlinearExposure | None = None

    @classmethod
    def of(
        cls,
        design: Design,
        *,
        whiten: bool = True,
        exposure: Any = None,
        target: str | None = None,
        covariates: Any = None,
        rows: Array | None = None,
    ) -> "Analysis":
        """The analysis with these options. Those of the design's own model are remembered."""
        check_design(design)
        problem = design.problem
        formula = (
            exposure
            if exposure is None or isinstance(exposure, NonlinearExposure)
            else NonlinearExposure(exposure)
        )
        target = problem.target if target is None else target
        if formula is not None and target == "gate":
            raise InputError(
                "The global effect is defined for linear exposures. Use target='spillover'."
            )
        everyone = np.arange(len(problem.outcome_units))
        if covariates is not None or rows is not None or target != problem.target:
            model = problem._build_model(target, covariates, rows)
            return cls(design, model, everyone if rows is None else rows, bool(whiten), formula)
        analysis = cls(design, problem._model, everyone, bool(whiten), formula)
        if formula is not None and formula is not exposure:
            return analysis
        return design._analyses.setdefault((bool(whiten), formula), analysis)

    def at(self, p: float) -> "Analysis":
        """The same analysis, guarding against the errors of another p."""
        if p == self.model.p:
            return self
        other, (model, covariance) = replace(self, model=replace(self.model, p=p)), self.moments
        vars(other)["moments"] = replace(model, p=p), covariance
        return other

    @cached_property
    def moments(self) -> tuple[Model, Covariance]:
        """The model in terms of shocks, and their mean and covariance."""
        if self.formula is None:
            return self.model.merged(self.design._moments.source), self.design._moments
        size, others = len(self.rows), self.model.exposures[1:]
        width = size + self.model.shape[1] * bool(others)
        if size > DENSE_ORDER or width > 2 * DENSE_ORDER:
            raise TooLargeError(
                f"A nonlinear exposure takes up to {DENSE_ORDER:,} units on each side, since its "
                "covariance is simulated and dense. Use a linear exposure."
            )
        draws = self.formula.draws or max(20_000, 50 * size)
        total, squares = np.zeros(width), np.zeros((width, width))
        origin = self._shocks(self.design._draws(0, slice(0, 1), Stream.INTERNAL).T)[:, 0]
        for span in self.design._batches(draws):
            shocks = self._shocks(self.design._draws(0, span, Stream.INTERNAL).T)
            shocks -= origin[:, None]
            total, squares = total + shocks.sum(axis=1), squares + shocks @ shocks.T
        mean, everything = total / draws, np.arange(width)
        block = DenseBlock(everything, squares / draws - np.outer(mean, mean))
        padded = [sparse.hstack([sparse.csc_array((size, size)), u], format="csc") for u in others]
        model = replace(
            self.model, exposures=(sparse.eye_array(size, width, format="csc"), *padded)
        )
        return model, Covariance(everything, mean + origin, [block])

    @cached_property
    def instruments(self) -> Instruments:
        """Exact where the cells are small enough to decompose."""
        model, covariance = self.moments
        cells = model.cells(covariance.labels)
        if model.fits(cells, DENSE_ORDER):
            return CellInstruments(model, covariance, cells, self.whitened)
        return PolynomialInstruments(model, covariance, self.whitened)

    @property
    def simulated(self) -> bool:
        """Whether the variance and the diagnostics are estimates, and not exact values."""
        return self.formula is not None or isinstance(self.instruments, PolynomialInstruments)

    @property
    def worst_case_variance(self) -> float:
        """That of the first coefficient, at σ = 1."""
        return worst_case_variance(self.instruments.objective, len(self.rows), self.model.p)

    @cached_property
    def doubt(self) -> str | None:
        """Why the normal interval is not to be trusted, if it is not."""
        variety, terms = self.design._effective_assignments, self.instruments.spectrum.dimension
        if variety < FEW_ASSIGNMENTS:
            reason = f"the design has in effect only {variety:.3g} distinct assignments"
        elif terms < FEW_TERMS:
            reason = f"the estimate rests in effect on only {terms:.2g} independent terms"
        else:
            return None
        return (
            f"The normal interval may cover far too rarely: {reason}. Use randomization_test, or "
            "design with a smaller p."
        )

    def realize(self, g: Array) -> tuple[Array, Array]:
        """The regressors and the centred shocks for each column of ``g``.

        The regressors have shape (exposures, rows, draws), and are free of the covariates.
        """
        g = np.ascontiguousarray(g, float)
        shocks, values = self._shocks(g), [w @ g for w in self.model.exposures]
        if self.formula is not None:
            values[0] = shocks[: len(self.rows)]
        centred = shocks - self.moments[1].shock_means[:, None]
        return np.array([self.residualize(x) for x in values]), centred

    def residualize(self, values: Array) -> Array:
        """Take out the covariates. A column that they absorb becomes zero, not rounding noise."""
        rest = residualize(self.model.basis, values)
        before, after = (np.einsum("nd,nd->d", v, v) for v in (values, rest))
        rest[:, after <= 1e-26 * before] = 0
        return rest

    def coefficient_covariance(self, residuals: Array, realised: Array) -> Array:
        """The sandwich H⁻¹·Var(z'ε)·H⁻ᵀ for each column of residuals (Theorem 2).

        With one exposure H is the expected first stage, as in the theorem, where that is known.
        With several it is the ``realised`` one: that covers much better in small experiments, and
        gives the coverage that the paper reports for its schools.
        """
        expected = self.instruments.first_stage
        bread = np.linalg.inv(realised if expected is None or len(expected) > 1 else expected)
        return bread @ self.instruments.score_covariance(residuals) @ bread.swapaxes(-1, -2)

    def _shocks(self, g: Array) -> Array:
        if self.formula is None:
            return self._average @ g
        exposures = self.formula._values(self.design.problem, g)[self.rows]
        return np.vstack([exposures, g]) if len(self.model.names) > 1 else exposures

    @cached_property
    def _average(self) -> Any:
        source = self.design._moments.source
        return sparse.csr_array(indicator(source).T.multiply(1 / np.bincount(source)[:, None]))


def first_stages(z: Array, x: Array) -> tuple[Array, Array]:
    """Z'X for each draw, and whether it is invertible. Where not, it is replaced by I."""
    products = np.einsum("ind,jnd->dij", z, x)
    rows, columns = (np.sqrt(np.einsum("ind,ind->di", v, v)) for v in (z, x))
    cosines = products / np.maximum(rows[:, :, None] * columns[:, None, :], 1e-300)
    regular = np.linalg.svd(cosines, compute_uv=False)[:, -1] > 1e-9
    return np.where(regular[:, None, None], products, np.eye(len(z))), regular
