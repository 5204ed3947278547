"""Lists for a goal that is not plain: they are optimised for its stand-in.

To meet caps on variances, lists are made at several prices and blended.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from conicdesign.certificates.aims import priced_weights
from conicdesign.certificates.proof import Proof
from conicdesign.designs.design import Design
from conicdesign.designs.mixture import Effort
from conicdesign.designs.weighted import Mixture
from conicdesign.linalg import Array
from conicdesign.problem.block import Block
from conicdesign.relaxation.aims import descent_on
from conicdesign.relaxation.caps import Ledger
from conicdesign.relaxation.descent import Blend, Point
from conicdesign.relaxation.routes.base import Settings
from conicdesign.tolerances import AUDITED

_ROUNDS = 10

_NEAR = 2e-3
"""The share of the variance within which lists are as good as their prices allow."""


def aimed_lists(
    proof: Proof,
    blocks: Sequence[Block],
    lists_for: Callable[[Mapping[int, Array], Sequence[Array], Array], list[Mixture]],
    design_of: Callable[[Sequence[Mixture]], Design],
    effort: Effort,
) -> tuple[Design, list[Mixture]]:
    """The design and its lists. If it breaks a cap, it came closest."""
    assert proof.stance is not None
    program, (risks, c, prices) = proof.program, proof.stance
    descent = descent_on(program, blocks, Settings(program.model.p, _NEAR), n_jobs=effort.n_jobs)
    factors, weights = [*map(np.asarray, proof.factors)], priced_weights(program, prices)
    point = Point(Blend.of(blocks, factors), factors, risks, c)
    point = descent.at(point.blend, np.flatnonzero(weights), point, AUDITED)

    def lists() -> list[Mixture]:
        stacks = descent.stand_ins(point, weights)[0]
        return lists_for(dict(enumerate(stacks)), point.factors, np.zeros(0))

    design = design_of(mixtures := lists())
    if not (caps := design.problem._caps) or not all(m.feasible for m in mixtures):
        return design, mixtures
    ledger = Ledger(np.array([cap.limit for cap in caps.values()]) * (1 - AUDITED))
    tried, least, arm = [mixtures], 0.0, program.model.goal.worst_arm
    price = np.array([prices.get(label, 0.0) / arm for label in caps])
    for remaining in range(_ROUNDS, -1, -1):
        ledger.enter(total_variance(design), np.array([design._measured[k].value for k in caps]))
        least = max(least, ledger.totals[-1] + price @ (ledger.capped[-1] - ledger.limits))
        shares, total, meets, price = ledger.bargain(price, 2.0)
        if not remaining or effort.expired or (meets and least > (1 - _NEAR) * total):
            break
        weights = priced_weights(program, dict(zip(caps, price * arm, strict=True)))
        point = descent.run(weights, point, _NEAR).point
        mixtures = lists()
        if not all(m.feasible for m in mixtures):
            break
        tried.append(mixtures)
        design = design_of(mixtures)
    (first, *rest), so_far = np.flatnonzero(shares).tolist(), np.cumsum(shares)
    mixtures = tried[first]
    for i in rest:
        mixtures = [
            a.blended(b, shares[i] / so_far[i]) for a, b in zip(mixtures, tried[i], strict=True)
        ]
    return design_of(mixtures), mixtures


def total_variance(design: Design) -> float:
    """The weighted sum that the design is for."""
    weights = design.problem._weights or {design.problem._lead: 1.0}
    return float(sum(w * design._variances[name][0] for name, w in weights.items() if w))
