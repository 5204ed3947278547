"""The paper's closed-form designs for special networks.

Each is optimal among all 0/1 designs when the model has no intercept and no covariates.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit

from conicdesign.covariance import Covariance
from conicdesign.designs.design import Design
from conicdesign.designs.parts import Exchangeable, Shifted
from conicdesign.designs.standard import common_q, exchangeable
from conicdesign.errors import InputError, check_count
from conicdesign.linalg import Array, components, indicator, members
from conicdesign.problem.problem import Problem, check_problem
from conicdesign.tolerances import AUDITED, NEGLIGIBLE, VANISHING

_NEARLY_INFINITE = 1e4


def leave_out(problem: Problem, *, q: float | None = None) -> Design:
    """The optimal design where exposure is the average treatment of the others in one's group.

    With probability ψ a group of n is treated or not as a whole, and otherwise its members are
    treated independently:

        ψ = (1 − r)/(1 + (n−1)·r),   r = |(c + 1/(n−1))/(1 − c)|^(2p)

    Here c is 0, or with ``other="direct"`` the paper's c*. The groups are read from W.

    Examples
    --------
    >>> W = cd.Exposure.from_groups(np.arange(12) // 4, leave_out=True)
    >>> cd.leave_out(cd.Problem(W, intercept=False)).probabilities.round(6).unique().tolist()
    [0.5]
    """
    from scipy.stats import binom

    q, groups = common_q(problem, q), _groups(problem, "The leave-out design", averaged=True)
    p = min(problem._p, _NEARLY_INFINITE)
    sizes = np.array([len(group) for group in groups])
    c = _direct_c(problem, sizes, p) if problem.other else 0.0
    parts = []
    for group, n in zip(groups, sizes, strict=True):
        counts, psi = np.arange(n + 1), 0.0
        if n > 1:
            between = expit(2 * p * np.log((1 - c) / abs(c + 1 / (n - 1))) - np.log(n - 1))
            psi = (n * between - 1) / (n - 1)
        # A negative ψ comes from mixing in complete randomisation instead, as far as that goes.
        extreme = np.maximum(1 - np.abs(counts - q * n), 0)
        if psi >= 0:
            extreme = (1 - q) * (counts == 0) + q * (counts == n)
        reach = (extreme @ (counts - q * n) ** 2 / (n * q * (1 - q)) - 1) / max(n - 1, 1)
        share = min(psi / reach, 1.0) if psi else 0.0
        parts.append(
            Exchangeable(group, counts, share * extreme + (1 - share) * binom.pmf(counts, n, q))
        )
    return exchangeable(problem, "leave-out", parts)


def shifted_blocks(
    problem: Problem, length: int, *, order: Iterable[Any] | None = None, q: float | None = None
) -> Design:
    """Cut a circle of units into blocks, turn them at random, and treat each block as a whole.

    This is optimal at p = 1 where exposure is the average over an arc of ``length`` units.

    Parameters
    ----------
    order
        The ids as they stand around the circle. By default, ``problem.intervention_units``.

    Examples
    --------
    >>> arcs = sum(np.roll(np.eye(12), k, axis=1) for k in (-1, 0, 1)) / 3
    >>> cd.shifted_blocks(cd.Problem(arcs, p=1), 3).draw(seed=1).tolist()
    [0, 0, 1, 1, 1, 0, 0, 0, 1, 1, 1, 0]
    """
    q, units = common_q(problem, q), problem._units
    size, length = len(units), check_count("length", length)
    if size % length:
        raise InputError(
            f"length must divide the number of units, {size:,}, and {length} does not."
        )
    circle = units.locate(units.ids if order is None else order, "order")
    shocks = np.arange(size)
    if not np.array_equal(np.sort(circle), shocks):
        raise InputError("order must list every intervention unit exactly once.")
    part = Shifted(shocks, np.argsort(circle), length, q)
    return Design(problem, "shifted blocks", Covariance(shocks, np.full(size, q), [part]))


def one_per_group(problem: Problem) -> Design:
    """The optimal design where exposure is having at least one treated neighbour in one's group.

    In a group of n it treats nobody with probability a, and otherwise one unit, where

        1 − 2a = a^(1/(p+1))·(n−1)^(−(p−1)/(p+1)).

    The groups are read from W. Analyse it with ``exposure=AnyTreated(problem.exposure)``.

    Examples
    --------
    >>> W = cd.Exposure.from_groups(np.arange(12) // 4, leave_out=True)
    >>> cd.one_per_group(cd.Problem(W)).draw(seed=1).tolist()
    [0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 1]
    """
    from scipy.optimize import brentq

    groups, power = _groups(problem, "One per group", averaged=False), 1 / (problem._p + 1)

    def part(group: Array) -> Exchangeable:
        if len(group) < 3:  # Exposure is then linear, and independent coins are optimal.
            counts = np.arange(len(group) + 1)
            return Exchangeable(
                group, counts, np.array([[0.5, 0.5], [0.25, 0.5, 0.25]][len(group) - 1])
            )
        scale = (len(group) - 1.0) ** (2 * power - 1)
        nobody = brentq(lambda a: 1 - 2 * a - a**power * scale, 0, 0.5, xtol=VANISHING)
        return Exchangeable(group, np.arange(2), np.array([nobody, 1 - nobody]))

    return exchangeable(problem, "one per group", [part(group) for group in groups])


def _groups(problem: Problem, name: str, *, averaged: bool) -> list[Array]:
    """The groups within which W links everybody to everybody else."""
    check_problem(problem)
    weights = problem.exposure._weights
    if problem._outcomes.keys.equals(problem._units.keys):
        identity = sparse.eye_array(weights.shape[0])
        labels = components(abs(weights) + identity)
        others = np.bincount(labels)[labels] - 1
        if weights.nnz == others.sum() and not weights.diagonal().any():
            shares = weights.data * np.repeat(others, others)
            if not averaged or np.allclose(shares, shares[0], rtol=AUDITED):
                return members(labels)
    raise InputError(
        f"{name} is for a W that links each unit to all the others in its group"
        f"{', by their average' * averaged}, as Exposure.from_groups(groups, leave_out=True) "
        "(--groups with --leave-out and --normalize) does. For any other network use "
        "implement(relaxation) (--method auto)."
    )


def _direct_c(problem: Problem, sizes: Array, p: float) -> float:
    """The c that minimises Σⱼ nⱼᵃ·((nⱼ−1)·|c + 1/(nⱼ−1)|^(2p) + |1 − c|^(2p))^(1/(p+1))."""
    from scipy.optimize import minimize_scalar

    own = indicator(np.arange(len(problem.intervention_units)))
    if problem._lead == "gate" or any((u._weights != own).nnz for u in problem.other.values()):
        raise InputError(
            "The leave-out design knows the spillover effect beside a direct effect, and no "
            "other model. Use implement(relaxation) (--method auto)."
        )
    n, alone = sizes[sizes > 1], np.sum(sizes == 1)

    def objective(c: float) -> float:
        within = np.log(n - 1) + 2 * p * np.log(np.abs(c + 1 / (n - 1)))
        logs = np.logaddexp(within, 2 * p * np.log(1 - c)) + p * np.log(n)
        return np.exp(logs / (p + 1)).sum() + alone * abs(c) ** (2 * p / (p + 1))

    return minimize_scalar(
        objective, bounds=(0, 1), method="bounded", options={"xatol": NEGLIGIBLE}
    ).x
