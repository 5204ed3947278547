"""A design with an outcome model: its regressors, its instruments, and their moments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from conicdesign import progress
from conicdesign.covariance import Covariance
from conicdesign.criterion.coins import bernoulli_variance
from conicdesign.criterion.objective import worst_case_variance
from conicdesign.designs.design import Design, check_design
from conicdesign.designs.stream import Stream
from conicdesign.errors import InputError
from conicdesign.inference.effects import Effects
from conicdesign.inference.formula import NonlinearExposure
from conicdesign.inference.instruments import CellInstruments, Instruments, WeightedInstruments
from conicdesign.inference.polynomial import PolynomialInstruments
from conicdesign.inference.shocks import FormulaShocks, Shocks
from conicdesign.linalg import Array, Sparse, dots, indicator, power_norm, residualize
from conicdesign.problem.model import DENSE_ORDER, Model
from conicdesign.problem.models import Numbers, numbers_of
from conicdesign.problem.other import named_exposures
from conicdesign.problem.problem import Problem

_FEW_DIRECTIONS = 300


class Trials(NamedTuple):
    """A fixed set of draws from the design, as columns: g, the centred shocks, and z."""

    g: Array
    centred: Array
    z: Array


@dataclass(frozen=True, eq=False)
class Analysis:
    """How an experiment is analysed.

    ``problem`` is the design's, but for what the analyst has changed. Its ``numbers`` are in
    terms of units, on the outcome units in ``rows``. Those stand for the ``population``.
    """

    problem: Problem
    numbers: Numbers
    shocks: Shocks
    rows: Array
    whitened: bool
    population: Array

    @classmethod
    def of(
        cls,
        design: Design,
        *,
        whiten: bool = True,
        exposure: Any = None,
        covariates: Any = None,
        rows: Array | None = None,
        population: Array | None = None,
        **changes: Any,
    ) -> "Analysis":
        """The analysis with these options, and those ``changes`` to the problem that are not None.

        Those of the design's own model are remembered.
        """
        check_design(design)
        if changes.get("p") is not None and not whiten:
            raise InputError(
                "p= (--p) only sets how the instrument is whitened. Leave out that or "
                "whiten=False (--no-whiten)."
            )
        if rows is not None and isinstance(changes.get("errors"), pd.Series | Mapping):
            changes["errors"] = _needed_for(rows, design.problem, changes["errors"])
        problem = _changed(design.problem, changes)
        everyone = np.arange(len(problem.outcome_units))
        kept, population = (everyone if some is None else some for some in (rows, population))
        as_planned = problem is design.problem and covariates is None and rows is None
        key = bool(whiten), exposure
        remembered = as_planned and (exposure is None or isinstance(exposure, NonlinearExposure))
        if remembered and key in design._analyses:
            return design._analyses[key]

        shocks = Shocks(design)
        if exposure is not None:
            problem._refuse_arms("A nonlinear exposure")
            if problem._lead == "gate":
                raise InputError(
                    "The global effect is defined for linear exposures. Use "
                    "target='spillover' (--target spillover)."
                )
            if not isinstance(exposure, NonlinearExposure):
                exposure = NonlinearExposure(exposure)
            shocks = FormulaShocks(design, exposure, kept, bool(problem.other))
        numbers = problem._numbers
        if covariates is not None or rows is not None:
            numbers = numbers_of(problem, covariates, rows, population)
        uneven = any(np.ptp(arm.means) for arm in design._by_arm) or np.ndim(problem._share.q)
        if problem.expected_exposure and (exposure is not None or uneven):
            model = numbers.model
            means = [w @ shocks.covariance.shock_means for w in shocks.express(model).exposures]
            if problem._share.purse:  # These are the controls that the design was made for.
                means += [w.sum(axis=1) for w in model.exposures]
            numbers = numbers_of(problem, covariates, rows, population, np.column_stack(means))
        analysis = cls(problem, numbers, shocks, kept, bool(whiten), population)
        return design._analyses.setdefault(key, analysis) if remembered else analysis

    @property
    def model(self) -> Model:
        """The outcome model."""
        return self.numbers.model

    @property
    def design(self) -> Design:
        """The distribution of the assignment."""
        return self.shocks.design

    @property
    def formula(self) -> NonlinearExposure | None:
        """The first exposure, if it is not linear."""
        return self.shocks.formula if isinstance(self.shocks, FormulaShocks) else None

    def at(self, p: float) -> "Analysis":
        """The same analysis, guarding against the errors of another p."""
        model = replace(self.model, p=p, goal=self.model.goal._replace(orders=(), scales=()))
        same = p == self.model.p and not self.model.goal.orders
        return self if same else replace(self, numbers=self.numbers._replace(model=model))

    @property
    def effects(self) -> Effects:
        """Those that are estimated."""
        problem = self.problem
        arms = problem._arms.names[1:] if problem._arms else [None]
        return Effects(self.model.names, [*product((problem._lead, *problem.other), arms)])

    @property
    def parts(self) -> dict[str, "Analysis"]:
        """The analyses that it is made of, by the words that begin a message about each."""
        return {"": self}

    def split(self, values: Array) -> list[Array]:
        """The values on the rows of each of the ``parts``."""
        return [values]

    @cached_property
    def moments(self) -> tuple[Model, Covariance]:
        """The model in terms of shocks, and their mean and covariance."""
        covariance = self.shocks.covariance
        return self.shocks.express(self.model), covariance

    @cached_property
    def instruments(self) -> Instruments:
        """One for each effect."""
        weighting = self.numbers.weighting
        return WeightedInstruments(self._inner, weighting) if weighting else self._inner

    @cached_property
    def _inner(self) -> Instruments:
        """Exact where the cells are small enough to decompose."""
        model, covariance = self.numbers.weighted(self.moments[0]), self.moments[1]
        if not all(w.nnz for w in model.exposures):  # It cancels among units that go together.
            model.check_identified()
        with progress.phase("Finding the instrument"):
            cells = model.cells(covariance.labels)
            # Whitening by a simulated Σ would fit its noise, and the standard error miss that.
            noisy = self.design._loosely_ranked and model.shape[0] > _FEW_DIRECTIONS
            if (
                (model.fits(cells, DENSE_ORDER) and not noisy)
                or model.goal.orders
                or model.goal.averages
            ):
                return CellInstruments(model, covariance, cells, self.whitened)
            return PolynomialInstruments(model, covariance, self.whitened)

    @property
    def exact(self) -> CellInstruments:
        """The instruments of the weighted model, if the network is not ``large``."""
        assert isinstance(self._inner, CellInstruments)
        return self._inner

    @property
    def large(self) -> bool:
        """Whether whitening is a polynomial, which takes long for each draw."""
        return isinstance(self._inner, PolynomialInstruments)

    @property
    def simulated(self) -> bool:
        """Whether the variance and the diagnostics are estimates, and not exact values."""
        return self.formula is not None or self.large

    def worst_case_variance(self, effect: int = 0, p: float | None = None) -> float:
        """That of one coefficient at σ = 1, under the errors of ``p`` or else the model's own."""
        size, p = len(self.rows), self.model.p if p is None else p
        if effect == 0 and p == self.model.p and not self.model.goal.orders:
            return worst_case_variance(self.instruments.objective, size, p)
        return size ** (1 / p) * self.instruments.variance_norm(self.unmixing[effect], p)

    def total_variance(self, bests: Sequence[float] = ()) -> float:
        """What the goal minimises. Over a range of p, that is the regret times the first best."""
        goal, bests = self.model.goal, bests or self.problem._bests
        if goal.orders:
            each = zip(goal.orders, bests, strict=True)
            return bests[0] * max(self.worst_case_variance(0, p) / best for p, best in each)
        return sum(w * self.worst_case_variance(j) for j, w in enumerate(goal.weights or [1]) if w)

    def variance_of_coins(self, bests: Sequence[float] = ()) -> float:
        """The same for Bernoulli assignment, without making the instrument where that is slow."""
        model, coins = self.numbers.weighted(self.moments[0]), self.moments[1]
        simple = model.goal.plain and not coins.blocks
        direct = simple or model.fits(model.cells(coins.labels), DENSE_ORDER)
        if self.whitened and direct and not model.goal.orders:
            return bernoulli_variance(model, coins)
        return self.total_variance(bests)

    def worst_errors(self, effect: int) -> Sparse:
        """R, such that RR' is the error covariance that is worst for the effect, at σ = 1."""
        cells, p, size = (
            self.exact.variance_axes(self.unmixing[effect]),
            self.model.p,
            len(self.rows),
        )
        variances = np.concatenate([values for _, values, _ in cells])
        variances = variances / variances.max()
        shares = variances ** (1 / (p - 1)) if p > 1 else 1.0 * (variances > 0.99)
        scales = np.sqrt(shares * size ** (1 / p) / power_norm(shares, p))
        places = indicator(np.concatenate([rows for rows, _, _ in cells]), size).T
        root = (
            places @ sparse.block_diag([axes for _, _, axes in cells]) @ sparse.diags_array(scales)
        )
        return self.numbers.weighting.inverse @ root if self.numbers.weighting else root

    def exposures(self, g: Array) -> Array:
        """The exposures for each column of ``g``, with shape (exposures, rows, draws)."""
        values = np.array([w @ g for w in self.model.exposures])
        if self.formula is not None:
            values[0] = self.shocks.values(g)[: len(self.rows)]
        return values

    def realize(self, g: Array) -> tuple[Array, Array]:
        """The same, free of the covariates, and the centred shocks."""
        shocks, (model, covariance) = (
            self.shocks.values(np.ascontiguousarray(g, float)),
            self.moments,
        )
        x = self.exposures(g) if self.formula is None else [w @ shocks for w in model.exposures]
        return np.array([*map(self.residualize, x)]), shocks - covariance.centres[:, None]

    def residualize(self, values: Array) -> Array:
        """Take out the covariates. A column that they absorb becomes zero, not rounding noise."""
        rest = residualize(self.model.basis, values)
        rest[:, dots(rest, rest) <= 1e-26 * dots(values, values)] = 0
        return rest

    @cached_property
    def trials(self) -> Trials:
        """As many as are quick. What is averaged over them is a sum over all units."""
        size = max(self.model.shape)
        count = 8 + (min(50_000 // size, 60) if self.large else min(2_000_000 // size, 500))
        g = self.design._draws(1, slice(0, count), Stream.INTERNAL).T.astype(float)
        centred = self.shocks.centred(g)
        return Trials(g, centred, self.instruments.apply(centred))

    def instrument_covariances(self, exposure: Sparse) -> Array:
        """Cov(zⱼᵢ, (U·g)ᵢ) for each instrument j and unit i, where U is ``exposure``."""
        g, _, z = self._roots
        return np.einsum("jnd,nd->jn", z, exposure @ g)

    def effect_covariances(self, effect: int) -> Array:
        """The same for one of the model's own exposures."""
        _, shocks, z = self._roots
        return np.einsum("jnd,nd->jn", z, self.moments[0].exposures[effect] @ shocks)

    @cached_property
    def unit_variances(self) -> Array:
        """Cov(zⱼᵢ, zₖᵢ), of shape (exposures, exposures, rows)."""
        _, shocks, z = self._roots
        other = self.instruments.apply(shocks) if self._exact_roots else self.trials.z
        return np.einsum("jnd,knd->jkn", z, other)

    @property
    def plain_variances(self) -> Array:
        """Each coefficient's variance under independent errors of variance 1."""
        return np.einsum("ji,jk,ikn->j", self.unmixing, self.unmixing, self.unit_variances)

    @cached_property
    def unmixing(self) -> Array:
        """E[Z'X]⁻¹. Row j combines the instruments into the one that estimates effect j."""
        stage = self.instruments.first_stage
        if stage is None:
            effects = range(len(self.model.names))
            stage = np.column_stack([self.effect_covariances(j).sum(axis=1) for j in effects])
        return np.linalg.inv(stage)

    @property
    def sampling_error(self) -> float:
        """The error in such moments, in standard deviations of what is averaged."""
        return 0.0 if self._exact_roots else self.trials.g.shape[1] ** -0.5

    @property
    def _exact_roots(self) -> bool:
        shocks = self.moments[0].shape[1]
        return not self.simulated and max(self.model.shape) * shocks <= 2_000_000

    @cached_property
    def _roots(self) -> Trials:
        """Columns of assignments, of shocks and of instruments, whose products sum to covariances.

        They are I and BΣ where that is small, and else the trials.
        """
        if self._exact_roots:
            covariance = self.shocks.covariance
            everything = np.arange(len(covariance.shock_means))
            identity = np.eye(len(everything))
            moved = self.instruments.apply(covariance.among(everything))
            return Trials(identity[covariance.source], identity, moved)
        g, centred, z = self.trials
        return Trials(g - self.design._moments.means[:, None], centred, z / g.shape[1])


def _needed_for(rows: Array, problem: Problem, sd: Any) -> pd.Series:
    """Standard deviations, with any value for the units that are not among the ``rows``."""
    column = problem._outcomes.column(sd, "The errors' standard deviation", partial=True)
    used = np.isin(np.arange(len(column)), rows)
    return column.where(used, column[used].max())


def _changed(problem: Problem, changes: dict[str, Any]) -> Problem:
    """The problem that is analysed. It is for no design, and so needs no constraints."""
    changes = {
        name: value
        for name, value in changes.items()
        if value is not None and (name in ("other", "errors") or value != getattr(problem, name))
    }
    if "other" in changes and problem._own_treatment._weights.nnz:
        # The design is made, so a unit that it does not assign is known to be untreated.
        changes["other"] = {
            name: problem._own_treatment if isinstance(u, str) and u == "direct" else u
            for name, u in named_exposures(changes["other"]).items()
        }
    if changes and (problem._weights or problem._caps) and not np.ndim(changes.get("p", 1)):
        changes.setdefault("target", {problem._lead: 1})  # Each effect keeps its own instrument.
    elif changes:
        changes.setdefault("target", problem._lead)
    return problem.replace(constraints=(), blocks="auto", **changes) if changes else problem
