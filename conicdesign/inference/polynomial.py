"""Instruments for large connected networks, where S can be applied but not decomposed.

The whitening (S + δ)^(−1/(p+1)) is a fixed Chebyshev polynomial in a rough S. That costs a little
efficiency and no validity, since the standard error uses the same polynomial and the exact Σ.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from conicdesign.covariance import Covariance
from conicdesign.designs.parts import Part
from conicdesign.designs.stream import uniforms
from conicdesign.inference.instruments import Instruments, Scores, Spectrum
from conicdesign.linalg import Array, conjugate, dots, exponent, residualize
from conicdesign.problem.model import Model

_DEGREE = 300
_WRITTEN_OUT = 300
_C_TRIALS = 8
_LANCZOS_STEPS = 10


class _RoughCovariance:
    """Σ as an operator: its small blocks in one sparse matrix, and the large ones as they are."""

    def __init__(self, covariance: Covariance) -> None:
        self._large: list[Part] = []
        size = len(covariance.shock_means)
        pieces = [(covariance.coin_variances, np.arange(size), np.arange(size))]
        for block in covariance.blocks:
            if isinstance(block, Part) and len(block.shocks) > _WRITTEN_OUT:
                self._large.append(block)
            else:
                down, across = np.meshgrid(block.shocks, block.shocks)
                pieces.append((block.covariance().ravel(), down.ravel(), across.ravel()))
        values, down, across = map(np.concatenate, zip(*pieces, strict=True))
        self._small = sparse.csr_array((values, (down, across)), shape=(size, size))

    def __matmul__(self, vectors: Array) -> Array:
        product = self._small @ vectors
        for part in self._large:
            product[part.shocks] = part.multiply_roughly(vectors[part.shocks])
        return product


class _Whitener:
    """A polynomial in S = M·W·Σ·W'·M for one W, with S scaled into [−1, 1]."""

    def __init__(self, model: Model, c: Array, sigma: _RoughCovariance, power: float) -> None:
        self.exposure = sparse.csr_array(model.combined(c))
        self._basis, self._sigma = model.basis, sigma
        size = model.shape[0]
        operator = LinearOperator((size, size), lambda v: self.times(v.reshape(-1, 1)), dtype=float)
        self.largest = float(eigsh(operator, 1, v0=_probes(size, 1), tol=1e-4)[0][0])
        floor = self.largest * (2 / _DEGREE) ** 2
        self._low, self._high = -floor / 2, 1.01 * self.largest
        self._series = chebyshev.Chebyshev.interpolate(
            lambda t: (self.eigenvalue(t) + floor) ** -power, _DEGREE if power else 0
        ).coef.astype(float)

    def eigenvalue(self, t: Array) -> Array:
        """From [−1, 1] back to the scale of S."""
        return self._low + (t + 1) / 2 * (self._high - self._low)

    def at(self, t: Array) -> Array:
        """The polynomial on [−1, 1]."""
        return chebyshev.chebval(t, self._series)

    def terms(self, vectors: Array) -> Iterator[Array]:
        """T₀(S)·V, T₁(S)·V, …"""
        middle, half = (self._high + self._low) / 2, (self._high - self._low) / 2
        yield vectors
        before, now = vectors, (self.times(vectors) - middle * vectors) / half
        while True:
            yield now
            before, now = now, 2 / half * (self.times(now) - middle * now) - before

    def __matmul__(self, vectors: Array) -> Array:
        total = np.zeros_like(vectors)
        for coefficient, term in zip(self._series, self.terms(vectors), strict=False):
            total += coefficient * term
        return total

    def times(self, vectors: Array) -> Array:
        """S·V."""
        weights = self.exposure.T @ residualize(self._basis, vectors)
        return residualize(self._basis, self.exposure @ (self._sigma @ weights))


class PolynomialInstruments(Instruments):
    """Its objective and spectrum are estimates from random probes, not bounds."""

    first_stage = None

    def __init__(self, model: Model, covariance: Covariance, whitened: bool) -> None:
        self._model, self._covariance, self._sigma = model, covariance, _RoughCovariance(covariance)
        size = model.shape[0]
        self._probes = residualize(model.basis, _probes(size, 6 + 150_000 // size))
        self.c, self._whitener = self._orthogonal_whitener(whitened / (model.p + 1))
        self._exposures = [
            self._whitener.exposure if whitened else model.exposures[0],
            *model.exposures[1:],
        ]

    def apply(self, centred: Array) -> Array:
        first, *others = (residualize(self._model.basis, w @ centred) for w in self._exposures)
        return np.array([self._whitener @ first, *others])

    def adjoint(self, residuals: Array) -> Array:
        first, *others = self._exposures
        return np.array(
            [first.T @ (self._whitener @ residuals), *(u.T @ residuals for u in others)]
        )

    def scores(self, residuals: Array, *, roughly: bool = False) -> Scores:
        weights = self.adjoint(residuals)
        multiply = self._sigma.__matmul__ if roughly else self._covariance.multiply
        products = np.split(multiply(np.hstack(list(weights))), len(weights), axis=1)
        return Scores(weights, weights, np.array(products))

    def variance_norm(self, combination: Array, p: float) -> float:
        def times(vectors: Array) -> Array:
            weights = np.tensordot(combination, self.adjoint(vectors), 1)
            return np.tensordot(combination, self.apply(self._sigma @ weights), 1)

        steps = math.ceil(min((conjugate(p) + 1) / 2, _LANCZOS_STEPS))
        probes = self._probes[:, : 2 if p == 1 else 4 + 10_000 // len(self._probes)]
        return _norm(*_lanczos_quadrature(times, probes, steps), p)

    @cached_property
    def objective(self) -> float:  # type: ignore[override]
        """(E[z'x]²/‖Var z‖)ᵃ, in the Schatten norm that is dual to p."""
        p, (values, whitened, weights) = self._model.p, self._quadrature
        norm = _norm(whitened**2 * values, weights, p)
        return float((weights @ (whitened * values)) ** 2 / norm) ** exponent(p)

    @cached_property
    def spectrum(self) -> Spectrum:  # type: ignore[override]
        values, whitened, weights = self._quadrature
        variances = whitened**2 * values
        dimension = (weights @ variances) ** 2 / (weights @ variances**2)
        return Spectrum(float(weights @ values), self._whitener.largest, math.nan, dimension)

    @cached_property
    def _quadrature(self) -> tuple[Array, Array, Array]:
        """Eigenvalues λ, the polynomial there, and weights w with tr f(S) ≈ Σ w·f(λ).

        Each product gives two Chebyshev moments, as 2·Tⱼ·Tₖ = Tⱼ₊ₖ + Tⱼ₋ₖ.
        """
        terms, products = self._whitener.terms(self._probes), []
        now = next(terms)
        for _ in range(_DEGREE // 2):
            before, now = now, next(terms)
            products += [np.vdot(before, before), np.vdot(before, now)]
        moments = 2 * np.array(products) - np.tile(products[:2], _DEGREE // 2)
        nodes = chebyshev.chebpts1(4 * _DEGREE)
        density = (2 * chebyshev.chebval(nodes, moments) - moments[0]) / len(nodes)
        values = np.maximum(self._whitener.eigenvalue(nodes), 0)
        return values, self._whitener.at(nodes), density / self._probes.shape[1]

    def _orthogonal_whitener(self, power: float) -> tuple[Array, _Whitener]:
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
            return c, _Whitener(model, c, self._sigma, power)

        trials, inverse = [], np.eye(count)
        move = before = 0 * c
        for _ in range(_C_TRIALS):
            whitener = _Whitener(model, c, self._sigma, power)
            whitened = whitener @ self._probes
            products = traces(whitened)
            slope = products[:, 0] - products[:, 1:] @ c
            scale = np.sqrt(np.diag(plain[:, 1:]) * np.vdot(whitened, whitener.times(whitened)))
            trials.append((np.abs(slope / scale).max(), c, whitener))
            if trials[-1][0] < 5e-4:
                break
            step = np.linalg.solve(products[:, 1:], slope)
            if (change := before - step) @ move > 0:
                inverse += np.outer(move - inverse @ change, change) / (change @ change)
            move, before = inverse @ step, step
            c = c + move
        return min(trials, key=lambda trial: trial[0])[1:]


def _norm(values: Array, weights: Array, p: float) -> float:
    """The norm dual to p of a matrix V with tr f(V) = Σ weights·f(values)."""
    top, order = float(values.max()), conjugate(p)
    return top if p == 1 else top * float(weights @ (values / top) ** order) ** (1 / order)


def _lanczos_quadrature(
    times: Callable[[Array], Array], probes: Array, steps: int
) -> tuple[Array, Array]:
    """Such values and weights from products with V, exact for powers below 2·steps."""
    sizes = np.linalg.norm(probes, axis=0)
    before, now, below = 0 * probes, probes / sizes, 0 * sizes
    tridiagonal = np.zeros((len(sizes), steps + 1, steps + 1))
    for step in range(steps):
        rest = times(now) - below * before
        tridiagonal[:, step, step] = dots(rest, now)
        rest -= tridiagonal[:, step, step] * now
        tridiagonal[:, step + 1, step] = below = np.linalg.norm(rest, axis=0)
        before, now = now, rest / np.where(below > 0, below, 1)
    values, vectors = np.linalg.eigh(tridiagonal[:, :steps, :steps])
    return np.maximum(values, 0).ravel(), (sizes[:, None] * vectors[:, 0]).ravel() ** 2 / len(sizes)


def _probes(size: int, count: int) -> Array:
    return np.where(uniforms(0, slice(0, size), count) < 0.5, -1.0, 1.0)
