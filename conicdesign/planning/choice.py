"""Help with choosing p, and choosing among designs."""

import math
from collections.abc import Iterable, Mapping, Sequence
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

_FRONTIER_GAP = 1e-3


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

    Examples
    --------
    >>> W, households = cd.village_network(villages=3, size=12)
    >>> design = cd.implement(cd.solve(cd.Problem(W, other="direct")))
    >>> designs = {"coins": cd.bernoulli(design.problem), "optimal": design}
    >>> cd.compare(designs, p=2).round(2).squeeze().to_dict()
    {'coins': 0.22, 'optimal': 0.18}
    """
    check_choice("instrument", instrument, ("own", "best"))
    designs = named_designs(designs)
    own = {p for d in designs.values() for p in np.atleast_1d(d.problem.p).tolist()}
    _require_same_errors(designs)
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
            each.worst_case_variance(analysis.effects.place(effect), order)
            for effect in effects
            for each, order in zip(used, orders, strict=True)
        ]

    columns = pd.Index(orders, name="p")
    if not one:
        columns = pd.MultiIndex.from_product([effects, orders], names=["effect", "p"])
    table = pd.DataFrame(map(row, analyses.values()), list(analyses), columns)
    return table.reindex(pd.Index(designs, name="design"))


def _require_same_errors(designs: Mapping[str, Design]) -> None:
    first, *rest = (design.problem._errors for design in designs.values())
    if any(not (first and e and first.matches(e)) for e in rest if first or e):
        raise InputError(
            "The designs' problems state different errors, so their worst cases are not alike. "
            "Compare them under one model of the errors, with simulate or power."
        )


def frontier(
    problem: Problem,
    p: float | Iterable[float] | None = None,
    *,
    effects: Sequence[str] | None = None,
) -> pd.DataFrame:
    """What the optimal design trades off, with a row for each design and for Bernoulli assignment.

    Parameters
    ----------
    p
        The designs are for these, by default from 1 to ∞. The columns are the ``signal`` and the
        ``isotropy`` of :class:`Evaluation`.
    effects
        Or they are for weights on these two effects, and the columns are their worst-case
        variances. Each row is named by the second's weight, where the first's is 1.

    Examples
    --------
    >>> problem = cd.Problem(cd.village_network(villages=1, size=12)[0], other="direct")
    >>> table = cd.frontier(problem, effects=["spillover", "direct"])
    >>> table.columns.tolist(), table.index[-1]
    (['spillover', 'direct'], 'Bernoulli')
    """
    check_problem(problem)
    if effects is not None:
        if p is not None:
            raise InputError("A frontier is over p or between effects. Leave out one of them.")
        if isinstance(effects, str) or len({*effects}) != 2 or len(effects) != 2:
            raise InputError("Give two effects, as in ['spillover', 'direct'].")
        return _between(problem, *effects)
    orders = _orders((1, 1.5, 2, 3, 5, math.inf) if p is None else p)
    designs = {f"p={order:g}": implement(solve(problem.replace(p=order))) for order in orders}
    designs["Bernoulli"] = coins_like(next(iter(designs.values())))
    evaluations = [Evaluation(Analysis.of(design)) for design in designs.values()]
    rows = [(evaluation.signal, evaluation.isotropy) for evaluation in evaluations]
    return pd.DataFrame(rows, pd.Index(designs, name="design"), ["signal", "isotropy"])


def _between(problem: Problem, first: str, second: str) -> pd.DataFrame:
    """The weights are round numbers around that at which both variances count alike."""

    def row(design: Design) -> list[float]:
        analysis = Analysis.of(design)
        arm = f":{[*problem.arms][1]}" if problem.arms else ""
        return [
            analysis.worst_case_variance(analysis.effects.place(name + arm))
            for name in (first, second)
        ]

    def design(weight: float) -> Design:
        weighted = problem.replace(target={first: 1, second: weight})
        return implement(solve(weighted, tol=_FRONTIER_GAP))

    alone = design(0)
    coins = row(coins_like(alone))
    weights = [float(f"{coins[0] / coins[1] * k:.1g}") for k in (0.1, 0.3, 1, 3, 10)]
    rows = {"0": row(alone), **{f"{w:g}": row(design(w)) for w in weights}, "Bernoulli": coins}
    return pd.DataFrame(rows.values(), pd.Index(rows, name=f"weight of {second}"), [first, second])


def equicorrelated_ratio(n: int, rho: float, p: float) -> float:
    """The least σ²/ν² at which the worst case for p covers equicorrelated errors.

    For ``n`` errors of variance ν² and mutual correlation ``rho``, it is

        ((1 + (n−1)ρ)ᵖ/n + (n−1)(1 − ρ)ᵖ/n)^(1/p).

    Near 1, such errors are no threat to a design for p. Far above 1, choose a smaller p.

    Examples
    --------
    >>> round(cd.equicorrelated_ratio(n=20, rho=0.2, p=2), 3)
    1.327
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
