"""The design problem, validated."""

import copy
import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from conicdesign.constraints.base import Constraint
from conicdesign.constraints.count import fixes_total
from conicdesign.constraints.scope import Scope
from conicdesign.constraints.share import Share, treated_share
from conicdesign.constraints.variance import MaxVariance
from conicdesign.display import Summarized, unused_name
from conicdesign.errors import InputError, check_choice, check_flag, listing
from conicdesign.exposure.covariates import Covariates, as_numbers
from conicdesign.exposure.exposure import Exposure
from conicdesign.exposure.units import ByUnit
from conicdesign.linalg import Array, Shares, Sparse
from conicdesign.problem.arms import Arms
from conicdesign.problem.combinations import check_combinations
from conicdesign.problem.error_models import ErrorModel
from conicdesign.problem.goal import read_p, read_target
from conicdesign.problem.known_errors import KnownErrors
from conicdesign.problem.model import Model
from conicdesign.problem.models import numbers_of, relaxed_model
from conicdesign.problem.other import (
    ExposureLike,
    as_exposure,
    embed,
    named_exposures,
    own_treatment,
)
from conicdesign.problem.program import Program, ask
from conicdesign.problem.split import SPLITS, build_program
from conicdesign.tolerances import NEGLIGIBLE, TIE


class Problem(Summarized):
    """What is wanted: the best design for β in y = β·Wg + Σⱼ τⱼ·Uⱼg + covariates·γ + ε.

    Parameters
    ----------
    W
        An :class:`Exposure`, an array, a sparse matrix or a DataFrame.
    p
        How much correlation among the errors to guard against: from 1 (any) to ``math.inf``
        (none). The worst case is over ‖E εε'‖ₚ ≤ N^(1/p)·σ² in the Schatten norm. A range such
        as ``(1, 2)`` gives one design and one instrument with the least regret over it.
    other
        Further exposures Uⱼ: ``"direct"`` for a unit's own treatment, an exposure, or a mapping
        from names to those. ``{}`` says that there is no direct effect, as does an entry
        ``"direct": None`` beside others. Left unsaid, it is warned of where it would matter.
    covariates
        A table indexed by outcome unit. Text and categorical columns become fixed effects.
    intercept
        Whether the covariates include a constant.
    constraints
        What the design must respect.
    blocks
        ``"exact"`` splits the problem only where nothing is lost. ``"components"`` also splits a
        block of more than 200 units into the components of the network. ``"auto"`` does so unless
        that costs over 0.2% and the whole is quick to solve. Or give a label per intervention
        unit. The certificate is always for the unsplit problem.
    target
        ``"gate"`` designs for the global average treatment effect, that of treating everybody
        against nobody through all exposures, in place of β. Weights by effect, such as
        ``{"spillover": 1, "direct": 1}``, minimise that sum of variances.
    expected_exposure
        Control for W·E[g] of every exposure. Use it where exposure is a count and degrees differ.
    arms
        Names and shares, such as ``{"control": 0.4, "a": 0.3, "b": 0.3}``. The first is the
        reference. Draws are then labels, and effects are named ``spillover:a`` and so on. The
        constraints hold for each arm, and variances and bounds are for the first treated one.
    errors
        What is known of the errors: a standard deviation by outcome unit, or an
        :class:`ErrorModel`. The worst case is then around those, and in their units. Wrong ones
        cost precision, and never validity.
    equal_weights
        Where effects differ by unit, estimate their plain average and not a weighted one.
    control_degree
        Control for each unit's number of neighbours. By default that goes with ``equal_weights``.
    """

    def __init__(
        self,
        W: ExposureLike,
        *,
        p: float | tuple[float, float] = 2,
        other: str | ExposureLike | Mapping[str, str | ExposureLike | None] | None = None,
        covariates: ByUnit | pd.DataFrame | None = None,
        intercept: bool = True,
        constraints: Iterable[Constraint] = (),
        blocks: str | ByUnit = "auto",
        target: str | Mapping[str, float] = "spillover",
        expected_exposure: bool = False,
        arms: Mapping[Any, float] | None = None,
        errors: ByUnit | ErrorModel | None = None,
        equal_weights: bool = False,
        control_degree: bool | None = None,
    ) -> None:
        exposure = as_exposure(W)
        if 0 in exposure.shape:
            raise InputError(f"W is empty: its shape is {exposure.shape}. Check the edges.")
        self._exposure, self._outcomes, self._units = exposure, exposure._rows, exposure._columns
        self._p, self._orders = read_p(p)
        self._bests: tuple[float, ...] = ()
        named = named_exposures(other)
        self._no_direct = "direct" in named and named["direct"] is None
        self._other = {name: embed(name, u, exposure) for name, u in named.items() if u is not None}
        self._covariates = self._read_covariates(covariates)
        self._intercept = bool(intercept)
        self._constraints = _labelled(constraints)
        self._arms = None if arms is None else Arms.of(arms, self._constraints)
        self._share = treated_share(self._constraints, self._units)
        if self._arms:
            self._share = Share(float(self._arms.shares[1]), True)
        if isinstance(blocks, str):
            check_choice("blocks", blocks, SPLITS)
        self._blocks = blocks if isinstance(blocks, str) else self._units.groups(blocks, "blocks")
        self._lead, self._weights = read_target(target, [*self._other])
        self._expected_exposure = check_flag("expected_exposure", expected_exposure)
        self._equal_weights = check_flag("equal_weights", equal_weights)
        self._control_degree = (
            None if control_degree is None else check_flag("control_degree", control_degree)
        )
        self._errors = None if errors is None else KnownErrors.of(self, errors)
        check_combinations(self)
        self._numbers = numbers_of(self)
        scope = Scope._of(self._units, self._share.q)
        dict(ask(self._constraints, "_links", scope))
        self._check_merges(scope)

    @property
    def exposure(self) -> Exposure:
        """W."""
        return self._exposure

    @property
    def p(self) -> float | tuple[float, float]:
        """The order of the Schatten norm, or its range."""
        return (self._p, self._orders[-1]) if self._orders else self._p

    @property
    def q(self) -> float | pd.Series | None:
        """The probability of treatment, by unit if it differs, or None if :func:`solve` chooses."""
        return self._labelled(self._share.q) if self._share.fixed else None

    @property
    def outcome_units(self) -> pd.Index:
        """The ids of the N outcome units."""
        return self._outcomes.ids

    @property
    def intervention_units(self) -> pd.Index:
        """The ids of the K intervention units."""
        return self._units.ids

    @property
    def other(self) -> Mapping[str, Exposure]:
        """The further exposures, by name."""
        return MappingProxyType(self._other)

    @property
    def covariates(self) -> pd.DataFrame:
        """The covariates, without the intercept."""
        return self._covariates.iloc[self._outcomes.rank].copy()

    @property
    def intercept(self) -> bool:
        """Whether the covariates include a constant."""
        return self._intercept

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """The constraints, in the order given."""
        return tuple(self._constraints.values())

    @property
    def target(self) -> str | dict[str, float]:
        """The effect that the design is for, or the weight of each."""
        return self._lead if self._weights is None else dict(self._weights)

    @property
    def errors(self) -> pd.Series | ErrorModel | None:
        """What is known of the errors: their standard deviations, if they are independent."""
        return None if self._errors is None else self._errors.stated

    @property
    def equal_weights(self) -> bool:
        """Whether the estimands are plain averages."""
        return self._equal_weights

    @property
    def control_degree(self) -> bool:
        """Whether the number of neighbours is controlled for."""
        return self._equal_weights if self._control_degree is None else self._control_degree

    @property
    def expected_exposure(self) -> bool:
        """Whether each exposure's mean over the design is controlled for."""
        return self._expected_exposure

    @property
    def arms(self) -> dict[Any, float] | None:
        """Each arm's share, if there are arms."""
        arms = self._arms
        return dict(zip(arms.names, arms.shares.tolist(), strict=True)) if arms else None

    def replace(self, **changes: Any) -> Self:
        """A problem with some arguments changed, as in ``problem.replace(p=1)``."""
        blocks = self._blocks if isinstance(self._blocks, str) else self._units.series(self._blocks)
        arguments = {
            "W": self.exposure,
            "p": self.p,
            "other": self._other | {"direct": None} if self._no_direct else self._other or None,
            "covariates": self.covariates,
            "intercept": self.intercept,
            "constraints": self.constraints,
            "blocks": blocks,
            "target": self.target,
            "expected_exposure": self.expected_exposure,
            "arms": self.arms,
            "errors": self._errors,
            "equal_weights": self.equal_weights,
            "control_degree": self._control_degree,
        }
        return type(self)(**(arguments | changes))

    def _program(
        self, q: Shares, constraints: Mapping[str, Constraint] | None = None, whole: bool = False
    ) -> Program:
        constraints = self._constraints if constraints is None else constraints
        blocks = "exact" if whole else self._blocks
        return build_program(self._relaxed, self._units, constraints, q, blocks, bool(self._arms))

    @property
    def _model(self) -> Model:
        return self._numbers.model

    @cached_property
    def _relaxed(self) -> Model:
        return relaxed_model(self)

    @property
    def _caps(self) -> dict[str, MaxVariance]:
        return {k: c for k, c in self._constraints.items() if isinstance(c, MaxVariance)}

    def _against(self, bests: Iterable[float]) -> Self:
        """With the least variance at each p of its range, against which regret is taken."""
        problem = copy.copy(self)
        vars(problem).pop("_relaxed", None)
        problem._bests = tuple(bests)
        problem._numbers = numbers_of(problem)
        return problem

    @property
    def _p_text(self) -> str:
        return " to ".join(f"{p:g}" for p in np.atleast_1d(self.p))

    def _in_arms(self, exposures: Mapping[str, Sparse]) -> dict[str, Sparse]:
        """By effect, as matrices on what the package takes an assignment to be."""
        if not self._arms:
            return dict(exposures)
        names, matrices = self._arms.effects([*exposures]), self._arms.spread([*exposures.values()])
        return dict(zip(names, matrices, strict=True))

    def _refuse_arms(self, what: str) -> None:
        if self._arms:
            raise InputError(f"{what} is for one treatment, and the problem has arms.")

    def _labelled(self, q: Shares) -> float | pd.Series:
        return self._units.series(q, "q") if isinstance(q, np.ndarray) else q

    def _check_merges(self, scope: Scope) -> None:
        purse = self._share.purse
        stated = np.where(purse.low < purse.high, -1, purse.low) if purse else scope._targets
        for label, groups in ask(self._constraints, "_merges", scope):
            for group in np.split(groups.indices, groups.indptr[1:-1]):
                if len(group) and np.ptp(stated[group]) > NEGLIGIBLE:
                    raise InputError(
                        f"Constraint {label!r} gives one assignment to "
                        f"{listing(self._units.canonical_ids[group])}, whose probabilities differ. "
                        "Make them equal, or split the group."
                    )

    @property
    def _bounded_freely(self) -> bool:
        """Whether the upper bound must do without the constraints on Σ."""
        return bool(self._share.purse or self._arms)

    def _charge(self, q: Any) -> Any:
        """What each q costs, in variance."""
        return self._share.charge(q, len(self._units) * len(self._outcomes) ** (1 / self._p))

    @property
    def _whole_shares(self) -> Array | None:
        """The q to choose from, if a fixed total allows only whole numbers of units."""
        if self._share.fixed or self._share.purse:
            return None
        most = math.floor(self._share.q * len(self._units) + TIE)
        whole = most and fixes_total(self.constraints)
        return np.arange(1, most + 1) / len(self._units) if whole else None

    @property
    def _split(self) -> str | None:
        """How the blocks are chosen, unless they are given."""
        return self._blocks if isinstance(self._blocks, str) else None

    @cached_property
    def _own_treatment(self) -> Exposure:
        return own_treatment(self._exposure)

    @cached_property
    def _split_covariates(self) -> Covariates:
        return Covariates.of(self._covariates)

    def _read_covariates(self, covariates: Any) -> pd.DataFrame:
        if covariates is None:
            return pd.DataFrame(index=self._outcomes.canonical_ids)
        return pd.DataFrame(self._outcomes.align(covariates, "The covariate table")).copy()

    def _facts(self) -> dict[str, str]:
        covariates = ["intercept"] * self.intercept + [
            str(name)
            if is_numeric_dtype(as_numbers(column))
            else f"{name} ({column.nunique():,} levels)"
            for name, column in self._covariates.items()
        ]
        covariates += ["expected exposure"] * self.expected_exposure
        covariates += ["degree"] * self.control_degree
        goal = {
            "target": " + ".join(f"{w:g}·{name}" for name, w in (self._weights or {}).items()),
            "estimand": "the plain average" * self.equal_weights,
            "errors": "as stated" * (self._errors is not None),
        }
        return {
            "units": "{:,} outcome, {:,} intervention".format(*self.exposure.shape),
            "p": self._p_text,
            "effects": ", ".join(self._model.names) + " (no direct effect)" * self._no_direct,
            **{name: text for name, text in goal.items() if text},
            "covariates": ", ".join(covariates) or "none",
            "constraints": ", ".join(self._constraints) or "none",
        }


def check_problem(problem: object) -> None:
    """Refuse anything but a problem."""
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a Problem, not a {type(problem).__name__}. Use Problem(W).")


def _labelled(constraints: Iterable[Constraint]) -> dict[str, Constraint]:
    """Copies of the constraints, so that later edits change nothing, each under its own label."""
    labelled: dict[str, Constraint] = {}
    for constraint in constraints if isinstance(constraints, Iterable) else [constraints]:
        if not isinstance(constraint, Constraint):
            raise InputError(
                f"{constraint!r} is not a constraint. Use an instance such as Budget(0.3), or "
                "wrap a CVXPY function in Custom."
            )
        labelled[unused_name(str(constraint.label), labelled)] = copy.deepcopy(constraint)
    return labelled
