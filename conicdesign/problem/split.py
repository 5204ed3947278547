"""Merging the units that go together, and choosing the blocks."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from conicdesign.constraints.base import Constraint
from conicdesign.constraints.correlation import Together
from conicdesign.constraints.count import FixedCount
from conicdesign.constraints.scope import Scope
from conicdesign.constraints.share import sets_share
from conicdesign.exposure.units import Units
from conicdesign.linalg import Array, Shares, Sparse, components, indicator, pooled
from conicdesign.problem.block import LISTED_SIZE
from conicdesign.problem.model import CONIC_SIZE, DENSE_ORDER, Model
from conicdesign.problem.program import Program, joins, shock_scale, stacked

SPLITS = ("auto", "exact", "components")

_POOL = 100
"""Blocks under half of this are pooled before a limit is shared, or they could not meet a part."""


def build_program(
    model: Model,
    units: Units,
    constraints: Mapping[str, Constraint],
    q: Shares,
    blocks: str | Array,
    arms: bool,
) -> Program:
    """The problem at q. ``blocks`` is one of ``SPLITS``, or a label per unit."""
    scope, named = Scope._of(units, q), blocks if isinstance(blocks, str) else None
    source = components(stacked(constraints, "_merges", scope))
    scale = shock_scale(q, source)
    model, merge = model.merged(source).scaled(scale), indicator(source) @ sparse.diags_array(scale)

    def split(links: Sparse) -> tuple[Array, Array]:
        """The blocks that lose nothing, and those that were asked for."""
        exact = components(model.reach, model.covariate_reach, links)
        if not isinstance(blocks, str):
            return exact, components(indicator(blocks).T @ merge, links)
        whole = np.bincount(exact) <= (len(exact) if blocks == "exact" else CONIC_SIZE)
        return exact, components(model.reach, links, indicator(exact).T.tocsr()[whole])

    exact, labels = split(joins(constraints, scope, source, False))
    if np.bincount(labels).max() > LISTED_SIZE and named in (None, "auto"):
        apart = split(joins(constraints, scope, source, True))[1]
        if np.bincount(apart).max() <= LISTED_SIZE:
            labels, random = apart.copy(), scale > 0
            labels[random] = (
                apart.max() + 1 + pooled(np.unique(apart[random], return_inverse=True)[1], _POOL)
            )
            labels = components(indicator(labels).T)

    lossless = components(indicator(exact).T, indicator(labels).T).max() == labels.max()
    program = Program(units, constraints, q, model, source, labels, bool(lossless))
    simple = all(
        sets_share(c) or isinstance(c, Together | FixedCount) for c in constraints.values()
    )
    if not (named and simple and model.goal.plain and model.p in (1, 2)):
        return program
    whole = replace(program, labels=0 * labels, exact=True, sparse=True)
    if not whole.ranked:
        return program if model.fits(labels, DENSE_ORDER) else whole
    too_many = program.largest_counted > LISTED_SIZE
    return whole if too_many and not arms and whole.strata is not None else program
