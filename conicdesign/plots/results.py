"""Pictures of what designs gain, and of tests."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from conicdesign.designs.design import Design
from conicdesign.designs.stream import Stream
from conicdesign.errors import InputError
from conicdesign.inference.tested import RandomizationTest
from conicdesign.planning.named import named_designs
from conicdesign.planning.power import PowerCurve
from conicdesign.plots.style import ACCENT, MAIN, MUTED, check_kind, colour_of, literal, new_or


def variation(designs: Design | Iterable[Design] | Mapping[str, Design], ax: Any = None) -> Any:
    """How the units' exposure is spread in draws from each design. Wider is more precise.

    With arms it is the exposure to the first treated one.

    Examples
    --------
    >>> W, households = cd.village_network(villages=3, size=12)
    >>> design = cd.implement(cd.solve(cd.Problem(W, other="direct")))
    >>> ax = cd.plots.variation({"coins": cd.bernoulli(design.problem), "optimal": design})
    """
    designs, ax, values = named_designs(designs), new_or(ax), {}
    for name, design in designs.items():
        weights = design.problem.exposure._weights
        g = design._draws(0, slice(0, 1 + 100_000 // max(weights.shape)), Stream.INTERNAL)
        values[name] = (weights @ g.T[: weights.shape[1]])[np.diff(weights.indptr) > 0]
    low, high = np.quantile(np.concatenate([*values.values()], axis=None), [0.005, 0.995])
    whole = all(np.all(each % 1 == 0) for each in values.values())
    step = max(np.ceil((high - low) / 7), 1) if whole else (high - low) / 4 or 1
    centres, width = np.arange(low, high + step / 2, step), 0.8 * step / len(designs)
    for i, (name, x) in enumerate(values.items()):
        nearest = np.rint((x.ravel() - low) / step).clip(0, len(centres) - 1).astype(int)
        ax.bar(
            centres + (i + 0.5) * width - 0.4 * step,
            np.bincount(nearest, minlength=len(centres)) / x.size,
            width,
            label=f"{literal(name)}: sd {_short(x.std(), 2)}",
            color=colour_of(i, len(designs)),
        )
    ax.set_xticks(centres, [_short(centre, 3) for centre in centres])
    ax.yaxis.set_major_formatter("{x:.0%}")
    ax.margins(y=0.3)
    ax.set(title="How much exposure varies", xlabel="exposure", ylabel="share of exposed units")
    ax.legend(frameon=False, loc="upper left")
    return ax


def frontier(table: pd.DataFrame, ax: Any = None) -> Any:
    """The result of :func:`conicdesign.frontier`.

    Examples
    --------
    >>> problem = cd.Problem(cd.village_network(villages=1, size=12)[0], other={})
    >>> ax = cd.plots.frontier(cd.frontier(problem, [1, 2]))
    """
    ax, optimal = new_or(ax), table.index != "Bernoulli"
    ax.plot(
        *table[optimal].to_numpy().T,
        "o-",
        color=MAIN,
        label=f"optimal, by the {literal(table.index.name)}",
    )
    ax.plot(*table[~optimal].to_numpy().T, "s", color=ACCENT)
    for name, row in table.iterrows():
        ax.annotate(literal(name), tuple(row), (0, 6), textcoords="offset points", ha="center")
    ax.margins(0.15)
    if table.index.name != "design":
        across, up = (f"worst-case variance of the {literal(name)} effect" for name in table)
        ax.set(title="One effect against the other", xlabel=across, ylabel=up)
        ax.legend(frameon=False)
        return ax
    ax.set(
        title="What a larger p trades",
        xlabel="how much exposure varies (signal)\nmore is precise if errors are independent",
        ylabel="in how many independent ways (isotropy)\nmore is safe if errors are correlated",
    )
    ax.set_ylim(0)
    return ax


def curve(variances: pd.Series, ax: Any = None) -> Any:
    """The result of :func:`conicdesign.budget_curve` or :func:`conicdesign.constraint_curve`.

    Examples
    --------
    >>> problem = cd.Problem(cd.village_network(villages=1, size=12)[0], other={})
    >>> ax = cd.plots.curve(cd.budget_curve(problem, [0.2, 0.5]))
    """
    ax, feasible = new_or(ax), np.isfinite(variances)
    ax.plot(variances[feasible], "o-", color=MAIN)
    if feasible.any():
        least, most = variances[feasible].min(), variances[feasible].max()
        ax.set_ylim(0, 1.15 * most)  # From zero, so that a small cost looks small.
        for at, value in variances[feasible].iloc[:: 1 + feasible.sum() // 12].items():
            cost = f"+{value / least - 1:.{int(most < 1.1 * least)}%}" if value > least else "least"
            ax.annotate(cost, (at, value), (0, 7), textcoords="offset points", ha="center")
        ax.margins(x=0.08)
    if not feasible.all():
        marks = variances.index[~feasible]
        ax.plot(
            marks,
            [0.97] * len(marks),
            "x",
            color=ACCENT,
            transform=ax.get_xaxis_transform(),
            label="infeasible",
        )
        ax.legend(frameon=False, loc="center right")
    name = (
        "probability of treatment" if variances.index.name == "q" else literal(variances.index.name)
    )
    ax.set(xlabel=name, ylabel="worst-case variance")
    return ax


def comparison(table: pd.DataFrame, ax: Any = None) -> Any:
    """The result of :func:`conicdesign.compare`, relative to its first design.

    Examples
    --------
    >>> W, households = cd.village_network(villages=3, size=12)
    >>> design = cd.implement(cd.solve(cd.Problem(W, other="direct")))
    >>> ax = cd.plots.comparison(cd.compare([cd.bernoulli(design.problem), design]))
    """
    if table.columns.nlevels > 1:
        raise InputError("This picture is of one effect. Choose it, as in table['direct'].")
    table = table.dropna(how="all")
    ax, relative = new_or(ax), table / table.iloc[0]
    width = 0.8 / len(table)
    for i, (name, row) in enumerate(relative.iterrows()):
        places = np.arange(len(row)) + (i + 0.5) * width - 0.4
        ax.bar(places, row, width, label=literal(name), color=colour_of(i, len(table)))
    ax.set_xticks(range(table.shape[1]), [f"p = {order:g}".replace("inf", "∞") for order in table])
    ax.set(ylabel="relative worst-case variance", xlabel="errors allowed by")
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=min(len(table), 4))
    return ax


def power(
    designs: Design | Iterable[Design] | Mapping[str, Design], ax: Any = None, **options: Any
) -> Any:
    """Power against the size of the effect. ``options`` go to :func:`conicdesign.power`.

    Examples
    --------
    >>> W, households = cd.village_network(friends=6)
    >>> design = cd.complete(cd.Problem(W, other="direct"))
    >>> ax = cd.plots.power(design, sigma=0.5)
    """
    designs, ax = named_designs(designs), new_or(ax)
    curves = {name: PowerCurve.of(design, **options) for name, design in designs.items()}
    largest = max(curve.span for curve in curves.values())
    sizes = np.linspace(0, largest, 100)
    for i, (name, curve) in enumerate(curves.items()):
        ax.plot(
            sizes,
            curve.at(sizes),
            label=literal(name),
            color=colour_of(i, len(designs)),
        )
    ax.axhline(0.8, color=MUTED, linestyle=":")
    ax.set(xlabel="effect", ylabel="power", ylim=(0, 1), xlim=(0, largest))
    ax.legend(frameon=False, loc="lower right")
    return ax


def randomization(test: RandomizationTest, ax: Any = None) -> Any:
    """What the test ranks, for the draws under the null and for the observed assignment.

    Examples
    --------
    >>> W, households = cd.village_network(friends=6)
    >>> design = cd.complete(cd.Problem(W, other="direct"))
    >>> g = design.draw(seed=1)
    >>> y = 2 * W.apply(g) + households.wealth
    >>> ax = cd.plots.randomization(cd.randomization_test(design, g, y, draws=199, seed=1))
    """
    check_kind(test, RandomizationTest)
    values, observed, centre, label = test.distribution, test.estimate, test.null, "estimate"
    if test._studentized:
        distance, centre, label = test.estimate - test.null, 0.0, "size of the studentised score"
        values, (observed,) = (np.sqrt(s.at(distance)[:, 0]) for s in (test._draws, test._observed))
    ax, values = new_or(ax), values[np.isfinite(values)]
    reach = 1.1 * max(np.quantile(np.abs(values - centre), 0.99), abs(observed - centre))
    span = (0 if test._studentized else centre - reach, centre + reach)
    ax.hist(values, 50, range=span, color=MUTED, label="under the null")
    ax.axvline(observed, color=ACCENT, label="observed")
    ax.set(title=f"Randomisation test, p-value {test.pvalue:.3g}", xlabel=label, ylabel="draws")
    ax.legend(frameon=False, loc="best")
    return ax


def _short(value: float, digits: int) -> str:
    return f"{value:,.0f}" if abs(value) >= 10**digits else f"{value:.{digits}g}"
