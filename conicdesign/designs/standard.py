"""The usual designs, to compare with and to analyse experiments that are already run.

They take no notice of the problem's constraints, but for q. ``evaluate`` says which they meet.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from conicdesign.constraints.count import expected_count
from conicdesign.covariance import Covariance
from conicdesign.designs.arms import dealt
from conicdesign.designs.design import Design
from conicdesign.designs.parts import Exchangeable, Listed, distinct
from conicdesign.errors import InputError, check_count, check_number, listing
from conicdesign.exposure.units import finite_numbers
from conicdesign.linalg import Array, members
from conicdesign.problem.problem import Problem, check_problem


def bernoulli(problem: Problem, *, q: Any = None) -> Design:
    """Treat each unit independently.

    ``q`` is the probability of treatment, one for all or a Series by id. By default it is the
    problem's.

    Examples
    --------
    >>> W, households = cd.village_network(villages=3, size=12)
    >>> cd.bernoulli(cd.Problem(W), q=0.3).probabilities.unique().tolist()
    [0.3]
    """
    if _has_arms(problem, q):
        return dealt(problem, "bernoulli", np.arange(len(problem._units)))
    means = _probabilities(problem, q)
    return Design(problem, "bernoulli", Covariance(np.arange(len(means)), means, []))


def coins_like(design: Design) -> Design:
    """Independent draws with the design's stated probabilities."""
    stated = design.problem._units.series(design._by_arm[0].means)
    return bernoulli(design.problem, q=None if design.problem.arms else stated)


def complete(problem: Problem, *, q: float | None = None, count: int | None = None) -> Design:
    """Treat ``count`` or q·K units, chosen uniformly.

    Where q·K is no whole number, a draw treats the one below or above, with the right mean.

    Examples
    --------
    >>> W, households = cd.village_network(villages=3, size=12)
    >>> int(cd.complete(cd.Problem(W), count=10).draw(seed=1).sum())
    10
    """
    check_problem(problem)
    size = len(problem.intervention_units)
    if _has_arms(problem, q, count):
        return dealt(problem, "complete", np.zeros(size, int))
    if count is not None:
        if q is not None:
            raise InputError("Give q or count, not both.")
        q = check_number("count", check_count("count", count), 0, size) / size
    return exchangeable(
        problem, "complete", [randomized_count(np.arange(size), common_q(problem, q))]
    )


def stratified(problem: Problem, strata: Any, *, q: Any = None) -> Design:
    """Randomise completely within each stratum, and independently across them.

    ``strata`` is a label per unit, or lists of ids. A Series ``q`` may differ between strata,
    and be 0 or 1 for some units within one.

    Examples
    --------
    >>> W = cd.Exposure.from_groups(np.arange(12) // 4, leave_out=True)
    >>> design = cd.stratified(cd.Problem(W), pd.Series(np.arange(12) // 4))
    >>> design.draw(seed=1).groupby(np.arange(12) // 4).sum().tolist()
    [2, 2, 2]
    """
    if _has_arms(problem, q):
        return dealt(problem, "stratified", problem._units.groups(strata, "The stratum"))
    means = _probabilities(problem, q)
    codes = problem._units.groups(strata, "The stratum")
    apart = codes + np.where(means % 1 == 0, 1 + means, 0) * (codes.max() + 1)
    codes = (
        codes
        if np.all(means == means[np.unique(codes, return_index=True)[1]][codes])
        else np.unique(apart, return_inverse=True)[1]
    )
    shares = _one_per_group(problem, means, codes)
    parts = [randomized_count(*pair) for pair in zip(members(codes), shares, strict=True)]
    return exchangeable(problem, "stratified", parts)


def cluster(problem: Problem, clusters: Any, *, q: Any = None, fixed_count: bool = False) -> Design:
    """Treat whole clusters: each independently, or with ``fixed_count`` a share q of them.

    ``clusters`` is a label per unit, or lists of ids.

    Examples
    --------
    >>> W = cd.Exposure.from_groups(np.arange(12) // 4, leave_out=True)
    >>> cd.cluster(cd.Problem(W), pd.Series(np.arange(12) // 2)).draw(seed=1).tolist()
    [0, 0, 0, 0, 1, 1, 0, 0, 1, 1, 1, 1]
    """
    check_problem(problem)
    codes = problem._units.groups(clusters, "The cluster")
    if _has_arms(problem, q):
        return dealt(problem, "cluster", np.arange(codes.max() + 1) * (not fixed_count), codes)
    means = _probabilities(problem, q)
    shares = _one_per_group(problem, means, codes)
    parts = [randomized_count(np.arange(len(shares)), common_q(problem, q))] if fixed_count else []
    return Design(problem, "cluster", Covariance(codes, shares, parts))


def from_assignments(problem: Problem, assignments: Any, weights: Any = None) -> Design:
    """Draw one of a list of assignments, such as those that a rerandomisation accepts.

    Parameters
    ----------
    assignments
        A 0/1 DataFrame with a row per assignment and a column per intervention unit, or an array
        if the units are unlabelled. The units' probabilities of treatment may differ.
    weights
        The rows' relative probabilities. By default they are equally likely.

    Examples
    --------
    >>> accepted = [[1, 0, 0, 1], [0, 1, 1, 0], [1, 1, 0, 0]]
    >>> cd.from_assignments(cd.Problem(np.eye(4)), accepted).draw(seed=1).tolist()
    [1, 0, 0, 1]
    """
    check_problem(problem)
    what = "The list of assignments (which needs a column per unit)"
    by_unit = assignments.T if isinstance(assignments, pd.DataFrame) else np.transpose(assignments)
    table = pd.DataFrame(problem._units.align(by_unit, what))
    if arms := problem._arms:
        rows = np.array(
            [arms.indicators(one, "The list of assignments") for _, one in table.items()]
        )
    else:
        rows = zero_or_one(table, "The list of assignments").T
    if isinstance(weights, pd.Series) and not weights.index.equals(table.columns):
        raise InputError("The weights must have the same index as the list of assignments.")
    chances = (
        np.ones(len(rows)) if weights is None else finite_numbers(pd.Series(weights), "weights")
    )
    if len(chances) != len(rows) or (chances < 0).any() or not chances.any():
        raise InputError(
            f"Give each of the {len(rows):,} assignments a weight of at least 0, and some more."
        )
    rows, chances = rows[chances > 0], chances[chances > 0]
    first, which = distinct(rows)
    if len(first) < 2:
        raise InputError("The list has only one assignment, so nothing is random. Add the others.")
    shocks = np.arange(rows.shape[1])
    part = Listed(shocks, rows[first], np.bincount(which, chances) / chances.sum())
    return Design(problem, "listed", Covariance(shocks, part.means, [part]))


def assignment_of(problem: Problem, column: pd.Series) -> Array:
    """An assignment in canonical order, as booleans."""
    read = problem._arms.indicators if problem._arms else zero_or_one
    return read(column, "The assignment")


def zero_or_one(data: pd.Series | pd.DataFrame, what: str) -> Array:
    """The values as booleans, all of which must be 0 or 1."""
    values = finite_numbers(data, what)
    wrong = (values != 0) & (values != 1)
    if wrong.any():
        units = data.index[wrong.reshape(len(values), -1).any(axis=1)]
        raise InputError(
            f"{what} must be 0/1, but has {listing(np.unique(values[wrong]).tolist(), 3)} for "
            f"{listing(units)}. Use 1 for treated and 0 for control."
        )
    return values == 1


def _has_arms(problem: Problem, *shares: Any) -> bool:
    check_problem(problem)
    if any(share is not None for share in shares):
        problem._refuse_arms("A probability or a count")
    return problem.arms is not None


def exchangeable(problem: Problem, method: str, parts: Sequence[Exchangeable]) -> Design:
    """The design of ``parts``, which between them hold every unit."""
    means = np.zeros(len(problem.intervention_units))
    for part in parts:
        means[part.shocks] = part.mean
    return Design(problem, method, Covariance(np.arange(len(means)), means, parts))


def common_q(problem: Problem, q: float | None) -> float:
    """The given probability of treatment, or else the problem's."""
    check_problem(problem)
    problem._refuse_arms("This design")
    if q is None and np.ndim(problem._share.q):
        raise InputError(
            "This design has one probability for all, and the problem's differ by unit. Use "
            "bernoulli(problem) or stratified(problem, strata) (--method bernoulli or stratified)."
        )
    if q is None and problem._share.priced:
        raise InputError(
            "The problem's SoftBudget leaves q open. Choose it with q=solve(problem).q "
            "(--budget in its place)."
        )
    return check_number("q", problem._share.q if q is None else q, 0, 1)


def _probabilities(problem: Problem, q: Any) -> Array:
    check_problem(problem)
    if q is None and np.ndim(problem._share.q):
        return problem._share.q
    if np.ndim(q) == 0 and not isinstance(q, Mapping):
        return np.full(len(problem.intervention_units), common_q(problem, q))
    column = problem._units.column(q, "q")
    means = finite_numbers(column, "q")
    if (outside := (means < 0) | (means > 1)).any():
        raise InputError(
            f"q must be between 0 and 1, and is not for {listing(column.index[outside])}."
        )
    return means


def _one_per_group(problem: Problem, means: Array, codes: Array) -> Array:
    shares = means[np.unique(codes, return_index=True)[1]]
    if (differ := shares[codes] != means).any():
        ids = problem._units.canonical_ids[differ]
        raise InputError(f"q must be the same throughout a group, and differs for {listing(ids)}.")
    return shares


def randomized_count(shocks: Array, q: float) -> Exchangeable:
    """Complete randomisation of q·n shocks, or of the whole number below or above."""
    whole, fraction = divmod(float(expected_count(q, np.array(len(shocks)))), 1)
    weights = np.array([1 - fraction, fraction] if fraction else [1.0])
    return Exchangeable(shocks, int(whole) + np.arange(len(weights)), weights)
