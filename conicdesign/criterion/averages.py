"""The best instrument that gives every unit's effects a stated weight.

It must have E[zᵢ·xₖᵢ] = tₖᵢ for each unit i and exposure k. With multipliers u for those, it is the
whitened Y(u) = Σₖ diag(uₖ)·Yₖ, at the u that minimises tr (YY')ᵃ subject to t'u = 1. Cells do
not interact.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg

from conicdesign.linalg import Array, exponent, indicator, principal_rows
from conicdesign.problem.model import UnitRows
from conicdesign.tolerances import AUDITED, RANK, TIE

_SMOOTHING = 1e-3
"""The share of a typical singular value below which the kinks in u are rounded off."""

_ROUNDS, _STEPS = 8, 12
"""Quasi-Newton steps come in rounds, each from a new estimate of the curvature."""


class Average:
    """One cell's moments ``wanted``, restated on orthonormal combinations of each unit's exposures.

    Attributes
    ----------
    difficulty
        The variance of each unit's instrument that its own moments call for. It is infinite
        where they cannot be met.
    """

    def __init__(self, rows: UnitRows, root: Array, wanted: Array) -> None:
        lengths = np.linalg.norm(rows.exposures, axis=2).T[:, :, None]
        lengths = np.where(lengths > 0, lengths, 1.0)
        self._loadings = (rows.exposures @ root).swapaxes(0, 1)
        scaled = self._loadings / lengths
        values, vectors = np.linalg.eigh(scaled @ scaled.mT)
        varies, parts = values > TIE, np.einsum("nkj,kn->nj", vectors / lengths, wanted)
        self._units, which = np.nonzero(varies)
        self._mix = (vectors / lengths)[self._units, :, which] / np.sqrt(values[varies])[:, None]
        self._rows = np.einsum("mk,mkd->md", self._mix, self._loadings[self._units])
        self._wanted = parts[varies] / np.sqrt(values[varies])
        self._mixer, self._sum = rows.mixer, indicator(self._units, len(values)).T
        self.difficulty = self._sum @ self._wanted**2
        lost = np.linalg.norm(parts * ~varies, axis=1) > 1e-4 * np.linalg.norm(parts, axis=1)
        if self._wanted.any():
            missed = self._products(self._combined(self._plainest)) - self._wanted
            lost |= self._sum @ np.abs(missed) > max(
                AUDITED * np.abs(self._wanted).max(), 0.1 * np.abs(missed).max()
            )
        self.difficulty[lost] = np.inf

    def best(self, p: float, near: Array | None, precision: float) -> tuple[Array, Array, float]:
        """The instrument, u by exposure and unit, and what the whitened Y(u) was multiplied by."""
        if not self._wanted.any():
            return self._combined(self._wanted), np.zeros(self._loadings.shape[1::-1]), 0.0
        u = self._plainest
        if near is not None and near.any() and math.isfinite(p):
            u = np.sum(np.einsum("kn,nkd->nd", near, self._loadings)[self._units] * self._rows, 1)
        u = u / (self._wanted @ u)
        floor = (
            _SMOOTHING
            * np.linalg.norm(self._combined(self._plainest))
            / (self._wanted @ self._plainest)
            / math.sqrt(min(self._mixer.shape[0], self._rows.shape[1]))
        )
        for remaining in range(_ROUNDS, -1, -1):
            point = _Point(self._combined(u), p, floor)
            left, right = point.curvature
            root = self._root(self._mixer.T @ left @ self._mixer, self._rows @ right)
            slope = self._products(point.instrument)
            size = slope @ u
            step = scipy.linalg.cho_solve((root, True), size * self._wanted - slope)
            if not remaining or step @ (size * self._wanted - slope) <= precision**2 * size:
                break
            u = self._descended(
                u, lambda v: _Point(self._combined(v), p, floor), root / size**0.5, precision
            )
        instrument = (point.instrument + left @ self._combined(step) @ right) / size
        instrument += self._combined(self._plain_solve(self._wanted - self._products(instrument)))
        return instrument, (self._sum @ (u[:, None] * self._mix)).T, 1 / size

    def _descended(
        self, u: Array, at: Callable[[Array], "_Point"], root: Array, precision: float
    ) -> Array:
        from scipy.optimize import minimize

        def moved(x: Array) -> Array:
            v = u + 0.1 * scipy.linalg.solve_triangular(
                root, x, trans="T", lower=True, check_finite=False
            )
            return v - (self._wanted @ v - 1) * u

        def loss(x: Array) -> tuple[float, Array]:
            point = at(moved(x))
            slope = self._products(point.instrument) / point.value
            slope -= (slope @ u) * self._wanted
            return math.log(point.value), 0.1 * scipy.linalg.solve_triangular(
                root, slope, lower=True, check_finite=False
            )

        options = {"maxiter": _STEPS, "maxfun": 2 * _STEPS, "ftol": precision**2 / 10, "gtol": 0}
        return moved(minimize(loss, 0 * u, jac=True, method="L-BFGS-B", options=options).x)

    def _combined(self, u: Array) -> Array:
        """Y(u)."""
        return self._mixer @ (self._sum @ (u[:, None] * self._rows))

    def _products(self, instrument: Array) -> Array:
        """The moments of an instrument."""
        return np.einsum("md,md->m", (self._mixer.T @ instrument)[self._units], self._rows)

    def _root(self, among_units: Array, turned: Array) -> Array:
        """The Cholesky root of the map from u to the moments of L·Y(u)·R, made definite."""
        matrix = among_units[np.ix_(self._units, self._units)] * (turned @ self._rows.T)
        matrix[np.diag_indices_from(matrix)] += RANK * np.diag(matrix).max() + 1e-300
        return scipy.linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)

    @cached_property
    def _plain_root(self) -> Array:
        return self._root(self._mixer.T @ self._mixer, self._rows)

    def _plain_solve(self, moments: Array) -> Array:
        return scipy.linalg.cho_solve((self._plain_root, True), moments, check_finite=False)

    @cached_property
    def _plainest(self) -> Array:
        """u at p = ∞."""
        return self._plain_solve(self._wanted)


class _Point:
    """tr (YY' + floor²)ᵃ/2a, and its gradient, which changes by about L·dY·R."""

    def __init__(self, loadings: Array, p: float, floor: float) -> None:
        self._tall = len(loadings) > loadings.shape[1]
        self._left, values, self._rows = principal_rows(loadings.T if self._tall else loadings)
        self._values, self._a = np.hypot(values, floor), exponent(p)
        self.value = float(np.sum(self._values ** (2 * self._a))) / (2 * self._a)
        instrument = (self._left * self._values ** (2 * self._a - 2)) @ self._rows
        self.instrument = instrument.T if self._tall else instrument

    @property
    def curvature(self) -> tuple[Array, Array]:
        least = 0.1 * np.mean(self._values)
        weights, null = np.hypot(self._values, least) ** (self._a - 1), least ** (self._a - 1)
        near = (self._left * weights) @ self._left.T
        far = (self._rows.T * ((weights - null) / self._values**2)) @ self._rows
        far[np.diag_indices_from(far)] += null
        return (far, near) if self._tall else (near, far)
