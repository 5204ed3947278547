"""Several treatment arms.

Inside the package an assignment to m arms is m − 1 indicators for each unit, one arm after the
other. Every effect is then that of a 0/1 treatment, and is estimated like any other.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from conicdesign.constraints.base import Constraint
from conicdesign.constraints.penalty import Penalty
from conicdesign.constraints.share import sets_share
from conicdesign.constraints.spending import Spending
from conicdesign.constraints.variance import MaxVariance
from conicdesign.errors import InputError, check_number, listing
from conicdesign.exposure.units import id_text, text_keys
from conicdesign.linalg import Array, Sparse
from conicdesign.tolerances import AUDITED


@dataclass(frozen=True, eq=False)
class Arms:
    """Their names and shares. The first is the reference."""

    names: tuple[Any, ...]
    shares: Array

    @classmethod
    def of(cls, arms: Any, constraints: Mapping[str, Constraint]) -> Self:
        """From the argument of :class:`Problem`, if the constraints allow arms."""
        if not isinstance(arms, Mapping | pd.Series) or len({*map(id_text, arms.keys())}) < max(
            len(arms), 2
        ):
            raise InputError("The arms must be at least two distinct names, each with its share.")
        shares = np.array(
            [check_number(f"The share of arm {k!r}", v, 0, 1) for k, v in arms.items()]
        )
        if abs(shares.sum() - 1) > AUDITED:
            stated = ", ".join(f"{name!r} {share:g}" for name, share in arms.items())
            raise InputError(
                f"The arms' shares must sum to 1, and sum to {shares.sum():.7g}: {stated}. Include "
                "the control arm, and write a third as 1/3."
            )
        for label, c in constraints.items():
            priced = sets_share(c) or isinstance(c, Penalty | Spending)
            if (
                priced
                or not (c._fixed_on in ("correlation", "count") or isinstance(c, MaxVariance))
                or getattr(c, "count", None) is not None
            ):
                raise InputError(
                    f"Constraint {label!r} cannot go with arms, whose shares set the "
                    "probabilities. They take counts without a number, balance, limits on "
                    "correlations and variances, and groups that go together or are independent."
                )
        return cls(tuple(arms.keys()), shares)

    @property
    def treated(self) -> int:
        """The number of arms but the reference."""
        return len(self.names) - 1

    @property
    def efficiency(self) -> float:
        """The variance of the first treated arm's indicator that the others leave, as a share."""
        reference, own = self.shares[:2]
        return float(reference / (reference + own) / (1 - own))

    def effects(self, names: Sequence[str]) -> tuple[str, ...]:
        """Each of these for each treated arm."""
        return tuple(f"{name}:{arm}" for name in names for arm in self.names[1:])

    def spread(self, matrices: Sequence[Sparse]) -> list[Sparse]:
        """The exposures of those effects."""
        eye = np.eye(self.treated)
        return [sparse.kron(row[None], matrix, format="csr") for matrix in matrices for row in eye]

    def stacked(self, shocks: Array, size: int) -> Array:
        """The positions of some of ``size`` shocks' indicators."""
        return np.add.outer(size * np.arange(self.treated), shocks).ravel()

    def labels(self, g: Array) -> Array:
        """The arms' names, from indicators along the last axis."""
        codes = np.arange(1, len(self.names)) @ g.reshape(*g.shape[:-1], self.treated, -1)
        return np.array(self.names, object)[codes]

    def indicators(self, labels: pd.Series, what: str) -> Array:
        """The inverse, for one assignment."""
        keys = text_keys(pd.Index(labels.astype(object).fillna("")))
        codes = pd.Index([*map(id_text, self.names)]).get_indexer(keys)
        if (codes < 0).any():
            raise InputError(
                f"{what} has {listing(keys[codes < 0].unique(), 3)} for "
                f"{listing(labels.index[codes < 0])}, but the arms are {listing(self.names)}. "
                "Correct it."
            )
        return (codes == np.arange(1, len(self.names))[:, None]).ravel()
