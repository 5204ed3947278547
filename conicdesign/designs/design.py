"""A distribution over 0/1 assignments."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from conicdesign import memory
from conicdesign.certificates import prices
from conicdesign.certificates.certificate import Certificate
from conicdesign.constraints.base import Measurement
from conicdesign.covariance import Covariance
from conicdesign.criterion.replies import least_variances
from conicdesign.designs.fingerprint import fingerprint_of
from conicdesign.designs.parts import Part
from conicdesign.designs.stream import Stream, check_seed, uniforms
from conicdesign.display import Summarized, span
from conicdesign.errors import InputError, check_count
from conicdesign.linalg import Array, Shares, collapsed, slices
from conicdesign.problem.problem import Problem
from conicdesign.tolerances import NEGLIGIBLE

MANY_ASSIGNMENTS = 1e12
"""Where the count of distinct assignments stops."""

FEW_ASSIGNMENTS = 100
"""Below this many, no test or interval can be trusted at the usual levels."""

_NOTICEABLE = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Design(Summarized):
    """A distribution over 0/1 assignments, from :func:`implement` or a standard design.

    Attributes
    ----------
    problem
        The problem that it is for. It also defines the instrument and the estimate.
    method
        How it was made, such as ``"gaussian"`` or ``"bernoulli"``.
    certificate
        That of its relaxation, or for the exact method one over all 0/1 designs. The standard
        designs have none.
    """

    problem: Problem
    method: str
    _moments: Covariance
    certificate: Certificate | None = None
    _shifts: Sequence[Array] = ()
    """For the exact method, each block's multipliers on the marginals."""
    _saved: Mapping[str, Measurement] = field(default_factory=dict)
    """What it made of the constraints whose code an archive could not keep."""
    _analyses: dict[Any, Any] = field(default_factory=dict, init=False)
    """Instruments that are already worked out."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_analyses": {}}

    @property
    def probabilities(self) -> pd.Series | pd.DataFrame:
        """Each intervention unit's probability of treatment, or with arms a column for each.

        Where ranking fixes the counts and moves these noticeably, they are simulated.
        """
        if arms := self.problem._arms:
            means = np.column_stack([arm.means for arm in self._by_arm])
            return self.problem._units.table(means, arms.names)
        return self.problem._units.series(self._moments.means + self._drift, "probability")

    @cached_property
    def fingerprint(self) -> str:
        """A SHA-256 of all that decides the draws and the estimate. Saving does not change it."""
        return fingerprint_of(self.problem, self._moments)

    def covariance(self) -> pd.DataFrame:
        """The exact covariance of the 0/1 assignment, or of the treated arms' indicators."""
        if arms := self.problem._arms:
            units = self.problem._units
            index = pd.MultiIndex.from_product([arms.names[1:], units.ids], names=["arm", "unit"])
            at = arms.stacked(units.rank, len(units))
            return pd.DataFrame(self._moments.dense()[np.ix_(at, at)], index, index)
        return self.problem._units.square(self._moments.dense())

    def draw(self, seed: int) -> pd.Series:
        """The assignment for this seed: 1 for treated and 0 for control, or the arm, by unit id."""
        (g,) = self._draws(check_seed(seed), slice(0, 1))
        if arms := self.problem._arms:
            return self.problem._units.series(arms.labels(g), "arm").infer_objects()
        return self.problem._units.series(g.astype(int), "treated")

    def sample(self, n: int, seed: int) -> Array:
        """An n×K array of draws, in the order of ``problem.intervention_units``.

        The first is ``draw(seed)``.
        """
        n, seed, units = check_count("n", n), check_seed(seed), self.problem._units
        memory.require(float(n) * len(units), f"A sample of {n:,} draws", "Ask for fewer.")
        arms = self.problem._arms
        draws = np.empty((n, len(units)), object if arms else int)
        for some in self._batches(n):
            g = self._draws(seed, some)
            draws[some] = (arms.labels(g) if arms else g)[:, units.rank]
        return draws

    @property
    def _parts(self) -> Sequence[Part]:
        return cast(Sequence[Part], self._moments.blocks)

    @property
    def _loosely_ranked(self) -> bool:
        """Whether its covariance is simulated."""
        return any(part.loose for part in self._parts)

    @property
    def _drift(self) -> Array:
        """By unit, how far ranking is known to move the probabilities."""
        drift = np.zeros(len(self._moments.shock_means))
        for part in self._parts:
            drift[part.shocks] = part.sure_drift
        return drift[self._moments.source]

    @cached_property
    def _coins(self) -> Array:
        return np.flatnonzero(self._moments.block_of < 0)

    @cached_property
    def _ends(self) -> Array:
        """Where the coins' and each part's random numbers end, within those of one draw."""
        return np.cumsum([len(self._coins), *(part.width for part in self._parts)])

    def _batches(self, draws: int) -> Iterator[slice]:
        """Spans of draws that are small enough to hold, with their exposures, at once."""
        return slices(draws, min(500, 2_000_000 // max(*self.problem.exposure.shape)))

    def _draws(self, seed: int, span: slice, stream: Stream = Stream.ASSIGNMENT) -> Array:
        """A row of booleans for each draw, in canonical order."""
        numbers = uniforms(seed, span, int(self._ends[-1]), stream)
        coins, *rest = np.split(numbers, self._ends[:-1], axis=1)
        shocks = np.empty((len(numbers), len(self._moments.shock_means)), bool)
        shocks[:, self._coins] = coins < self._moments.shock_means[self._coins]
        for part, own in zip(self._parts, rest, strict=True):
            shocks[:, part.shocks] = part.assign(own)
        return shocks[:, self._moments.source]

    def _impossible(self, g: Array) -> Array:
        """The units whose assignment, taken together, the design never draws."""
        source = self._moments.source
        shocks = np.bincount(source, g) / np.bincount(source)
        wrong = (shocks % 1 != 0) | (np.abs(shocks - self._moments.shock_means) == 1)
        for part in self._parts:
            wrong[part.shocks] |= not part.possible(shocks[part.shocks] > 0)
        return wrong[source].reshape(-1, len(self.problem._units)).any(axis=0)

    @cached_property
    def _effective_assignments(self) -> float:
        """1/P(two draws are equal), up to ``MANY_ASSIGNMENTS``."""
        total = -float(np.log1p(-2 * self._moments.coin_variances).sum())
        for part in self._parts:
            if total < math.log(MANY_ASSIGNMENTS):
                total += part.log_variety()
        return min(math.exp(min(total, 100)), MANY_ASSIGNMENTS)

    @property
    def _q(self) -> Shares:
        """The q at which the constraints are read."""
        share, means = self.problem._share, self._moments.means
        if share.fixed or share.purse:
            return share.q if share.fixed else collapsed(means)
        return float(np.clip(means.mean(), NEGLIGIBLE, 1 - NEGLIGIBLE))

    @cached_property
    def _by_arm(self) -> list[Covariance]:
        """The moments of each arm's indicator, or just those of the treatment."""
        arms = self.problem._arms
        return self._moments.by_arm(arms.shares) if arms else [self._moments]

    @cached_property
    def _measured(self) -> dict[str, Measurement]:
        """What the design makes of each constraint."""
        problem = self.problem
        caps = problem._caps
        known = {k: c for k, c in problem._constraints.items() if k not in {*self._saved, *caps}}
        shares = problem._arms.shares.tolist() if problem._arms else [self._q]
        each = [
            prices.measure(known, problem._units, q, arm)
            for q, arm in zip(shares, self._by_arm, strict=True)
        ]
        measured = {
            k: min((m[k] for m in each), key=lambda m: (m.satisfied, m.slack)) for k in known
        }
        measured |= self._saved
        measured |= {
            label: cap._at(max(self._variances[cap.effect])) for label, cap in caps.items()
        }
        return {label: measured[label] for label in problem._constraints}

    @cached_property
    def _variances(self) -> dict[str, Array]:
        """Of each effect that has a weight or a cap, the worst-case variance for each arm."""
        problem = self.problem
        model = problem._numbers.weighted(problem._model).merged(self._moments.source)
        names = np.array([problem._lead, *problem.other])[list(problem._relaxed.goal.counted)]
        found = least_variances(model, self._moments, np.flatnonzero(model.goal.counted).tolist())
        return dict(zip(names.tolist(), np.reshape(found, (len(names), -1)), strict=True))

    @property
    def _broken(self) -> dict[str, str]:
        """The constraints that the design does not meet, and by how much."""
        return {
            label: f"{self.problem._constraints[label]._quantity} {_describe(m)}"
            for label, m in self._measured.items()
            if not m.satisfied
        }

    @property
    def _excesses(self) -> dict[str, float]:
        """What each penalty on Σ charges the design for."""
        penalties = self.certificate._proof.program.penalties if self.certificate else {}
        return {
            label: penalty._charged(self._measured[label]) for label, penalty in penalties.items()
        }

    @property
    def _surcharge(self) -> float:
        """How much more the penalties charge the design than its certified Σ."""
        if self.certificate is None:
            return 0.0
        program = self.certificate._proof.program
        return sum(
            program.penalties[label].price * (excess - program.allowances.get(label, 0.0))
            for label, excess in self._excesses.items()
        )

    @property
    def _breaches(self) -> list[str]:
        return [f"The design breaks {label!r}: {how}." for label, how in self._broken.items()]

    def _facts(self) -> dict[str, str]:
        means, arms = self._moments.means, self.problem.arms
        return {
            "method": self.method,
            "intervention units": f"{len(self.problem._units):,}",
            "probability of treatment": span(
                (means + self._drift).reshape(-1, len(self.problem._units)).sum(axis=0)
            ),
            **({"arms": ", ".join(f"{k} {v:.4g}" for k, v in arms.items())} if arms else {}),
            "independent blocks": f"{len(self._coins) + len(self._parts):,}",
        }

    def _notes(self) -> tuple[str, ...]:
        notes = self._breaches
        if self._effective_assignments < FEW_ASSIGNMENTS:
            notes.append(
                f"The design has in effect only {self._effective_assignments:.3g} distinct "
                "assignments, too few for a test or an interval. A smaller p gives more."
            )
        return (*notes, *self._costs_of_ranking)

    @property
    def _costs_of_ranking(self) -> tuple[str, ...]:
        rough = (
            "At p = 1, with counts fixed in such small strata, the worst-case variance and the "
            "power are rough, and may flatter the design. Intervals hold. p = 2 avoids this.",
        ) * (self._loosely_ranked and self.problem._p == 1)
        if (most := np.abs(self._drift).max()) < _NOTICEABLE:
            return rough
        return (
            *rough,
            f"Fixing the counts in such small strata moves probabilities of treatment by "
            f"{np.sqrt(np.mean(self._drift**2)):.3f} typically, and by up to {most:.3f}. Estimates "
            "allow for that. Larger strata, or treating half, avoid it.",
        )


def _describe(measured: Measurement) -> str:
    """A constraint's value beside the limit that is nearest to it."""
    limit = f"at least {measured.lower:.6g}"
    if measured.upper - measured.value < measured.value - measured.lower:
        limit = f"at most {measured.upper:.6g}"
    if measured.lower == measured.upper:
        limit = f"{measured.upper:.6g}"
    return f"is {measured.value:.6g}, and must be {limit}"


def check_design(design: object) -> None:
    """Refuse anything but a design."""
    if not isinstance(design, Design):
        raise InputError(
            f"Expected a Design, not a {type(design).__name__}. Use implement(solve(problem)), "
            "load(path), or a standard design such as bernoulli(problem)."
        )
