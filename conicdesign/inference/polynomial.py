"""Instruments for large connected networks, where S can be applied but not decomposed.

Whitening by a fixed polynomial in a rough S costs a little efficiency and no validity, since the
standard error uses the same polynomial and the true Σ.
"""

import math
from functools import cached_property

import numpy as np

from conicdesign.covariance import Covariance
from conicdesign.inference.instruments import Instruments, Scores, Spectrum
from conicdesign.inference.whitener import RoughCovariance, Whitener, probes
from conicdesign.linalg import Array, conjugate, exponent, residualize
from conicdesign.operators import Quadrature, by_columns
from conicdesign.problem.model import Model

_C_TRIALS = 8
_LANCZOS_STEPS = 10

_ORTHOGONAL, _NEARLY_ORTHOGONAL = 5e-4, 5e-3
"""The cosine with the other exposures that ends the search for c. Only p = 1 has a kink there."""


class PolynomialInstruments(Instruments):
    """Its objective and spectrum are estimates from random probes, not bounds."""

    first_stage = None

    def __init__(self, model: Model, covariance: Covariance, whitened: bool) -> None:
        self._model, self._covariance, self._sigma = model, covariance, RoughCovariance(covariance)
        size, self._whitened = model.shape[0], whitened
        count = (4 if self._sigma.adaptive else 6) + 150_000 // size
        self._probes = residualize(model.basis, probes(size, count))
        self.c, self._whitener = self._orthogonal_whitener(whitened / (model.p + 1))
        self._exposures = [
            self._whitener.exposure if whitened else model.exposures[0],
            *model.exposures[1:],
        ]

    def apply(self, centred: Array) -> Array:
        first, *others = (residualize(self._model.basis, w @ centred) for w in self._exposures)
        return np.array([self._whitener(first), *others])

    def adjoint(self, residuals: Array, *, roughly: bool = False) -> Array:
        first, *others = self._exposures
        whitened = self._whitener(residuals, coarse=roughly)
        return np.array([first.T @ whitened, *(u.T @ residuals for u in others)])

    def scores(self, residuals: Array, *, roughly: bool = False) -> Scores:
        weights = self.adjoint(residuals, roughly=roughly)
        multiply = self._sigma.__matmul__ if roughly else self._covariance.multiply
        columns = np.hstack(list(weights))
        products = by_columns(multiply, columns) if self._sigma.adaptive else multiply(columns)
        return Scores(weights, weights, np.array(np.split(products, len(weights), axis=1)))

    def variance_norm(self, combination: Array, p: float) -> float:
        def times(vectors: Array) -> list[Array]:
            weights = np.tensordot(combination, self.adjoint(vectors), 1)
            products = self._sigma.closely(weights, p)
            return [np.tensordot(combination, self.apply(each), 1) for each in products]

        some = self._probes[:, : 2 if p == 1 else 4 + 10_000 // len(self._probes)]
        if p == 2:
            return math.sqrt(_square(times(some)))
        steps = math.ceil(min((conjugate(p) + 1) / 2, _LANCZOS_STEPS))
        return Quadrature.of(lambda v: times(v)[0], some, steps).norm(conjugate(p))

    @cached_property
    def objective(self) -> float:  # type: ignore[override]
        """(E[z'x]²/‖Var z‖)ᵃ, in the Schatten norm that is dual to p."""
        p, (_, stage, _, squares) = self._model.p, self._traces
        if p in (1, 2):
            norm = self._whitener.largest_whitened if p == 1 else math.sqrt(squares)
        else:
            norm = self.variance_norm(np.eye(len(self._exposures))[0], p)
        return float(stage**2 / norm) ** exponent(p)

    @cached_property
    def spectrum(self) -> Spectrum:  # type: ignore[override]
        signal, _, variance, squares = self._traces
        return Spectrum(signal, self._whitener.largest, math.nan, variance**2 / squares)

    @cached_property
    def _traces(self) -> list[float]:
        """Those of S, of P·S, of V = P·S·P and of V², for the polynomial P and the true S."""
        exposure, whitened = self._whitener.exposure, self._whitener(self._probes)
        basis, p = self._model.basis, self._model.p
        weights = exposure.T @ np.hstack([self._probes, whitened])
        products = [
            np.split(residualize(basis, exposure @ each), 2, axis=1)
            for each in self._sigma.closely(weights, p)
        ]
        plain, once = np.mean(products, axis=0)
        pairs = (self._probes, plain), (whitened, plain), (whitened, once)
        traces = [_square([a, b]) for a, b in pairs]
        if p == 1 and self._whitened:  # V is then nearly a projection.
            return [*traces, traces[-1] * self._whitener.largest_whitened]
        return [*traces, _square([self._whitener(each) for _, each in products])]

    def _orthogonal_whitener(self, power: float) -> tuple[Array, Whitener]:
        """The c that makes z orthogonal to the other exposures, by Broyden's method.

        Each trial gives the c that would do so under its own polynomial P, which solves
        tr(P·(W − cU)·Σ·U') = 0. Merely repeating that step crawls near the kink of p = 1.
        """
        model, count = self._model, len(self._model.names) - 1
        right = [self._sigma @ (u.T @ self._probes) for u in model.exposures[1:]]

        def traces(probes: Array) -> Array:
            left = [w.T @ probes for w in model.exposures]
            return np.reshape([np.vdot(w, u) for u in right for w in left], (count, count + 1))

        plain = traces(self._probes)
        c: Array = np.linalg.solve(plain[:, 1:], plain[:, 0])
        if not (count and power):
            return c, Whitener(model, c, self._sigma, power)

        trials, inverse = [], np.eye(count)
        move = before = 0 * c
        smooth = self._sigma.adaptive and model.p > 1
        for _ in range(_C_TRIALS):
            whitener = Whitener(model, c, self._sigma, power)
            whitened = whitener(self._probes, precise=True)
            products = traces(whitened)
            slope = products[:, 0] - products[:, 1:] @ c
            weights = whitener.exposure.T @ whitened
            scale = np.sqrt(np.diag(plain[:, 1:]) * np.vdot(weights, self._sigma @ weights))
            trials.append((np.abs(slope / scale).max(), c, whitener))
            if trials[-1][0] < (_NEARLY_ORTHOGONAL if smooth else _ORTHOGONAL):
                break
            step = np.linalg.solve(products[:, 1:], slope)
            if (change := before - step) @ move > 0:
                inverse += np.outer(move - inverse @ change, change) / (change @ change)
            move, before = inverse @ step, step
            c = c + move
        return min(trials, key=lambda trial: trial[0])[1:]


def _square(products: list[Array]) -> float:
    """The mean over probes of the first times the last, which may be the same."""
    return float(np.vdot(products[0], products[-1])) / products[0].shape[1]
