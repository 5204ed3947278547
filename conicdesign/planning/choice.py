"""Help with choosing p, and choosing among designs."""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from conicdesign.designs.design import Design
from conicdesign.designs.implement import implement
from conicdesign.designs.standard import coins_like
from conicdesign.errors import InputError, check_choice, check_count, check_number
from conicdesign.inference.analysis import Analysis
from conicdesign.linalg import power_norm
from conicdesign.planning.evaluate import Evaluation
from conicdesign.planning.named import evaluable, named_designs, several
from conicdesign.problem.problem import Problem, check_problem
from conicdesign.relaxation.solve import solve


def compare(
    designs: Design | Iterable[Design] | Mapping[str, Design],
    p: float | Iterable[float] | None = None,
    *,
    of: str | Iterable[str] | None = None,
    instrument: str = "own",
    whiten: bool = True,
    exposure: Any = None,
) -> pd.DataFrame:
    """Each design's worst-case variance (σ = 1) under the errors that each p allows.

    Compare down a column: a smaller p allows worse errors, so all its variances are larger. With
    ``exposure``, this is how to choose among candidate designs for a nonlinear exposure. A design
    that cannot be evaluated gets a warning and a row of NaN.

    Parameters
    ----------
    p
        By default 1, 2, ∞ and that of each design's problem.
    of
        The name of the effect, if not the first. With a list of names, the columns have a level
        for the effect.
    instrument
        ``"own"`` is the one that :func:`estimate` will use, for the design's own p. ``"best"`` is
        the one for each column's p, which takes ``estimate(..., p=)`` and knowing that p.
    """
    check_choice("instrument", instrument, ("own", "best"))
    designs = named_designs(designs)
    own = {design.problem.p for design in designs.values()}
    orders = _orders(sorted({1, 2, math.inf} | own) if p is None else p)
    analyses = evaluable(
        {
            name: partial(Analysis.of, d, whiten=whiten, exposure=exposure)
            for name, d in designs.items()
        }
    )
    one = of is None or isinstance(of, str)
    effects: list[Any] = [of] if one else several(of)

    def row(analysis: Analysis) -> list[float]:
        used = [analysis.at(order) if instrument == "best" else analysis for order in orders]
        return [
            each.worst_case_variance(analysis.place(effect), order)
            for effect in effects
            for each, order in zip(used, orders, strict=True)
        ]

    columns = pd.Index(orders, name="p")
    if not one:
        columns = pd.MultiIndex.from_product([effects, orders], names=["effect", "p"])
    table = pd.DataFrame(map(row, analyses.values()), list(analyses), columns)
    return table.reindex(pd.Index(designs, name="design"))


def frontier(
    problem: Problem, p: float | Iterable[float] = (1, 1.5, 2, 3, 5, math.inf)
) -> pd.DataFrame:
    """How the optimal design trades isotropy for signal as p grows, beside Bernoulli assignment.

    The columns are those of :class:`Evaluation`. Both use S at the c of the design's own p.
    """
    check_problem(problem)
    designs = {f"p={order:g}": implement(solve(problem.replace(p=order))) for order in _orders(p)}
    designs["Bernoulli"] = coins_like(next(iter(designs.values())))
    evaluations = [Evaluation(Analysis.of(design)) for design in designs.values()]
    rows = [(evaluation.signal, evaluation.isotropy) for evaluation in evaluations]
    return pd.DataFrame(rows, pd.Index(designs, name="design"), ["signal", "isotropy"])


def equicorrelated_ratio(n: int, rho: float, p: float) -> float:
    """The least σ²/ν² at which the worst case for p covers equicorrelated errors.

    For ``n`` errors of variance ν² and mutual correlation ``rho``, it is

        ((1 + (n−1)ρ)ᵖ/n + (n−1)(1 − ρ)ᵖ/n)^(1/p).

    Near 1, such errors are no threat to a design for p. Far above 1, choose a smaller p.
    """
    n, (p,) = check_count("n", n, 2), _orders(p)
    rho = check_number("rho", rho, -1 / (n - 1), 1, closed=True)
    values = np.array([max(1 + (n - 1) * rho, 0), (1 - rho) * (n - 1) ** (1 / p)])
    return power_norm(values, p) / n ** (1 / p)


def _orders(p: float | Iterable[float]) -> list[float]:
    values = several(p)
    if not values:
        raise InputError("Give at least one p.")
    return [check_number("p", value, 1, math.inf, closed=True) for value in values]
