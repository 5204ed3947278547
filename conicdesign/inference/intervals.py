"""Intervals and p-values that agree, from what a fit knows of each coefficient."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from conicdesign.linalg import Array


class Intervals(NamedTuple):
    """The shortest interval that holds two others. Each field is an array over coefficients.

    One is ± t·``se`` with ``dof`` degrees of freedom. The other inverts the test of Anderson and
    Rubin: it keeps each null at a distance δ below the estimate with δ² ≤ χ²·V(δ), where

        V(δ) = ``variance`` + 2δ·``slope`` + δ²·``curvature``

    is the variance over the design that the estimate would have under that null.
    """

    se: Array
    dof: Array
    variance: Array
    slope: Array
    curvature: Array

    @classmethod
    def normal(cls, se: Array) -> "Intervals":
        """± z·se, and no more."""
        return cls(se, np.full_like(se, np.inf), se**2, 0 * se, 0 * se)

    def reach(self, level: float) -> tuple[Array, Array]:
        """How far the interval extends below and above the estimate. Both may be infinite."""
        half = stdtrit(self.dof, (1 + level) / 2) * self.se
        room = ndtri((1 + level) / 2) ** -2 - self.curvature
        with np.errstate(divide="ignore", invalid="ignore"):
            root = np.sqrt(self.slope**2 + room * self.variance)
            below, above = (
                np.where(room > 0, np.maximum(half, (root + sign * self.slope) / room), np.inf)
                for sign in (1, -1)
            )
        return below, above

    def pvalue(self, distance: Array) -> Array:
        """One less the level at which the interval reaches the null ``distance`` below.

        It is never below that of the first stage, at which the interval becomes unbounded.
        """
        variance = self.variance + distance * (2 * self.slope + distance * self.curvature)
        with np.errstate(divide="ignore", invalid="ignore"):
            inverted = np.fmin(distance**2 / np.abs(variance), 1 / np.abs(self.curvature))
            direct = stdtr(self.dof, -np.abs(distance) / self.se)
        return np.where(distance == 0, 1.0, 2 * np.maximum(direct, ndtr(-np.sqrt(inverted))))
