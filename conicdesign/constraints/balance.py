"""Covariate balance."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from conicdesign.constraints.base import Constraint, check_not_negative
from conicdesign.constraints.rows import Rows
from conicdesign.constraints.scope import Scope
from conicdesign.errors import InputError
from conicdesign.exposure.covariates import Covariates
from conicdesign.linalg import indicator
from conicdesign.tolerances import TINY


@dataclass(frozen=True, eq=False, repr=False)
class Balance(Constraint):
    """For each demeaned covariate x, keep Var(x'g) within ``max_ratio`` times its Bernoulli value.

    ``covariates`` is a Series or DataFrame over the intervention units. A categorical column
    counts as one indicator per level. Where q differs by unit, the mean is weighted by q(1−q).
    """

    covariates: Any
    max_ratio: float
    _: KW_ONLY
    label: str = "Balance"
    _fixed_on = "correlation"

    def __post_init__(self) -> None:
        check_not_negative(self.label, "max_ratio", self.max_ratio)

    def rows(self, scope: Scope) -> Rows:
        table = pd.DataFrame(scope._units.align(self.covariates, "The covariate table"))
        if table.empty:
            raise InputError("The covariate table has no columns. Add one.")
        covariates = Covariates.of(table)
        for name, column in table.items():
            if column.nunique() < 2:
                raise InputError(f"The covariate {name!r} is constant. Leave it out.")
        levels = [indicator(codes).toarray() for codes in covariates.categories.T]
        values = np.hstack([covariates.numbers, *levels])
        variances = scope._targets * (1 - scope._targets)
        centred = values - np.average(values, 0, variances if np.ptp(variances) else None)
        centred *= np.ptp(values[variances > 0], axis=0) > 0
        bernoulli = scope._variances @ centred**2
        centred, bernoulli = centred[:, bernoulli > TINY], bernoulli[bernoulli > TINY]
        vectors = sparse.csr_array((centred / np.sqrt(bernoulli)).T)
        return Rows.of_vectors(vectors, -math.inf, self.max_ratio)
