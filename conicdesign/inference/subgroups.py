"""Effects by subgroup: an analysis of each one's outcomes, joined by the shocks that they share.

Each instrument lies on its own subgroup's rows, so no subgroup's effect leaks into another's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from conicdesign.designs.design import Design
from conicdesign.errors import InputError, listing, prefixed
from conicdesign.exposure.suspects import check_labels
from conicdesign.exposure.units import id_text
from conicdesign.inference.analysis import Analysis
from conicdesign.inference.effects import Effects
from conicdesign.inference.instruments import Scores
from conicdesign.inference.shocks import Shocks
from conicdesign.linalg import Array
from conicdesign.problem.problem import Problem

_MOST = 20


@dataclass(frozen=True, eq=False)
class Subgroups:
    """It answers as one :class:`Analysis` would, with each effect in each subgroup in turn."""

    groups: dict[str, Analysis]
    first_stage = None

    @property
    def parts(self) -> dict[str, Analysis]:
        """By the words that begin a message about each."""
        return {_about(label): part for label, part in self.groups.items()}

    @property
    def problem(self) -> Problem:
        """The one that all share."""
        return self._first.problem

    @property
    def design(self) -> Design:
        """The distribution of the assignment."""
        return self._first.design

    @property
    def shocks(self) -> Shocks:
        """The design's own."""
        return self._first.shocks

    @property
    def effects(self) -> Effects:
        """Those that are estimated."""
        return self._first.effects.within([*self.groups])

    @property
    def large(self) -> bool:
        """Whether whitening takes long for each draw."""
        return any(part.large for part in self.groups.values())

    @property
    def instruments(self) -> "Subgroups":
        """It has their :meth:`apply` and :meth:`scores` itself."""
        return self

    @cached_property
    def rows(self) -> Array:
        """The outcome units of all subgroups."""
        return np.sort(np.concatenate([part.rows for part in self.groups.values()]))

    def split(self, values: Array) -> list[Array]:
        """The values on the rows of each of the ``parts``."""
        return [values[at] for at, _ in self._placed]

    def exposures(self, g: Array) -> Array:
        """Each is zero outside its subgroup."""
        return self._stacked(lambda part: part.exposures(g))

    def realize(self, g: Array) -> tuple[Array, Array]:
        """The same, free of the covariates, and the centred shocks."""
        centred = self.shocks.centred(np.ascontiguousarray(g, float))
        return self._stacked(lambda part: part.realize(g)[0]), centred

    def apply(self, centred: Array) -> Array:
        """The instruments."""
        return self._stacked(lambda part: part.instruments.apply(centred))

    def residualize(self, values: Array) -> Array:
        """Take out the covariates, with coefficients of each subgroup's own."""
        rest = np.empty(values.shape)
        for at, part in self._placed:
            rest[at] = part.residualize(values[at])
        return rest

    def scores(self, residuals: Array, *, roughly: bool = False) -> Scores:
        """Those of different subgroups covary, as their units are exposed to the same shocks."""
        each = [part.instruments.adjoint(residuals[at]) for at, part in self._placed]
        weights = np.stack(each, axis=1).reshape(-1, *each[0].shape[1:])
        products = self.shocks.covariance.multiply(np.hstack(list(weights)))
        return Scores(weights, weights, np.array(np.split(products, len(weights), axis=1)))

    @cached_property
    def unit_variances(self) -> Array:
        """Cov(zⱼᵢ, zₖᵢ)."""
        size, step = len(self.effects.names), len(self.groups)
        variances = np.zeros((size, size, len(self.rows)))
        for s, (at, part) in enumerate(self._placed):
            variances[s::step, s::step, at] = part.unit_variances
        return variances

    @cached_property
    def unmixing(self) -> Array:
        """E[Z'X]⁻¹."""
        pairs = zip(self.groups.values(), np.eye(len(self.groups)), strict=True)
        return np.sum([np.kron(part.unmixing, np.diag(own)) for part, own in pairs], axis=0)

    @property
    def _first(self) -> Analysis:
        return next(iter(self.groups.values()))

    @cached_property
    def _placed(self) -> list[tuple[Array, Analysis]]:
        return [(np.searchsorted(self.rows, part.rows), part) for part in self.groups.values()]

    def _stacked(self, layers_of: Callable[[Analysis], Array]) -> Array:
        each = [layers_of(part) for part in self.groups.values()]
        stack = np.zeros((len(each) * len(each[0]), len(self.rows), each[0].shape[2]))
        for s, ((at, _), layers) in enumerate(zip(self._placed, each, strict=True)):
            stack[s :: len(each), at] = layers
        return stack


Regression: TypeAlias = Analysis | Subgroups


def regression_of(design: Design, rows: Array | None, by: Any, **options: Any) -> Regression:
    """The analysis of these rows, within each subgroup if there are labels ``by``."""
    if by is None:
        return Analysis.of(design, rows=rows, **options)
    if options.get("exposure") is not None:
        raise InputError(
            "Subgroups take linear exposures. Leave out by= (--by), and estimate each subgroup "
            "with the others' outcomes left blank."
        )
    if isinstance(by, str):
        raise InputError(f"The subgroups are a label for each unit. Pass the column {by!r} itself.")
    labels = design.problem._outcomes.column(by, "The subgroup", partial=True)
    rows = np.arange(len(labels)) if rows is None else rows
    if (blank := labels.iloc[rows].isna()).any():
        raise InputError(
            f"The subgroup is missing for {listing(blank.index[blank])}. Give those a label, such "
            "as 'unknown', or leave their outcomes blank."
        )
    levels = pd.Categorical(labels.iloc[rows]).remove_unused_categories().categories
    if not 2 <= len({*map(id_text, levels)}) == len(levels) <= _MOST:
        raise InputError(
            f"There must be 2 to {_MOST} subgroups with distinct names, and the observed units "
            f"have {len(levels):,}: {listing(levels)}."
            + " Group the values first, as at their median."
            * (len(levels) > _MOST)
        )
    check_labels([*map(id_text, levels)], "The subgroup")
    groups = {}
    for level in levels:
        (own,) = np.nonzero(labels.isin([level]).to_numpy())
        with prefixed(_about(label := id_text(level))):
            groups[label] = Analysis.of(
                design, rows=np.intersect1d(own, rows), population=own, **options
            )
            groups[label].instruments  # noqa: B018  Its errors then name the subgroup.
    return Subgroups(groups)


def _about(label: str) -> str:
    return f"In subgroup {label!r}: "
