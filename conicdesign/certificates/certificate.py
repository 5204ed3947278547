"""The proof of how close to optimal a covariance is."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from conicdesign.certificates.proof import Proof
from conicdesign.criterion.objective import worst_case_variance
from conicdesign.display import Summarized
from conicdesign.linalg import Array, exponent


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Summarized):
    """Bounds on the best objective tr S^(p/(p+1)) of the whole, unsplit problem.

    With Λ = diag(λ) + Σⱼ μⱼ·Bⱼ over the constraints' rows <Bⱼ, Σ> ≤ bⱼ, and A = W − cU after
    residualising, every feasible Σ has an objective of at most

        (‖AΛ⁻¹A'‖ₚ · (q(1−q)·Σλ + μ'b))^(p/(p+1)).

    Attributes
    ----------
    lower_bound
        What the certified Σ achieves.
    upper_bound
        What no feasible Σ exceeds, and so no 0/1 design either.
    violation
        The largest breach of a constraint by the certified Σ, on the scale of correlations.
    """

    lower_bound: float
    upper_bound: float
    violation: float
    _proof: Proof

    @property
    def gap(self) -> float:
        """1 − lower_bound/upper_bound."""
        return max(0.0, 1 - self.lower_bound / self.upper_bound)

    @property
    def variance_bound(self) -> float:
        """The worst-case variance (σ = 1) that no design within the constraints can beat."""
        model = self._proof.program.model
        return worst_case_variance(self.upper_bound, model.shape[0], model.p)

    @property
    def diagonal(self) -> pd.Series:
        """λ. Units that go together split that of their shock evenly."""
        program = self._proof.program
        per_shock = np.zeros(len(program.labels))
        for block, multipliers in zip(program.blocks, self._proof.multipliers, strict=True):
            per_shock[block.shocks] = multipliers.diagonal
        return program.units.series(
            (per_shock / np.bincount(program.source))[program.source], "lambda"
        )

    @property
    def multipliers(self) -> dict[str, Array]:
        """μ for each constraint's rows: positive at an upper limit, negative at a lower one."""
        program = self._proof.program
        rows = self._scaled_rows() / program.rows.norms
        return {label: rows[program.owners == i] for i, label in enumerate(program.constraints)}

    @property
    def c(self) -> pd.Series:
        """The coefficient on each other exposure at which the upper bound is taken."""
        names = self._proof.program.model.names[1:]
        return pd.Series(self._proof.c, index=list(names), name="c", dtype=float, copy=True)

    @property
    def assumes(self) -> tuple[str, ...]:
        """The nonlinear constraints whose share in the upper bound rests on the solver."""
        pairs = zip(self._proof.program.blocks, self._proof.multipliers, strict=True)
        return tuple(
            n.label for block, m in pairs if m.assumed is not None for n in block.nonlinear
        )

    def _scaled_rows(self) -> Array:
        program = self._proof.program
        rows = np.zeros(len(program.rows))
        for block, multipliers in zip(program.blocks, self._proof.multipliers, strict=True):
            if block.limits is not None:
                rows[block.limits.origin] = multipliers.rows
        return rows

    def _facts(self) -> dict[str, str]:
        return {
            "lower bound": f"{self.lower_bound:.9g}",
            "upper bound": f"{self.upper_bound:.9g}",
            "gap": f"{self.gap:.1e}",
        }

    def _notes(self) -> tuple[str, ...]:
        program = self._proof.program
        assumed = (
            f"The upper bound relies on the solver's multiplier for the nonlinear {label!r}."
            for label in self.assumes
        )
        shared = (
            f"The limit of {label!r} is shared among {len(program.blocks):,} blocks. The upper "
            "bound does without it, so the gap includes all that it costs."
            for label in program.sharing
        )
        return (*assumed, *shared)


def certificate_of(proof: Proof, lower: float, upper: float) -> Certificate:
    """The certificate for bounds on J, which is the objective of the correlation matrix."""
    scale = proof.program.variance ** exponent(proof.program.model.p)
    # A matrix that is feasible only to rounding can pass the bound by as much.
    return Certificate(scale * lower, scale * max(lower, upper), proof.violation(), proof)
