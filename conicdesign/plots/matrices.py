"""Heatmaps of who is exposed to whom, and of who is treated with whom."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from conicdesign.designs.design import Design
from conicdesign.exposure.exposure import Exposure
from conicdesign.linalg import Array, Sparse, components
from conicdesign.plots.style import check_kind, new_or
from conicdesign.relaxation.relaxation import Relaxation
from conicdesign.tolerances import TINY


def exposure(W: Exposure, ax: Any = None, *, max_units: int = 120) -> Any:
    """A heatmap of W, ordered by block, for the first ``max_units`` intervention units.

    Examples
    --------
    >>> W, households = cd.village_network(villages=3, size=12)
    >>> ax = cd.plots.exposure(W)
    """
    check_kind(W, Exposure)
    columns = _by_block(W._weights, components(W._weights))[:max_units]
    shown = sparse.csr_array(W._weights[:, columns])
    shown.sort_indices()
    rows = np.flatnonzero(np.diff(shown.indptr))
    middle = abs(shown) @ np.arange(len(columns)) / np.maximum(abs(shown).sum(axis=1), TINY)
    best = np.argsort(-np.diff(shown.indptr)[rows], kind="stable")[: 3 * max_units // 2]
    values = shown[rows[best][np.argsort(middle[rows[best]], kind="stable")]].toarray()
    top = np.quantile(np.abs(values[values != 0]), 0.9) if values.any() else 1.0
    ax = _heatmap(new_or(ax), np.ma.masked_equal(values, 0), top, "weight")
    part = f" ({len(best):,} of {len(rows):,})" * (len(best) < len(rows))
    ax.set(
        title="Who is exposed to whom",
        xlabel=_shown(len(columns), W.shape[1]),
        ylabel=f"outcome units that they reach{part}",
    )
    return ax


def correlation(design: Design | Relaxation, ax: Any = None, *, max_units: int = 120) -> Any:
    """A heatmap of the correlations between assignments, ordered by block.

    Examples
    --------
    >>> W, households = cd.village_network(villages=3, size=12)
    >>> design = cd.implement(cd.solve(cd.Problem(W, other="direct")))
    >>> ax = cd.plots.correlation(design)
    """
    check_kind(design, Design, Relaxation)
    moments = design._by_arm[:2][-1] if isinstance(design, Design) else design._moments
    weights = design.problem.exposure._weights
    units = _by_block(weights, moments.labels[moments.source])[:max_units]
    values = moments.entries(np.repeat(units, len(units)), np.tile(units, len(units))).reshape(
        len(units), -1
    )
    scale = np.sqrt(np.maximum(np.diag(values), TINY))
    ax = _heatmap(new_or(ax), values / np.outer(scale, scale), 1.0, "correlation")
    ax.set(
        title="Who tends to be treated together",
        xlabel=_shown(len(units), weights.shape[1]),
        aspect="equal",
    )
    return ax


def _shown(count: int, total: int) -> str:
    return "intervention units, neighbours together" + (
        f" ({count:,} of {total:,})" if count < total else ""
    )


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
    colours = {"cmap": "RdBu_r", "vmin": -top} if signed else {"cmap": "viridis_r", "vmin": 0}
    image = ax.imshow(values, vmax=top, aspect="auto", interpolation="nearest", **colours)
    ax.figure.colorbar(
        image,
        ax=ax,
        label=label,
        shrink=0.85,
        extend="max" if values.max() > 1.001 * top else "neither",
    )
    ax.set(xticks=[], yticks=[])
    return ax
