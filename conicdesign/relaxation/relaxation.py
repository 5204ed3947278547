"""The solved relaxation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from conicdesign.certificates import prices
from conicdesign.certificates.certificate import Certificate
from conicdesign.certificates.factors import (
    Factor,
    correlation_entries,
    correlation_rows,
    correlation_times,
)
from conicdesign.constraints.base import Measurement
from conicdesign.constraints.share import sets_share
from conicdesign.covariance import Covariance, CovarianceBlock
from conicdesign.criterion.coins import bernoulli_variance
from conicdesign.criterion.objective import worst_case_variance
from conicdesign.display import Summarized, span
from conicdesign.linalg import Array, exponent
from conicdesign.problem.problem import Problem
from conicdesign.problem.program import Program
from conicdesign.relaxation.attempt import BlockReport, Means, attempt
from conicdesign.relaxation.routes.base import Settings
from conicdesign.tolerances import AUDITED

_LITTLE_GAIN = 0.05
"""Below this gain in effective sample size, optimising is hardly worth its trouble."""

_NOT_MEASURED = Measurement(math.nan, math.nan, math.nan, math.nan, True)


@dataclass(frozen=True, eq=False)
class _Factored(CovarianceBlock):
    shocks: Array
    factor: Factor
    sd: Array

    def covariance(self) -> Array:
        return np.outer(self.sd, self.sd) * correlation_rows(self.factor, slice(None))

    def multiply(self, vectors: Array) -> Array:
        return self.sd[:, None] * correlation_times(self.factor, self.sd[:, None] * vectors)

    def entries(self, first: Array, second: Array) -> Array:
        return self.sd[first] * self.sd[second] * correlation_entries(self.factor, first, second)


@dataclass(frozen=True, eq=False, repr=False)
class Relaxation(Summarized):
    """The best covariance matrix Σ for a problem, whether or not a 0/1 design can have it.

    Attributes
    ----------
    problem
        The problem that was solved.
    certificate
        The proof of how close to optimal Σ is.
    """

    problem: Problem
    certificate: Certificate
    _reports: Sequence[BlockReport]
    _split: "Relaxation | None" = None
    """The solution by components that this one improves on. Lists do better in small blocks."""

    @property
    def _program(self) -> Program:
        return self.certificate._proof.program

    @property
    def objective(self) -> float:
        """tr S^(p/(p+1)) at Σ. On large networks it is a close lower bound on that."""
        return self.certificate.lower_bound

    @property
    def worst_case_variance(self) -> float:
        """N^(1/p)·objective^(−(p+1)/p), the variance at σ = 1 of a design with covariance Σ."""
        return worst_case_variance(self.objective, len(self.problem.outcome_units), self.problem._p)

    @property
    def regret(self) -> float:
        """The most that the variance is over the best for any p in a range, or NaN."""
        bests = self.problem._bests
        return self.worst_case_variance / bests[0] if bests else math.nan

    @property
    def q(self) -> float | pd.Series:
        """The probability of treatment, by unit if it differs."""
        return self.problem._labelled(self._program.q)

    @property
    def c(self) -> pd.Series:
        """The coefficient on each other exposure in W − cU."""
        return self.certificate.c

    @property
    def ell(self) -> pd.Series:
        """The paper's ℓ: the multipliers of Σ's diagonal, scaled to sum to 1."""
        diagonal = self.certificate.diagonal
        return (diagonal / diagonal.sum()).rename("ell")

    @property
    def blocks(self) -> pd.DataFrame:
        """Each block's size (after merging), solver, certified gap and time in seconds.

        With other exposures the blocks are solved together, and have the last three in common.
        """
        return pd.DataFrame(self._reports).rename_axis("block")

    @property
    def block_labels(self) -> pd.Series:
        """The block of each intervention unit."""
        program = self._program
        return program.units.series(program.labels[program.source], "block")

    @property
    def constraints(self) -> pd.DataFrame:
        """Each constraint's value at Σ, its limits, its slack and its shadow price.

        The price is the percent of worst-case variance saved per unit by which the limit is
        loosened (for an equality, raised). The column ``meaning`` says it in words.
        """
        return self._constraints.copy()

    @cached_property
    def constraint_cost(self) -> float:
        """The share by which all constraints together, the budget too, raise the variance."""
        if not self.problem.constraints:
            return 0.0
        program, p = self.problem._program(0.5, {}), self.problem._p
        free = attempt(self.problem, program, Means(Settings(p, AUDITED), "dual"))[0].lower_bound
        return max(0.0, (free / self.objective) ** (1 / exponent(p)) - 1)

    @cached_property
    def possible_gain(self) -> float:
        """The most that a design can gain in effective sample size over Bernoulli assignment.

        0.5 is +50%. It is an estimate on a large network, and NaN for a range of p.
        """
        problem, program, bound = self.problem, self._program, self.certificate.variance_bound
        if problem._orders or not bound:
            return math.nan
        coins = Covariance(np.arange(len(program.source)), program.means[program.source], [])
        return bernoulli_variance(problem._relaxed, coins) / bound - 1

    @property
    def _hardly_worth_it(self) -> tuple[str, ...]:
        if not (gain := self.possible_gain) < _LITTLE_GAIN:
            return ()
        if not all(map(sets_share, self.problem.constraints)) and not self._program.ranked:
            return ()  # The constraints may be what the design is wanted for.
        simple = "complete" if self._program.ranked else "bernoulli"
        simple = "stratified" if np.any(self._program.strata) else simple
        return (
            f"No design gains more than {max(gain, 0):.1%} in effective sample size here. The "
            f"standard design {simple}(...) (--method {simple}) does about as well.",
        )

    def covariance(self) -> pd.DataFrame:
        """Σ, with q(1−q) on the diagonal."""
        return self.problem._units.square(self._moments.dense())

    @cached_property
    def _moments(self) -> Covariance:
        proof = self.certificate._proof
        program = proof.program
        blocks = [
            _Factored(block.shocks, factor, program.variance**0.5 * program.scale[block.shocks])
            for block, factor in zip(program.blocks, proof.factors, strict=True)
        ]
        return Covariance(program.source, program.means, blocks)

    @cached_property
    def _constraints(self) -> pd.DataFrame:
        problem, proof = self.problem, self.certificate._proof
        apart = {*problem._caps, *proof.program.ranked}
        rest = {k: c for k, c in problem._constraints.items() if k not in apart}
        found = prices.measure(rest, problem._units, self._program.q, self._moments)
        found |= dict.fromkeys(proof.program.ranked, _NOT_MEASURED)
        for label, (effect, limit) in proof.program.caps.items():
            cap = problem._caps[label]
            found[label] = cap._at(cap.limit * proof.risks[effect] / limit)
        measured = {label: found[label] for label in problem._constraints}
        return prices.as_table(measured).join(prices.shadow_prices(self.certificate))

    def _facts(self) -> dict[str, str]:
        blocks, cost, gain = self.blocks, self.certificate.cost, self.possible_gain
        return {
            "objective": f"{self.objective:.7g}",
            "worst-case variance": f"{self.worst_case_variance:.5g}",
            **({"cost": f"{cost:.5g}"} if cost else {}),
            **({"largest regret": f"{self.regret:.4f}"} if self.problem._bests else {}),
            **({} if math.isnan(gain) else {"gain over Bernoulli": f"at most {gain:+.0%}"}),
            "certified gap": f"{self.certificate.gap:.1e}",
            "p, q": f"{self.problem._p_text}, {span(self._program.q)}",
            "blocks": f"{len(blocks):,}, of up to {blocks['size'].max():,} units "
            f"({', '.join(sorted(set(blocks['solver'])))})",
        }

    def _table(self) -> pd.DataFrame:
        table = self.constraints[["value", "lower", "upper", "meaning"]]
        return prices.for_reading(table, self.problem._constraints)

    def _notes(self) -> tuple[str, ...]:
        return self.certificate._notes() + self._hardly_worth_it
