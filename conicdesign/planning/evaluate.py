"""How good a design is, before anything is drawn."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from conicdesign import memory
from conicdesign.certificates import prices
from conicdesign.constraints.budget import Budget
from conicdesign.criterion.objective import worst_case_variance
from conicdesign.designs.design import Design
from conicdesign.designs.standard import coins_like
from conicdesign.display import Summarized
from conicdesign.errors import TooLargeError
from conicdesign.inference.analysis import Analysis
from conicdesign.inference.cautions import cautions, often_unbounded, warn_of
from conicdesign.linalg import positive_part, power_norm, slices
from conicdesign.planning.assumptions import assumption_checks
from conicdesign.problem.problem import Problem
from conicdesign.progress import phase, reporting, shown
from conicdesign.relaxation.solve import solve, with_bests
from conicdesign.tolerances import ROUNDING, TIE


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Summarized):
    """The precision and the diagnostics of a design. Each is worked out when first asked for."""

    _analysis: Analysis
    _progress: bool = False

    @property
    def design(self) -> Design:
        """The design that was evaluated."""
        return self._analysis.design

    @property
    def worst_case_variance(self) -> float:
        """The variance of the estimated effect under the worst errors that p allows, at σ = 1.

        With weights on several effects it is their weighted sum. Over a range of p it is the
        ``regret`` times the least variance at the lowest p, and so holds for the whole range.
        """
        return self._analysis.total_variance(self._bests)

    @property
    def regret(self) -> float:
        """The most that the variance is over the relaxed best for any p in a range, or NaN."""
        return self.worst_case_variance / self._bests[0] if self._bests else math.nan

    @cached_property
    def equal_weights_cost(self) -> float:
        """The share by which equal weights raise the first effect's variance on this design."""
        analysis, model = self._analysis, self._analysis.model
        if model.goal.averages is None:
            return 0.0
        uneven = worst_case_variance(
            analysis.exact.replies.weighted(0).value, model.shape[0], model.p
        )
        return analysis.worst_case_variance() / uneven - 1

    @cached_property
    def _bests(self) -> tuple[float, ...]:
        problem = self.design.problem
        return problem._bests or with_bests(self._unconstrained())._bests if problem._orders else ()

    def _unconstrained(self) -> Problem:
        """The problem with no constraint but the design's q, if a budget can state that."""
        problem, means = self.design.problem, self.design._moments.means
        budget = [Budget(float(means[0]))] if np.ptp(means) < TIE else []
        budget = [] if problem.arms else [Budget(problem.q)] if self._as_stated else budget
        free = problem.replace(constraints=budget)
        return free._against(problem._bests) if problem._bests else free

    @property
    def _as_stated(self) -> bool:
        share = self.design.problem._share
        return share.fixed and np.allclose(self.design._moments.means, share.q, rtol=0, atol=TIE)

    @property
    def variances(self) -> pd.Series:
        """The same for every effect, by name, each under the errors that are worst for it."""
        index = pd.Index(self._analysis.model.names, name="exposure")
        return pd.Series(self._variances, index, name="worst_case_variance")

    @cached_property
    def _variances(self) -> list[float]:
        return [*map(self._analysis.worst_case_variance, range(len(self._analysis.model.names)))]

    @property
    def estimated(self) -> bool:
        """Whether the figures come from simulation, as for a large network or a formula."""
        return self._analysis.simulated

    @cached_property
    def loss(self) -> float:
        """The variance over the certified bound, which no design within the constraints beats.

        A standard design is held against the bound for its q, with no other constraint. Where
        there is no bound, as for a nonlinear exposure, this is NaN. An estimate that falls below
        1, as no design does, is shown as 1. What penalties charge the design beyond the
        certificate's ``cost`` counts as variance.
        """
        certificate, means = self.design.certificate, self.design._moments.means
        problem = self.design.problem
        other_controls = (
            problem.expected_exposure
            and np.ptp(means) >= TIE
            and not (self._as_stated or problem.arms or problem._share.purse)
        )
        if self._analysis.formula is not None or other_controls:
            return math.nan
        if certificate is None:
            try:
                certificate = solve(
                    self._unconstrained(),
                    solver="dual",
                    progress=self._progress,
                ).certificate
            except TooLargeError:
                return math.nan
        if not certificate.variance_bound:
            return math.nan
        loss = (self.worst_case_variance + self.design._surcharge) / certificate.variance_bound
        return max(loss, 1.0) if self.estimated else loss

    @cached_property
    def gain(self) -> float:
        """The worst-case gain in effective sample size over Bernoulli assignment: 0.5 is +50%.

        That assignment has the same probabilities, and an instrument of the same kind.
        """
        coins = coins_like(self.design)
        baseline = Analysis.of(
            coins, whiten=self._analysis.whitened, exposure=self._analysis.formula
        )
        with shown(self._progress), phase("Evaluating Bernoulli assignment"):
            return baseline.variance_of_coins(self._bests) / self.worst_case_variance - 1

    @property
    def constraints(self) -> pd.DataFrame:
        """Each constraint's value, limits and slack on the 0/1 design itself."""
        return prices.as_table(self.design._measured)

    @property
    def effective_assignments(self) -> float:
        """1/P(two draws are equal), up to 10¹². For Gaussian rounding it is a low estimate."""
        return self.design._effective_assignments

    @property
    def treated_mean(self) -> float:
        """The expected number treated."""
        return float(self.design._moments.means.sum())

    @cached_property
    def treated_sd(self) -> float:
        """The standard deviation of the number treated."""
        everyone = sparse.csr_array(np.ones((1, len(self.design._moments.source))))
        variance = float(self.design._moments.variances(everyone)[0])
        return math.sqrt(variance) if variance > TIE else 0.0

    @property
    def signal(self) -> float:
        """tr S, the total variance of the residualised exposures."""
        return float(self._analysis.instruments.spectrum.trace)

    @property
    def isotropy(self) -> float:
        """tr S/λmax(S), the number of directions over which that variance is spread."""
        return self.signal / float(self._analysis.instruments.spectrum.largest)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Constraints that are broken, and reasons not to trust the model or the interval."""
        found = cautions(self._analysis)
        return (
            *self.design._breaches,
            *found.model,
            *found.interval,
            *often_unbounded(self._analysis),
        )

    def assumptions(self) -> pd.DataFrame:
        """The quantities in Assumption 1, on which the normal interval rests, with a reading."""
        return assumption_checks(self._analysis)

    def worst_case_errors(self) -> pd.DataFrame:
        """The error covariance Ω with ‖Ω‖ₚ = N^(1/p) that attains the worst-case variance.

        It is proportional to Var(z)^(1/(p−1)), which for the optimal z is S^(1/(p+1)).
        """
        analysis, size = self._require_exact("The worst-case error covariance")
        if analysis.numbers.weighting or not analysis.model.goal.plain:
            memory.require(3.0 * size**2, f"A covariance of {size:,} errors", "Do without it.")
            root = analysis.worst_errors(0).toarray()
            return self.design.problem._outcomes.square(root @ root.T)
        (model, covariance), instruments, p = (
            analysis.moments,
            analysis.instruments,
            analysis.model.p,
        )
        memory.require(
            10.0 * size * max(model.shape), f"A covariance of {size:,} errors", "Do without it."
        )
        exposure = analysis.residualize(model.combined(instruments.c).toarray())
        values, vectors = positive_part(exposure @ covariance.multiply(exposure.T), ROUNDING)
        values = values / values[-1]
        if analysis.whitened:
            values = values ** (1 / (p + 1))
        else:
            values = (
                values ** (1 / (p - 1))
                if p > 1
                else (np.arange(len(values)) == len(values) - 1) * 1.0
            )
        values *= size ** (1 / p) / power_norm(values, p)
        return self.design.problem._outcomes.square((vectors * values) @ vectors.T)

    def effect_weights(self) -> pd.Series:
        """The weight of each unit's own effect βᵢ in the estimand: Cov(zᵢ, xᵢ), scaled to sum to 1.

        Without covariates none is negative. With other exposures, their unequal effects enter too.
        """
        analysis, size = self._require_exact("Weights on heterogeneous effects")
        model, covariance = analysis.moments
        exposure, weights = sparse.csr_array(model.exposures[0]), np.empty(size)
        for rows in slices(size, 4_000_000 // max(model.shape)):
            moved = analysis.instruments.apply(covariance.multiply(exposure[rows].toarray().T))
            weights[rows] = np.diag(moved[0, rows])
        return self.design.problem._outcomes.series(weights / weights.sum(), "weight")

    def _require_exact(self, what: str) -> tuple[Analysis, int]:
        size = len(self._analysis.rows)
        if size > 20_000 or self._analysis.large:
            raise TooLargeError(
                f"{what} can be had for up to 20,000 outcome units, in connected parts of up to "
                "2,500. Evaluate a part of the network."
            )
        return self._analysis, size

    def _facts(self) -> dict[str, str]:
        label, variety = " (an estimate)" * self.estimated, self.effective_assignments
        others = self.variances.iloc[0 if self.design.problem._weights else 1 :]
        cost = (
            f"{self.equal_weights_cost:+.0%} variance"
            if self.design.problem.equal_weights
            else "nan"
        )
        facts = {
            "worst-case variance": f"{self.worst_case_variance:.5g}{label}",
            **{f"of the {name} effect": f"{value:.5g}{label}" for name, value in others.items()},
            "largest regret": f"{self.regret:.4f}",
            "cost of equal weights": cost,
            "loss": f"{self.loss:.4f}{label}",
            "gain over Bernoulli": f"{self.gain:+.0%} effective sample size{label}",
            "number treated": f"{self.treated_mean:,.6g} (sd {self.treated_sd:.3g})",
            "distinct assignments": "over 100,000" if variety > 1e5 else f"about {variety:,.0f}",
        }
        return {name: value for name, value in facts.items() if not value.startswith("nan")}

    def _table(self) -> pd.DataFrame:
        table = self.constraints[["value", "lower", "upper", "satisfied"]]
        return prices.for_reading(table, self.design.problem._constraints)

    def _notes(self) -> tuple[str, ...]:
        return self.warnings


@reporting("Evaluating")
def evaluate(
    design: Design, *, whiten: bool = True, exposure: Any = None, progress: bool = False
) -> Evaluation:
    """Evaluate a design with its instrument, and warn of any doubt about the model or interval.

    ``whiten``, ``exposure`` and ``progress`` are as for :func:`estimate`.

    Examples
    --------
    >>> W, households = cd.village_network(villages=3, size=12)
    >>> design = cd.implement(cd.solve(cd.Problem(W, other="direct")))
    >>> evaluation = cd.evaluate(design)
    >>> round(evaluation.gain, 2), round(evaluation.loss, 2)
    (0.2, 1.04)
    """
    analysis = Analysis.of(design, whiten=whiten, exposure=exposure)
    warn_of(analysis)
    return Evaluation(analysis, progress)
