"""Why no list of assignments can be had."""

from collections.abc import Sequence

from conicdesign.constraints.correlation import Together
from conicdesign.constraints.count import FixedCount
from conicdesign.constraints.share import sets_share
from conicdesign.designs import exact
from conicdesign.designs.design import Design
from conicdesign.designs.mixture import Effort
from conicdesign.designs.parts import Listed
from conicdesign.designs.seeding import EXHAUSTED
from conicdesign.designs.weighted import ENUMERATED, Mixture
from conicdesign.errors import (
    InfeasibleError,
    NotFoundError,
    TooLargeError,
    listing,
)
from conicdesign.linalg import Array
from conicdesign.problem.block import LISTED_SIZE, Block
from conicdesign.relaxation.relaxation import Relaxation
from conicdesign.tolerances import AUDITED


def require_size(size: int, method: str) -> None:
    if method == "exact" and size > exact.EXACT_SIZE:
        raise TooLargeError(
            f"The exact method takes blocks of up to {exact.EXACT_SIZE} units, and one has "
            f"{size:,}. Use method='mixture' (--method mixture), or split the problem with "
            "blocks= (--blocks). An intercept joins all blocks of a small problem."
        )
    if size > LISTED_SIZE:
        raise TooLargeError(
            f"A mixture takes blocks of up to {LISTED_SIZE:,} units, and one has {size:,}. State "
            "the constraints within smaller groups, as with FixedCount(villages) (--strata), "
            "split the problem with blocks= (--blocks), or use method='gaussian' "
            "(--method gaussian), which may not keep the constraints."
        )


def require_variety(relaxation: Relaxation, block: Block, relaxed: Array, part: Listed) -> None:
    """Treating everybody or nobody balances anything, and is no answer unless it is optimal."""
    used = part.assignments[part.weights > AUDITED]
    if (
        block.limits is None
        or relaxation.problem.arms
        or (used != used[:, :1]).any()
        or (relaxed @ relaxed[0]).min() > 0.9
    ):
        return
    constraints, slack = relaxation.problem._constraints, relaxation.constraints.slack
    labels = [k for k, c in constraints.items() if slack[k] < AUDITED and not sets_share(c)]
    raise (InfeasibleError if len(block.shocks) <= ENUMERATED else NotFoundError)(
        f"The only 0/1 design found to meet {listing(labels)} treats all {len(block.shocks):,} "
        "units of a block or none. Exact balance on a continuous covariate seldom allows another. "
        "Loosen the limit.",
        labels,
    )


def require_kept(design: Design, failed: Sequence[Mixture], effort: Effort) -> None:
    """Merged units agree in every draw, so they only seem not to when the marginals are off."""
    constraints = design.problem._constraints
    merges = [
        label for label, constraint in constraints.items() if isinstance(constraint, Together)
    ]
    broken = {label: how for label, how in design._broken.items() if label not in merges}
    if not failed and not broken:
        return
    closest = "; ".join(f"{label!r}: {how}" for label, how in broken.items())
    remedy = "Loosen a constraint, in small steps since much less may do, or remove one."
    if merges and any(isinstance(constraints[label], FixedCount) for label in broken):
        remedy = (
            f"The groups of {merges[0]!r} may not add up to the count. To fix the number of groups "
            "instead, make them the intervention units, or use cluster(..., fixed_count=True) "
            "(--method complete-cluster)."
        )
    sharing = design.certificate._proof.program.sharing if design.certificate else []
    found = f"The closest one found misses {closest or 'the probability of treatment'}."
    if sharing:
        found, broken = (
            f"A block does not meet its share of {listing(sharing)}.",
            dict.fromkeys(sharing, ""),
        )
    tried_all = any(m.demands.size <= EXHAUSTED and not m.block.nonlinear for m in failed)
    if set(broken) & set(design.problem._caps):
        remedy = "Raise the limit above that value: 0/1 designs fall short of the relaxation."
    tried_all &= not design.problem.arms and not design.problem._share.purse
    if tried_all and not sharing:
        raise InfeasibleError(
            f"The relaxation meets the constraints, but no 0/1 design does. {found} {remedy}",
            broken or constraints,
        )
    if effort.expired:
        remedy += " Or raise time_limit (--time-limit), which cut the search short."
    raise NotFoundError(
        f"The search found no 0/1 design that meets the constraints, though there may be one. "
        f"{found} {remedy} A list of your own can be used with from_assignments (--method listed).",
        broken or constraints,
    )
