"""The options of a problem that cannot go together."""

from typing import TYPE_CHECKING

from conicdesign.constraints.penalty import Penalty
from conicdesign.constraints.share import sets_share
from conicdesign.constraints.variance import MaxVariance
from conicdesign.errors import InputError, listing

if TYPE_CHECKING:
    from conicdesign.problem.problem import Problem


def check_combinations(problem: "Problem") -> None:
    """Refuse them, and a cap on an effect that the model lacks."""
    effects, constraints = (problem._lead, *problem.other), problem._constraints
    for label, cap in problem._caps.items():
        if cap.effect not in effects:
            raise InputError(
                f"Constraint {label!r} caps the effect {cap.effect!r}, but the problem has "
                f"{listing(effects)}. Name one of those, or add it with other= (--direct or "
                "--other)."
            )
    penalties = {label: c for label, c in constraints.items() if isinstance(c, Penalty)}
    if priced := [k for k, c in penalties.items() if isinstance(c.constraint, MaxVariance)]:
        raise InputError(
            f"{listing(priced)} puts a price on a variance, which is a weight. Give it as one, as "
            "in target={'spillover': 1, 'direct': 1} (--target spillover --target direct)."
        )
    traded = [label for label, c in penalties.items() if not sets_share(c)]
    if problem._caps and (traded or problem._share.purse):
        raise InputError(
            f"The cap {listing(problem._caps)} cannot go with a penalty, or with probabilities "
            "that money chooses. Give that effect a weight instead, as in "
            "target={'spillover': 1, 'direct': 1} (--target spillover --target direct)."
        )
    if problem._orders:
        clashes = {
            "several effects": problem._weights or problem._caps,
            "equal weights": problem.equal_weights,
            "a penalty": traded,
            "a probability that is left to be chosen": not problem._share.fixed,
        }
        if clash := next((name for name, given in clashes.items() if given), None):
            raise InputError(f"A range of p cannot go with {clash}. Give one p, or leave that out.")
    if problem.equal_weights and problem._errors and not problem._errors.independent:
        raise InputError(
            "Equal weights take known errors only as a standard deviation for each unit. Give "
            "those, and guard against their correlation with a smaller p."
        )
