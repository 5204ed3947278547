"""The proof of how close to optimal a covariance is."""

from dataclasses import dataclass
from os import PathLike

import numpy as np
import pandas as pd

from conicdesign.atomic import atomic_write
from conicdesign.certificates.export import plain_arrays
from conicdesign.certificates.penalties import traded
from conicdesign.certificates.proof import Proof
from conicdesign.certificates.shares import over_all_q, without_constraints
from conicdesign.constraints.share import sets_share
from conicdesign.constraints.spending import Spending
from conicdesign.criterion.objective import worst_case_variance
from conicdesign.display import Summarized
from conicdesign.errors import InputError
from conicdesign.linalg import Array, exponent
from conicdesign.problem.problem import Problem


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
    problem
        The problem that it is about.

    Notes
    -----
    Under a :class:`SoftBudget` or a :class:`Penalty`, the upper bound is for every q and Σ that
    cost no more than this one. No variance plus cost is below ``variance_bound + cost``,
    unless the cost is so high that nothing is proved, and the upper bound is infinite.
    """

    lower_bound: float
    upper_bound: float
    violation: float
    problem: Problem
    _proof: Proof
    _given: bool = False
    """Whether Σ is a user's own."""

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
    def cost(self) -> float:
        """What penalties and a soft budget charge for the certified Σ, in variance."""
        program = self._proof.program
        charges = (program.penalties[label].price * t for label, t in program.allowances.items())
        return float(self.problem._charge(np.mean(program.q)) + sum(charges))

    @property
    def diagonal(self) -> pd.Series:
        """λ. Units that go together split that of their shock evenly."""
        program = self._proof.program
        per_shock = np.zeros(len(program.labels))
        for block, multipliers in zip(program.blocks, self._proof.multipliers, strict=True):
            per_shock[block.shocks] = multipliers.diagonal
        per_shock /= np.where(program.scale > 0, program.scale**2, np.inf)
        return program.units.series(
            (per_shock / np.bincount(program.source))[program.source], "lambda"
        )

    @property
    def multipliers(self) -> dict[str, Array]:
        """μ for each constraint's rows: positive at an upper limit, negative at a lower one."""
        program = self._proof.program
        rows = self._proof.row_weights / program.rows.norms
        return {label: rows[program.owners == i] for i, label in enumerate(program.constraints)}

    @property
    def c(self) -> pd.Series:
        """The coefficient on each other exposure at which the upper bound is taken."""
        names = self._proof.program.model.names[1:]
        return pd.Series(self._proof.c, index=list(names), name="c", dtype=float, copy=True)

    @property
    def assumes(self) -> tuple[str, ...]:
        """The constraints about which the upper bound takes something on trust. Notes say what."""
        proofs = (self._proof, *(self._proof.witnesses or ()))
        return (*dict.fromkeys(n for proof in proofs for n in proof.unproved), *self._uncovered)

    @property
    def _uncovered(self) -> list[str]:
        """Why the bound is for one q only, though q was chosen."""
        if self.problem._share.fixed or self._proof.witnesses is not None:
            return []
        constraints = self.problem._constraints.items()
        unknown = [label for label, c in constraints if c._fixed_on is None]
        return unknown or [
            label for label, c in constraints if sets_share(c) or isinstance(c, Spending)
        ]

    def export(self, path: str | PathLike[str], *, force: bool = False) -> None:
        """Write an ``.npz`` file of plain arrays, enough to check both bounds with NumPy alone.

        The manual's page on the model lists them, and has a checker. Where there is a ``cost``
        they are for this q and this excess only. ``force`` replaces a file.
        """
        self._require_feasible()
        if self._proof.stance is not None:
            raise InputError(
                "The exported proof is for one effect at one p, without equal weights. Audit this "
                "one with verify, which works out both bounds again."
            )
        with atomic_write(path, force=force) as temporary, temporary.open("wb") as file:
            np.savez_compressed(file, **plain_arrays(self._proof))

    def _require_feasible(self) -> None:
        if not self.lower_bound:
            raise InputError(
                f"The certified covariance is not feasible, by {self.violation:.2g}. Mend what "
                "certify warned of. A solver may need a smaller tolerance."
            )

    def _facts(self) -> dict[str, str]:
        return {
            "lower bound": f"{self.lower_bound:.9g}",
            "upper bound": f"{self.upper_bound:.9g}",
            "gap": f"{self.gap:.1e}",
            **({"cost": f"{self.cost:.5g}"} if self.cost else {}),
        }

    def _notes(self) -> tuple[str, ...]:
        program = self._proof.program
        assumed = (
            f"The upper bound is for this q alone: how {label!r} bears on others is not proved."
            if label in self._uncovered
            else f"The upper bound relies on the solver's multiplier for the nonlinear {label!r}."
            for label in self.assumes
        )
        cuts = (
            f"The upper bound is for 0/1 designs, by {len(program.cuts):,} of their inequalities."
        )
        shared = (
            f"The limit of {label!r} is shared among {len(program.blocks):,} blocks. The upper "
            "bound does without it, so the gap includes all that it costs."
            for label in program.sharing
        )
        free = (
            "The upper bound does without the limits on Σ, so the gap includes all that they cost."
        )
        dropped = self.problem._bounded_freely and bool(self._proof.witnesses)
        whole = "Beside a fixed total, q is chosen, and bounded, among whole numbers of units."
        counted = self.problem._whole_shares is not None
        ranked = (
            f"Both bounds do without {label!r}, which the design keeps by ranking."
            for label in program.ranked
        )
        return (
            *assumed,
            *ranked,
            *shared,
            *[cuts] * bool(len(program.cuts)),
            *[whole] * counted,
            *[free] * dropped,
        )


def certificate_of(problem: Problem, proof: Proof, lower: float, upper: float) -> Certificate:
    """The certificate for bounds on J, which is the objective of the correlation matrix."""
    program, a = proof.program, exponent(problem._p)
    scale = program.variance**a
    bound = scale * traded(upper, program.blocks, proof.multipliers, problem._p)
    if proof.witnesses is not None:
        bounds = [(proof, upper), *((witness, witness.bounds()[1]) for witness in proof.witnesses)]
        bound = (without_constraints if problem._bounded_freely else over_all_q)(problem, bounds)
    # A matrix that is feasible only to rounding can pass the bound by as much.
    return Certificate(scale * lower, max(scale * lower, bound), proof.violation(), problem, proof)
