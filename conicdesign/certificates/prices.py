"""Each constraint's value, slack and shadow price."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from conicdesign.certificates.certificate import Certificate
from conicdesign.certificates.shares import bought
from conicdesign.constraints.base import Constraint, Measurement
from conicdesign.constraints.budget import Budget
from conicdesign.constraints.count import FixedCount
from conicdesign.constraints.penalty import Penalty
from conicdesign.constraints.scope import Scope
from conicdesign.constraints.share import sets_share
from conicdesign.constraints.spending import Spending
from conicdesign.constraints.variance import MaxVariance
from conicdesign.covariance import Covariance
from conicdesign.criterion.objective import worst_case_variance
from conicdesign.exposure.units import Units
from conicdesign.linalg import Shares, exponent
from conicdesign.problem.program import Program, ask
from conicdesign.tolerances import TIE


def measure(
    constraints: Mapping[str, Constraint], units: Units, q: Shares, covariance: Covariance
) -> dict[str, Measurement]:
    """What a covariance makes of each constraint."""
    if not constraints:
        return {}
    scope = Scope(units, q, covariance.labels[covariance.source], covariance.means)
    return dict(ask(constraints, "_measure", covariance, scope))


def as_table(measurements: Mapping[str, Measurement]) -> pd.DataFrame:
    """A row for each constraint."""
    labels = pd.Index(list(measurements), name="constraint", dtype=object)
    return pd.DataFrame(list(measurements.values()), index=labels, columns=Measurement._fields)


def for_reading(table: pd.DataFrame, constraints: Mapping[str, Constraint]) -> pd.DataFrame:
    """Such a table, in which a count's variance cannot be taken for a share."""
    counts = (label for label, c in constraints.items() if isinstance(c, FixedCount))
    return table.rename({label: f"{label} (the count's variance)" for label in counts})


def shadow_prices(certificate: Certificate) -> pd.DataFrame:
    """The percent of worst-case variance saved per unit by which each limit is loosened.

    The variance is inversely proportional to the budget q(1−q)·Σλ + μ'b of the certificate, so
    by the envelope theorem the price of bⱼ is μⱼ over that budget.
    """
    proof = certificate._proof
    program = proof.program
    forced, risk = (
        proof.forced,
        program.variance * certificate.lower_bound ** (-1 / exponent(program.model.p)),
    )
    caps = proof.stance.prices if proof.stance else {}
    # The multipliers are for the variance with the caps' prices added to it.
    budget = proof.budget / (
        1 + sum(caps.get(k, 0) * limit for k, (_, limit) in program.caps.items()) / risk
    )

    prices = {}
    for i, (label, weights) in enumerate(certificate.multipliers.items()):
        rows, constraint = program.stated[label], program.constraints[label]
        equal = rows.lower == rows.upper
        price = 100 * np.where(equal, weights, np.abs(weights)).sum() / (program.variance * budget)
        scale = program.variance * rows.norms.max(initial=0)
        if isinstance(constraint, Penalty):
            variance = worst_case_variance(
                certificate.lower_bound, program.model.shape[0], program.model.p
            )
            prices[label] = (
                100 * constraint.price / variance,
                f"charged at {constraint.price:g} a unit",
            )
        elif isinstance(constraint, MaxVariance):
            price = 100 * caps.get(label, 0) * program.caps[label][1] / constraint.limit / risk
            meaning = (
                _effect("raising the limit", constraint.limit, price) if price else "not binding"
            )
            prices[label] = price, meaning
        elif isinstance(constraint, Spending) and (purse := certificate.problem._share.purse):
            free, more = (proof.witnesses or [proof])[0], purse._replace(total=1.001 * purse.total)
            price = 100 * math.log(bought(free, more) / bought(free, purse)) / (0.001 * purse.total)
            prices[label] = (
                price,
                _effect("raising the total", purse.total, price) if price > TIE else "not binding",
            )
        elif sets_share(constraint) and (np.ndim(program.q) or isinstance(constraint, Spending)):
            prices[label] = math.nan, "it sets the probabilities, and has no single price"
        elif sets_share(constraint):
            price = 100 * _price_of_q(certificate, budget)
            prices[label] = price, _effect("raising q", 1, price)
            if (
                isinstance(constraint, Budget)
                and not constraint._by_unit
                and constraint.q > program.q * (1 + TIE)
            ):
                prices[label] = 0.0, "not binding"
        elif label in program.ranked:
            prices[label] = math.nan, "kept by ranking, at a cost that is within the design's loss"
        elif label in program.sharing:
            prices[label] = math.nan, "shared among the blocks, at a cost that is within the gap"
        elif label in program.nonlinear:
            prices[label] = math.nan, "not linear, so it has no single price"
        elif forced[program.owners == i].any() or constraint._merges(program.scope).nnz:
            prices[label] = math.nan, "at the edge of what is possible, so it has no finite price"
        elif abs(price) * scale < 1e-4:
            prices[label] = price, "not binding"
        else:
            change = "raising the value" if equal.all() else "loosening the limit"
            prices[label] = price, _effect(change, scale, price)
    return pd.DataFrame(
        list(prices.values()), index=list(prices), columns=["shadow_price", "meaning"]
    )


def _price_of_q(certificate: Certificate, budget: float) -> float:
    """−d log(variance)/dq: through q(1−q), and through the limits that move with q."""
    program, step = certificate._proof.program, 1e-6
    weights = certificate._proof.row_weights
    used = weights != 0

    def spent(at: Program) -> float:
        limits = np.where(weights > 0, at.rows.upper, at.rows.lower)[used]
        return float(weights[used] @ (limits / (at.rows.norms[used] * at.variance)))

    through_limits = 0.0
    if used.any():
        up, down = (replace(program, q=program.q * (1 + sign * step)) for sign in (1, -1))
        through_limits = (spent(up) - spent(down)) / (2 * step * program.q * budget)
    return (
        1 - 2 * program.q
    ) / program.variance * certificate._proof.budget / budget + through_limits


def _effect(change: str, scale: float, price: float) -> str:
    """The price in words, for a round step of about a hundredth of the constraint's scale."""
    step, verb = 10.0 ** (round(math.log10(scale)) - 2), "lowers" if price >= 0 else "raises"
    return f"{change} by {step:g} {verb} the variance by about {abs(price) * step:.2g}%"
