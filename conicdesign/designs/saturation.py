"""The two-stage design that varies how much of each cluster is treated."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from conicdesign.covariance import Covariance
from conicdesign.designs.arm_parts import Staged
from conicdesign.designs.design import Design
from conicdesign.designs.parts import Exchangeable
from conicdesign.designs.standard import exchangeable, randomized_count
from conicdesign.errors import InputError, check_number, listing
from conicdesign.linalg import members
from conicdesign.problem.problem import Problem, check_problem
from conicdesign.tolerances import TIE


def saturation(
    problem: Problem, clusters: Any, levels: Any, *, fixed_count: bool = False
) -> Design:
    """The two-stage design: each cluster gets a level at random, and that share of it is treated.

    Parameters
    ----------
    clusters
        A label per unit, or lists of ids.
    levels
        Equally likely shares such as ``[0, 0.5, 1]``, or a mapping from each to its probability.
    fixed_count
        Give each level its share of the clusters in every draw, as most trials do. Otherwise the
        clusters are independent.

    Examples
    --------
    >>> W, households = cd.village_network(villages=6, size=10)
    >>> design = cd.saturation(cd.Problem(W), households.village, [0.2, 0.8])
    >>> float(design.probabilities.mean().round(6))
    0.5
    """
    check_problem(problem)
    problem._refuse_arms("The saturation design")
    if np.ndim(problem._share.q) and (problem._share.q % 1 == 0).any():
        raise InputError(
            "The saturation design may treat any unit, and the problem has some that are never or "
            "always treated. Make only the others intervention units."
        )
    stated = (
        dict(levels)
        if isinstance(levels, Mapping)
        else pd.Series(np.ravel(levels)).value_counts(normalize=True, sort=False).to_dict()
    )
    shares = np.array(
        [
            check_number(f"The probability of level {k!r}", v, 0, 1, closed=True)
            for k, v in stated.items()
        ]
    )
    own = np.array([check_number("A level", level, 0, 1, closed=True) for level in stated])
    if abs(shares.sum() - 1) > TIE or not 0 < own @ shares < 1:
        raise InputError(
            f"The levels {listing(stated)} must treat some units but not all, and their "
            f"probabilities must sum to 1. They sum to {shares.sum():.7g}."
        )
    own, shares = own[np.argsort(own)], shares[np.argsort(own)]
    codes = problem._units.groups(clusters, "The cluster")
    if fixed_count:
        part = Staged(np.arange(len(codes)), codes, own, shares)
        return Design(
            problem, "saturation", Covariance(part.shocks, np.full(len(codes), part.mean), [part])
        )
    parts = []
    for group in members(codes):
        each = [randomized_count(group, level) for level in own]
        weights = np.concatenate(
            [share * part.weights for share, part in zip(shares, each, strict=True)]
        )
        chances = np.bincount(np.concatenate([part.counts for part in each]), weights)
        parts.append(Exchangeable(group, np.flatnonzero(chances), chances[chances > 0]))
    return exchangeable(problem, "saturation", parts)
