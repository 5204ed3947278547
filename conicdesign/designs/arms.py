"""Designs with several arms, from their parts."""

from collections.abc import Sequence

import numpy as np

from conicdesign.certificates.certificate import Certificate
from conicdesign.covariance import Covariance
from conicdesign.designs.arm_parts import Dealt
from conicdesign.designs.design import Design
from conicdesign.designs.parts import Part
from conicdesign.linalg import Array, components, indicator, members, pooled
from conicdesign.problem.problem import Problem


def dealt(problem: Problem, method: str, groups: Array, source: Array | None = None) -> Design:
    """The design that deals each group of shocks to the arms."""
    source = np.arange(len(groups)) if source is None else source
    return with_arms(problem, method, source, dealt_parts(problem, source, groups))


def dealt_parts(problem: Problem, source: Array, groups: Array) -> list[Part]:
    """A part for each connected piece of the network, less the shocks of group −1."""
    assert problem._arms is not None
    cells = pooled(
        components(problem._relaxed.merged(source).reach, indicator(groups + 1).T.tocsr()[1:]), 32
    )
    return [
        Dealt(
            problem._arms.stacked(shocks, len(groups)),
            np.unique(groups[shocks], return_inverse=True)[1],
            problem._arms.shares,
        )
        for shocks in members(np.where(groups < 0, -1, cells))
        if len(shocks)
    ]


def with_arms(
    problem: Problem,
    method: str,
    source: Array,
    parts: Sequence[Part],
    certificate: Certificate | None = None,
) -> Design:
    """The design of ``parts``, which between them hold every arm's indicator of every shock."""
    assert problem._arms is not None
    arms, size = problem._arms, source.max() + 1
    moments = Covariance(arms.stacked(source, size), np.repeat(arms.shares[1:], size), parts)
    return Design(problem, method, moments, certificate)
