"""The network itself, with one assignment."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from conicdesign.designs.standard import zero_or_one
from conicdesign.errors import InputError, check_count, import_extra, listing
from conicdesign.exposure.exposure import Exposure
from conicdesign.exposure.units import finite_numbers, text_keys
from conicdesign.linalg import Array, Sparse, members
from conicdesign.plots.style import ACCENT, MAIN, MUTED, check_kind, literal, new_or

_LATITUDE = ("lat", "latitude")
_LONGITUDE = ("lon", "long", "lng", "longitude")


def network(
    W: Exposure,
    g: Any,
    ax: Any = None,
    *,
    positions: pd.DataFrame | None = None,
    max_units: int = 400,
) -> Any:
    """The network, coloured by the assignment ``g``.

    ``positions`` has an x and a y column, for the units of both sides. Columns that are named
    for latitude and longitude make a map, in either order. Without it, the largest connected parts
    are laid out side by side, up to ``max_units``.

    Examples
    --------
    >>> W, households = cd.village_network(villages=3, size=12)
    >>> design = cd.implement(cd.solve(cd.Problem(W, other="direct")))
    >>> ax = cd.plots.network(W, design.draw(seed=1), positions=households[["x", "y"]])
    """
    check_kind(W, Exposure)
    state, colours = _states(W._columns.column(g, "The assignment"))
    same = W._rows.labelled or W.shape[0] == W.shape[1]
    node = W._columns.keys.get_indexer(W._rows.keys) if same else np.full(W.shape[0], -1)
    only_outcome = np.flatnonzero(node < 0)
    node[only_outcome] = len(state) + np.arange(len(only_outcome))
    state = np.append(state, np.full(len(only_outcome), len(colours)))
    receivers, senders = W._weights.nonzero()
    links = sparse.csr_array((np.ones(len(senders)), (node[receivers], senders)), (len(state),) * 2)
    links = (links + links.T).sign()
    if positions is None:
        points, aspect = _laid_out(links, check_count("max_units", max_units)), 1.0
    else:
        points, aspect = _placed(positions, W._columns.keys.append(W._rows.keys[only_outcome]))

    shown, edges = np.isfinite(points[:, 0]), np.column_stack(sparse.triu(links, 1).nonzero())
    edges = edges[shown[edges].all(axis=1)]
    ax, size = new_or(ax), np.clip(4000 / shown.sum(), 2, 50)
    lines = import_extra("matplotlib.collections", "plot").LineCollection
    width = np.clip(25 / math.sqrt(len(edges) + 1), 0.3, 1)
    ax.add_collection(
        lines(points[edges], colors="#59616b", linewidths=width, alpha=0.7 * width, zorder=0)
    )
    for value, (label, colour) in enumerate((colours | {"outcome only": MUTED}).items()):
        if (own := shown & (state == value)).any():
            ax.scatter(*points[own].T, s=size, color=colour, label=literal(label), linewidths=0)
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=4,
        frameon=False,
        markerscale=6 / size**0.5,
    )
    part = f", on {shown.sum():,} of {len(shown):,} units" * (not shown.all())
    ax.set(title=f"Assignment{part}", aspect=aspect)
    ax.set_axis_off()
    return ax


def _states(g: pd.Series) -> tuple[Array, dict[Any, str]]:
    """Each unit's place among the arms, and their colours."""
    if pd.api.types.is_numeric_dtype(g) and not g.max() > 1:
        return 1 - zero_or_one(g, "The assignment"), {"treated": ACCENT, "control": MAIN}
    codes, arms = pd.factorize(g.astype(str), sort=True)
    if len(arms) > 10 or g.isna().any():
        raise InputError(
            f"The assignment must be 0/1 or one of up to ten arms, not {listing(arms)}."
        )
    return codes, {arm: f"C{i}" for i, arm in enumerate(arms)}


def _placed(positions: pd.DataFrame, keys: pd.Index) -> tuple[Array, float]:
    """The points, and how much longer a unit is upwards than across."""
    table = positions.set_axis(text_keys(positions.index)).reindex(keys)
    named = [[c for c in table if str(c).lower() in names] for names in (_LONGITUDE, _LATITUDE)]
    if not all(named):
        return finite_numbers(table.iloc[:, :2], "The table of positions"), 1.0
    points = finite_numbers(table[[found[0] for found in named]], "The table of positions")
    return points, 1 / max(math.cos(math.radians(points[:, 1].mean())), 0.1)


def _laid_out(links: Sparse, most: int) -> Array:
    """Whole parts while they fit, in rows of squares. The units that are left out get NaN."""
    import networkx as nx

    parts = sorted(members(connected_components(links)[1]), key=len, reverse=True)
    if len(parts[0]) > most:
        start = parts[0][np.argmin(np.diff(links.indptr)[parts[0]])]
        parts = [breadth_first_order(links, start, return_predecessors=False)[:most]]
    parts = parts[: np.searchsorted(np.cumsum([*map(len, parts)]), most, "right")]
    points, sides = np.full((links.shape[0], 2), np.nan), np.sqrt([*map(len, parts)])
    across, top, bottom = 0.0, 0.0, 0.0
    for part, side in zip(parts, sides, strict=True):
        if across and across + side > 1.3 * np.linalg.norm(sides):
            across, top = 0.0, bottom
        graph = nx.from_scipy_sparse_array(links[part][:, part])
        own = np.array([*nx.kamada_kawai_layout(graph).values()]) * (len(part) > 1)
        own = (own - (own.max(axis=0) + own.min(axis=0)) / 2) / max(np.ptp(own, axis=0).max(), 1)
        points[part] = side * (0.88 * own + [0.5, -0.5]) + [across, top]
        across, bottom = across + side, min(bottom, top - side)
    return points
