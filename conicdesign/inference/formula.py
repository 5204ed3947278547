"""Exposures that are known but not linear in the assignment."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import sparse

from conicdesign.errors import InputError, check_count
from conicdesign.exposure.exposure import Exposure
from conicdesign.exposure.units import finite_numbers
from conicdesign.linalg import Array
from conicdesign.problem.other import embed
from conicdesign.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class NonlinearExposure:
    """An exposure x = function(g), to pass as ``exposure=`` in place of the problem's W·g.

    Its mean and covariance under a design come from a fixed set of simulated draws.

    Parameters
    ----------
    function
        From the assignment, a 0/1 Series by intervention unit, to a Series by outcome unit.
    draws
        By default 50 for each outcome unit, and at least 20,000.
    """

    function: Callable[[Any], Any]
    _: KW_ONLY
    draws: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(
                f"exposure= takes a function of g, not a {type(self.function).__name__}. For "
                "another linear exposure, make a new Problem."
            )
        if self.draws is not None:
            check_count("draws", self.draws, 100)

    def _values(self, problem: Problem, g: Array) -> Array:
        """A column of exposures for each column of ``g``, in canonical order."""
        what = "The result of the exposure function"
        results = (self.function(problem._units.series(one.astype(int), "treated")) for one in g.T)
        return np.column_stack(
            [finite_numbers(problem._outcomes.column(x, what), what) for x in results]
        )


class AnyTreated(NonlinearExposure):
    """The exposure that is 1 for a unit with at least one treated neighbour in ``network``."""

    _links: Exposure

    def __init__(self, network: Exposure, *, draws: int | None = None) -> None:
        if not isinstance(network, Exposure):
            raise InputError("AnyTreated takes an Exposure, such as problem.exposure.")
        links = Exposure(
            network._rows, network._columns, sparse.csr_array(abs(network._weights.sign()))
        )
        super().__init__(lambda g: (links.apply(g) > 0).astype(float), draws=draws)
        object.__setattr__(self, "_links", links)

    def _values(self, problem: Problem, g: Array) -> Array:
        return (embed("AnyTreated", self._links, problem.exposure)._weights @ g > 0).astype(float)
