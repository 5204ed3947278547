"""Pictures. Each function draws on ``ax``, or on new axes, and returns them."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from conicdesign.designs.design import Design
from conicdesign.designs.standard import zero_or_one
from conicdesign.errors import InputError, import_extra
from conicdesign.exposure.exposure import Exposure
from conicdesign.exposure.units import finite_numbers, text_keys
from conicdesign.inference.randomization import RandomizationTest
from conicdesign.linalg import Array, Sparse, components
from conicdesign.planning.named import named_designs
from conicdesign.planning.power import PowerCurve
from conicdesign.relaxation.relaxation import Relaxation
from conicdesign.tolerances import TINY

__all__ = [
    "comparison",
    "correlation",
    "curve",
    "exposure",
    "frontier",
    "network",
    "power",
    "randomization",
]

_MAIN, _ACCENT, _MUTED = "#2166ac", "#d6604d", "#9aa3ad"


def exposure(W: Exposure, ax: Any = None, *, max_units: int = 300) -> Any:
    """A heatmap of W, ordered by block, for the first ``max_units`` intervention units."""
    _check(W, Exposure)
    columns = _by_block(W._weights, components(W._weights))[:max_units]
    shown = sparse.csr_array(W._weights[:, columns])
    shown.sort_indices()
    rows = np.flatnonzero(np.diff(shown.indptr))
    middle = abs(shown) @ np.arange(len(columns)) / np.maximum(abs(shown).sum(axis=1), TINY)
    values = shown[rows[np.argsort(middle[rows], kind="stable")][: 10 * max_units]].toarray()
    ax = _heatmap(_axes(ax), values, np.abs(values).max(), "weight")
    ax.set(
        title="Exposure",
        xlabel=_shown(len(columns), W.shape[1]),
        ylabel="outcome units that they reach",
    )
    return ax


def correlation(design: Design | Relaxation, ax: Any = None, *, max_units: int = 300) -> Any:
    """A heatmap of the correlations between assignments, ordered by block."""
    _check(design, Design, Relaxation)
    moments = design._by_arm[:2][-1] if isinstance(design, Design) else design._moments
    weights = design.problem.exposure._weights
    units = _by_block(weights, moments.labels[moments.source])[:max_units]
    values = moments.entries(np.repeat(units, len(units)), np.tile(units, len(units))).reshape(
        len(units), -1
    )
    scale = np.sqrt(np.maximum(np.diag(values), TINY))
    ax = _heatmap(_axes(ax), values / np.outer(scale, scale), 1.0, "correlation")
    ax.set(
        title="Correlation of assignments",
        xlabel=_shown(len(units), weights.shape[1]),
        aspect="equal",
    )
    return ax


def network(W: Exposure, g: Any, ax: Any = None, *, positions: pd.DataFrame | None = None) -> Any:
    """The network, coloured by the assignment ``g``.

    ``positions`` has an x and a y column, for the units of both sides. Without it NetworkX lays
    them out.
    """
    _check(W, Exposure)
    treated = zero_or_one(W._columns.column(g, "The assignment"), "The assignment")
    same = W._rows.labelled or W.shape[0] == W.shape[1]
    node = W._columns.keys.get_indexer(W._rows.keys) if same else np.full(W.shape[0], -1)
    only_outcome = np.flatnonzero(node < 0)
    node[only_outcome] = len(treated) + np.arange(len(only_outcome))
    receivers, senders = W._weights.nonzero()
    edges = np.column_stack([node[receivers], senders])
    if positions is None:
        import networkx as nx

        graph = nx.empty_graph(len(treated) + len(only_outcome))
        graph.add_edges_from(edges.tolist())
        points = np.array(list(nx.spring_layout(graph, seed=0).values()))
    else:
        keys = W._columns.keys.append(W._rows.keys[only_outcome])
        table = positions.set_axis(text_keys(positions.index)).iloc[:, :2]
        points = finite_numbers(table.reindex(keys), "The table of positions")

    ax, size = _axes(ax), np.clip(8000 / len(points), 3, 60)
    lines = import_extra("matplotlib.collections", "plot").LineCollection
    ax.add_collection(lines(points[edges], colors=_MUTED, linewidths=0.5, zorder=0))
    state = np.append(treated, np.full(len(only_outcome), 2))
    for value, label, colour in (
        (1, "treated", _ACCENT),
        (0, "control", _MAIN),
        (2, "outcome only", _MUTED),
    ):
        if (state == value).any():
            ax.scatter(*points[state == value].T, s=size, color=colour, label=label, linewidths=0)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False)
    ax.set(title="Assignment", aspect="equal")
    ax.set_axis_off()
    return ax


def frontier(table: pd.DataFrame, ax: Any = None) -> Any:
    """The result of :func:`conicdesign.frontier`."""
    ax, optimal = _axes(ax), table.index != "Bernoulli"
    ax.plot(
        *table[optimal].to_numpy().T,
        "o-",
        color=_MAIN,
        label=f"optimal, by the {_text(table.index.name)}",
    )
    ax.plot(*table[~optimal].to_numpy().T, "s", color=_ACCENT)
    for name, row in table.iterrows():
        ax.annotate(_text(name), tuple(row), (0, 6), textcoords="offset points", ha="center")
    ax.margins(0.15)
    if table.index.name != "design":
        across, up = (f"worst-case variance of the {_text(name)} effect" for name in table)
        ax.set(title="One effect against the other", xlabel=across, ylabel=up)
        ax.legend(frameon=False)
        return ax
    ax.set(title="Signal against isotropy", xlabel="signal, tr S", ylabel="isotropy, tr S / λmax")
    return ax


def curve(variances: pd.Series, ax: Any = None) -> Any:
    """The result of :func:`conicdesign.budget_curve` or :func:`conicdesign.constraint_curve`."""
    ax, feasible = _axes(ax), np.isfinite(variances)
    ax.plot(variances[feasible], "o-", color=_MAIN)
    low, high = ax.get_ylim()
    ax.set_ylim(min(low, 0.99 * high), max(high, 1.01 * low))  # Rounding noise must look flat.
    if not feasible.all():
        marks = variances.index[~feasible]
        ax.plot(
            marks,
            [0.97] * len(marks),
            "x",
            color=_ACCENT,
            transform=ax.get_xaxis_transform(),
            label="infeasible",
        )
        ax.legend(frameon=False, loc="center right")
    name = (
        "probability of treatment" if variances.index.name == "q" else _text(variances.index.name)
    )
    ax.set(xlabel=name, ylabel="worst-case variance")
    return ax


def comparison(table: pd.DataFrame, ax: Any = None) -> Any:
    """The result of :func:`conicdesign.compare`, relative to its first design."""
    if table.columns.nlevels > 1:
        raise InputError("This picture is of one effect. Choose it, as in table['direct'].")
    table = table.dropna(how="all")
    ax, relative = _axes(ax), table / table.iloc[0]
    width = 0.8 / len(table)
    for i, (name, row) in enumerate(relative.iterrows()):
        places = np.arange(len(row)) + (i + 0.5) * width - 0.4
        ax.bar(places, row, width, label=_text(name), color=f"C{i - 1}" if i else _MUTED)
    ax.set_xticks(range(table.shape[1]), [f"p = {order:g}".replace("inf", "∞") for order in table])
    ax.set(ylabel="relative worst-case variance", xlabel="errors allowed by")
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=min(len(table), 4))
    return ax


def power(
    designs: Design | Iterable[Design] | Mapping[str, Design], ax: Any = None, **options: Any
) -> Any:
    """Power against the size of the effect. ``options`` go to :func:`conicdesign.power`."""
    designs, ax = named_designs(designs), _axes(ax)
    curves = {name: PowerCurve.of(design, **options) for name, design in designs.items()}
    largest = max(curve.span for curve in curves.values())
    sizes = np.linspace(0, largest, 100)
    for i, (name, curve) in enumerate(curves.items()):
        ax.plot(
            sizes,
            curve.at(sizes),
            label=_text(name),
            color=f"C{i - 1}" if i else _MUTED if len(designs) > 1 else _MAIN,
        )
    ax.axhline(0.8, color=_MUTED, linestyle=":")
    ax.set(xlabel="effect", ylabel="power", ylim=(0, 1), xlim=(0, largest))
    ax.legend(frameon=False, loc="lower right")
    return ax


def randomization(test: RandomizationTest, ax: Any = None) -> Any:
    """What the test ranks, for the draws under the null and for the observed assignment."""
    _check(test, RandomizationTest)
    values, observed, centre, label = test.distribution, test.estimate, test.null, "estimate"
    if test._studentized:
        distance, centre, label = test.estimate - test.null, 0.0, "size of the studentised score"
        values, (observed,) = (np.sqrt(s.at(distance)[:, 0]) for s in (test._draws, test._observed))
    ax, values = _axes(ax), values[np.isfinite(values)]
    reach = 1.1 * max(np.quantile(np.abs(values - centre), 0.99), abs(observed - centre))
    span = (0 if test._studentized else centre - reach, centre + reach)
    ax.hist(values, 50, range=span, color=_MUTED, label="under the null")
    ax.axvline(observed, color=_ACCENT, label="observed")
    ax.set(title=f"Randomisation test, p-value {test.pvalue:.3g}", xlabel=label, ylabel="draws")
    ax.legend(frameon=False, loc="best")
    return ax


def _axes(ax: Any) -> Any:
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plot").subplots(
            figsize=(5.6, 4.2), layout="constrained"
        )[1]
    return ax


def _check(value: object, *kinds: type) -> None:
    if not isinstance(value, kinds):
        names = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"This picture is of a {names}, not a {type(value).__name__}.")


def _text(label: object) -> str:
    """A label that matplotlib will neither read as mathematics nor hide for its underscore."""
    text = re.sub(r"\bp=inf\b", "p=∞", str(label)).replace("$", r"\$")
    return f"\u200b{text}" if text.startswith("_") else text


def _shown(count: int, total: int) -> str:
    return "intervention units, by block" + (f" ({count:,} of {total:,})" if count < total else "")


def _by_block(weights: Sparse, labels: Array) -> Array:
    """The intervention units by block, largest first, and within it next to their neighbours."""
    graph = sparse.block_array([[None, abs(weights.T)], [abs(weights), None]], format="csr")
    place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))[: len(labels)]
    parts = components(weights)
    return np.lexsort(
        (place, parts, -np.bincount(parts)[parts], labels, -np.bincount(labels)[labels])
    )


def _heatmap(ax: Any, values: Array, top: float, label: str) -> Any:
    signed = label == "correlation" or values.min() < 0
    colours = {"cmap": "RdBu_r", "vmin": -top} if signed else {"cmap": "Blues", "vmin": 0}
    image = ax.imshow(values, vmax=top, aspect="auto", interpolation="nearest", **colours)
    ax.figure.colorbar(image, ax=ax, label=label, shrink=0.85)
    ax.set(xticks=[], yticks=[])
    return ax
