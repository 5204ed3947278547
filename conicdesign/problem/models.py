"""From a problem to its numbers."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from conicdesign.errors import InputError
from conicdesign.exposure.covariates import Covariates
from conicdesign.linalg import Array, Sparse, unless_cancelled
from conicdesign.problem.goal import Averages, Goal, plain_averages
from conicdesign.problem.model import Model
from conicdesign.tolerances import NEGLIGIBLE

if TYPE_CHECKING:
    from conicdesign.problem.problem import Problem


class Weighting(NamedTuple):
    """T = Ω₀^(−1/2), its inverse, and an orthonormal ``basis`` of T times the covariates."""

    matrix: Sparse
    inverse: Sparse
    basis: Sparse


class Numbers(NamedTuple):
    """The ``model`` in the outcomes' own terms, and how its rows are weighted."""

    model: Model
    weighting: Weighting | None

    def weighted(self, model: Model) -> Model:
        """The model, in any terms of shocks, with errors that are in the usual set."""
        if self.weighting is None:
            return model
        exposures = tuple(sparse.csc_array(self.weighting.matrix @ w) for w in model.exposures)
        return replace(model, exposures=exposures, basis=self.weighting.basis)


def numbers_of(
    problem: "Problem",
    added: Any = None,
    rows: Array | None = None,
    population: Array | slice = slice(None),
    expected: Array | None = None,
) -> Numbers:
    """Perhaps with ``added`` covariates, and on some ``rows`` only.

    The global effect is a mean over the ``population``.
    ``expected`` has a column for the mean of each exposure on those rows. By default it is that
    under the stated probabilities, or any common one.
    """
    outcomes, share = problem._outcomes, problem._share
    keep = np.arange(len(outcomes)) if rows is None else rows
    stated = {"spillover": problem.exposure, **problem.other}
    matrices = [exposure._weights for exposure in stated.values()]
    if problem._lead == "gate":
        matrices = _for_global_effect(matrices, population)
    covariates = problem._split_covariates[keep]
    if added is not None:
        table = outcomes.align(added, "The covariate table", partial=rows is not None)
        covariates |= Covariates.of(pd.DataFrame(table).iloc[keep])
    if problem.expected_exposure:
        if expected is None:
            q = share.q if share.fixed and np.ndim(share.q) else 1.0
            expected = np.column_stack([(matrix * q).sum(axis=1) for matrix in matrices])[keep]
        covariates |= Covariates.of(pd.DataFrame(expected))
    if problem.control_degree:
        degree = np.diff(problem.exposure._weights.indptr)[keep]
        covariates |= Covariates(1.0 * degree[:, None], np.zeros((len(keep), 0), int))

    effects = problem._in_arms(dict(zip((problem._lead, *problem.other), matrices, strict=True)))
    arms, goal = problem._arms.treated if problem._arms else 1, _goal(problem, keep, population)
    model = Model(
        tuple(effects),
        tuple(sparse.csc_array(matrix[keep]) for matrix in effects.values()),
        covariates.basis(problem.intercept),
        problem._p,
        len(effects) if goal.weights or goal.averages else arms,
        _by_arm(goal, arms),
    )
    model.check_identified()
    if problem._errors is None:
        return Numbers(model, None)
    weights = problem._errors.weights(keep)
    return Numbers(
        model,
        Weighting(
            weights,
            problem._errors.covariance[keep][:, keep] @ weights,
            covariates.basis(problem.intercept, weights),
        ),
    )


def relaxed_model(problem: "Problem") -> Model:
    """The model that is designed for. One C is best for all arms, so it is the first's."""
    model, arms = problem._numbers.weighted(problem._model), problem._arms
    if not arms:
        return model
    size, inverses = len(problem._units), 1 / arms.shares[0] + 1 / arms.shares[1:]
    own = tuple(sparse.csc_array(w[:, :size]) for w in model.exposures[:: arms.treated])
    goal = _goal(problem, np.arange(model.shape[0]))._replace(
        worst_arm=inverses.max() / inverses[0]
    )
    first = Model((problem._lead, *problem.other), own, model.basis, model.p, goal=goal)
    return first.scaled(np.full(size, arms.efficiency**0.5))


def _goal(problem: "Problem", keep: Array, population: Array | slice = slice(None)) -> Goal:
    names, stated = (problem._lead, *problem.other), problem._weights or {problem._lead: 1.0}
    capped = [cap.effect for cap in problem._caps.values()]
    weights = tuple(stated.get(name, 0.0) for name in names) if problem._weights or capped else ()
    counted = tuple(bool(stated.get(name)) or name in capped for name in names)
    size, bests = len(problem._outcomes), zip(problem._orders, problem._bests, strict=False)
    risks = [best / size ** (1 / p) for p, best in bests]
    averages = _averages(problem, keep, population) if problem.equal_weights else None
    return Goal(
        weights, counted, problem._orders, tuple(risks[0] / risk for risk in risks), averages
    )


def _averages(problem: "Problem", keep: Array, population: Array | slice) -> Averages:
    share, gate = problem._share, problem._lead == "gate"
    low, high = (share.purse.low, share.purse.high) if share.purse else (share.q, share.q)
    random = np.broadcast_to((high > 0) & (low < 1), len(problem._units))
    stated = {k: u._weights for k, u in {"spillover": problem.exposure, **problem.other}.items()}
    ids = problem._outcomes.canonical_ids[keep]
    found = plain_averages({k: u[keep] for k, u in stated.items()}, random, gate, ids)
    if not gate:
        return found
    means = _means([*stated.values()], population)
    change = np.eye(len(means))  # That of the exposures in _for_global_effect.
    change[:, 0] = np.append(1, -means[1:]) / means[0]
    return Averages(change @ found.moments, ids)


def _by_arm(goal: Goal, arms: int) -> Goal:
    """The weights are on the first treated arm's effects, and each arm has its own averages."""
    averages = goal.averages and goal.averages._replace(
        moments=np.kron(goal.averages.moments, np.eye(arms)[:, :, None])
    )
    weights = np.outer(goal.weights, np.arange(arms) == 0).ravel().tolist()
    return goal._replace(
        weights=tuple(weights),
        counted=tuple(np.repeat(goal.counted, arms).tolist()),
        averages=averages,
    )


def _means(matrices: list[Sparse], population: Array | slice) -> Array:
    return np.array([matrix.sum(axis=1)[population].mean() for matrix in matrices])


def _for_global_effect(matrices: list[Sparse], population: Array | slice) -> list[Sparse]:
    """Exposures W/w̄ and Uⱼ − (ūⱼ/w̄)·W, whose first coefficient is w̄β + Σⱼ ūⱼτⱼ."""
    (first, *others), (mean, *means) = matrices, _means(matrices, population)
    if abs(mean) <= NEGLIGIBLE * _means([abs(first)], population)[0]:
        raise InputError(
            "The weights of W sum to zero, so the global effect does not involve the spillover "
            "effect. Use target='spillover' (--target spillover)."
        )
    rests = (unless_cancelled(u - m / mean * first, u) for u, m in zip(others, means, strict=True))
    return [first / mean, *map(sparse.csr_array, rests)]
