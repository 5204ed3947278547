"""The relaxed SDP in CVXPY.

With s = p/(p−1), each block is one semidefinite cone in which A appears only in the objective:

    maximise 2·<A', Y> − tr(Qˢ)/s   over   [[C, Y], [Y', Q]] ⪰ 0,  diag C = 1,  limits on C

Its value is J/a. Another exposure adds <A_U', Y> = 0, and half that multiplier is c. At p = ∞ the
objective is <A'A, C>, and the cone holds C alone.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from conicdesign.certificates.bounds import Multipliers
from conicdesign.criterion.objective import trace_power
from conicdesign.linalg import (
    Array,
    column_basis,
    divided_differences,
    exponent,
    indicator,
    psd_factor,
    unit_rows,
)
from conicdesign.problem.block import Block
from conicdesign.problem.model import combine
from conicdesign.relaxation.routes.base import Proposal, Request
from conicdesign.tolerances import NEGLIGIBLE, TIE, TINY, VANISHING


def needs_rounds(p: float) -> bool:
    """Whether the model of tr Qˢ is only local, so that it is solved again from its solution."""
    return p not in (1, 2, math.inf)


class _Cone:
    """One block's cone: its scaled data, and where C, Y and Q lie in the vector of all cones.

    On a face C·N = 0 the cone holds C + NN', which restores its interior and keeps rows sparse.
    ``parity`` is the multiple of each exposure that is as large as W, over all blocks.
    """

    def __init__(self, request: Request, i: int, offset: int, parity: Array) -> None:
        block, stack, p = request.blocks[i], request.stacks[i], request.settings.p
        size = len(block.shocks)
        self.block, self.limits = block, block.rows
        self.lifted = self.limits.normals @ self.limits.normals.T
        factors = stack - stack @ self.lifted
        basis = column_basis(np.hstack(list(parity[:, None, None] * factors)))
        squares = parity**2 @ np.sum(stack**2, axis=1) / len(parity)
        self.scale = math.sqrt(squares.mean()) or 1.0
        self.factors = basis.T @ factors / self.scale
        self.expected = np.ones(basis.shape[1])
        if needs_rounds(p) and basis.size:
            # Turn the rows so that the expected Q = (A·C·A')^((p−1)/(p+1)) is diagonal.
            columns, guess = combine(self.factors, request.guess.c), request.guess.factors[i]
            loadings = columns @ guess
            if block.constrained and request.near is None:  # The constraints will spread it.
                loadings = np.hstack([0.95**0.5 * loadings, 0.05**0.5 * columns])
            values, vectors = np.linalg.eigh(loadings @ loadings.T)
            self.factors = vectors.T @ self.factors
            self.expected = np.maximum(values, NEGLIGIBLE * max(values[-1], 1)) ** (
                (p - 1) / (p + 1)
            )
        self.order = size if math.isinf(p) else size + basis.shape[1]
        down, across = np.triu_indices(self.order)
        self.places = places = np.zeros((self.order, self.order), int)
        places[down, across] = places[across, down] = offset + np.arange(len(down))
        self.C, self.Y, self.Q = places[:size, :size], places[size:, :size], places[size:, size:]
        balance = _balance(squares, self.expected, p)
        self.stretch = balance[down] * balance[across]


def _balance(squares: Array, expected: Array, p: float) -> Array:
    """The d for which the solver's variable is the cone's matrix M divided by dd'.

    It evens out the expected diagonals of M, which are 1 and Q, and of its multiplier, which are
    Qˢ⁻¹ and λ, about the power a of the columns' sums of ``squares``. SCS stalls where they are
    orders of magnitude apart.
    """
    weights = squares ** exponent(p)
    shocks = np.maximum(weights / (weights.mean() or 1.0), 1e-6) ** -0.25
    rows = expected ** ((2 - p / (p - 1)) / 4) if needs_rounds(p) else expected
    return np.concatenate([shocks, np.clip(rows, 0.1, 10)])


class Formulation:
    """Every constraint acts on all blocks at once, so that many small blocks compile quickly.

    Blocks of one request keep their relative weight. Several requests are each at their own scale.
    """

    def __init__(self, requests: Sequence[Request]) -> None:
        import cvxpy as cp

        self.requests, self.p, self.cones = requests, requests[0].settings.p, []
        stacks = [stack for request in requests for stack in request.stacks]
        norms = np.linalg.norm([np.linalg.norm(stack, axis=(1, 2)) for stack in stacks], axis=0)
        offset, parity = 0, (norms[0] or 1.0) / np.where(norms > 0, norms, 1.0)
        for request in requests:
            for i in range(len(request.blocks)):
                self.cones.append(_Cone(request, i, offset, parity))
                offset += len(self.cones[-1].stretch)
        balanced = cp.Variable(offset)
        self.x = cp.multiply(np.concatenate([cone.stretch for cone in self.cones]), balanced)

        self.shared = requests[0].shared
        scales = np.array([cone.scale for cone in self.cones])
        self.weights = (scales / scales.max()) ** (2 * exponent(self.p) * (len(requests) == 1))
        self.unit = exponent(self.p) * scales.max() ** (2 * exponent(self.p))
        self.constraints: dict[str, Any] = {}
        for order in sorted({cone.order for cone in self.cones}):
            places = np.array([cone.places for cone in self.cones if cone.order == order])
            self.constraints[f"order {order}"] = cp.PSD(
                balanced[places[0] if len(places) == 1 else places]
            )
        self._add_limits()
        self._add_faces()
        priced = {n.label: n for cone in self.cones for n in cone.block.nonlinear if n.price}
        self.allowances = {label: cp.Variable(name=f"excess of {label}") for label in priced}
        self.readers = [self._add_nonlinear(cone) for cone in self.cones]
        self.value = objective = self._objective()
        if priced:
            self._add([self.allowances[k] >= n.floor for k, n in priced.items() if n.floor == 0])
            cost = sum(n.price * self.allowances[label] for label, n in priced.items())
            total = self.shortfall + cost * (self.unit * self.typical) ** (1 / exponent(self.p))
            objective = -exponent(self.p) * self.typical * total
        self.problem = cp.Problem(cp.Maximize(objective), list(self.constraints.values()))

    @cached_property
    def typical(self) -> float:
        """The ``value`` of the guess. That times ``unit`` is J, for a single request."""
        request = self.requests[0]
        each = zip(request.stacks, request.guess.factors, strict=True)
        return (
            sum(trace_power(combine(s, request.guess.c) @ f, self.p) for s, f in each) / self.unit
            or 1.0
        )

    @cached_property
    def shortfall(self) -> Any:
        """The variance over that of the guess, which is convex."""
        import cvxpy as cp

        power = -1 / exponent(self.p)
        ratio = cp.reshape(self.value / self.typical, (1,), "C")
        return cp.power(ratio, power, approx=not needs_rounds(self.p))[0]

    def correlation(self, cone: _Cone) -> Any:
        """A block's C."""
        return self.x[cone.C] - cone.lifted

    def _add(self, constraints: Sequence[Any]) -> None:
        self.constraints |= {str(constraint.id): constraint for constraint in constraints}

    def _gather(self, part: Any) -> Array:
        """``part(cone, weight)`` of every cone, end to end."""
        return np.concatenate(
            [np.ravel(part(*pair)) for pair in zip(self.cones, self.weights, strict=True)]
        )

    def _add_limits(self) -> None:
        diagonal = self.x[self._gather(lambda cone, _: np.diag(cone.C))]
        self.constraints["diagonal"] = diagonal == 1 + self._gather(
            lambda cone, _: np.diag(cone.lifted)
        )
        flat = sparse.block_diag([cone.limits.flat for cone in self.cones], format="csr")
        rows = flat @ indicator(self._gather(lambda cone, _: cone.C), self.x.size)
        offset = flat @ self._gather(lambda cone, _: cone.lifted)
        lower = self._gather(lambda cone, _: cone.limits.lower) + offset
        upper = self._gather(lambda cone, _: cone.limits.upper) + offset
        self.sides = {
            "equal": lower == upper,
            "upper": np.isfinite(upper) & (lower < upper),
            "lower": np.isfinite(lower) & (lower < upper),
        }
        if (at := self.sides["equal"]).any():
            self.constraints["equal"] = rows[at] @ self.x == upper[at]
        if (at := self.sides["upper"]).any():
            self.constraints["upper"] = rows[at] @ self.x <= upper[at]
        if (at := self.sides["lower"]).any():
            self.constraints["lower"] = rows[at] @ self.x >= lower[at]

    def _add_faces(self) -> None:
        """(C + NN')·N = N."""
        normals = [
            np.where(np.abs(c.limits.normals) > 10 * VANISHING, c.limits.normals, 0)
            for c in self.cones
        ]
        if any(normal.size for normal in normals):
            products = [
                sparse.kron(sparse.eye_array(len(n)), sparse.csr_array(n.T)) for n in normals
            ]
            places = indicator(self._gather(lambda cone, _: cone.C), self.x.size)
            rows = sparse.block_diag(products, format="csr") @ places
            self.constraints["face"] = rows @ self.x == np.concatenate([n.ravel() for n in normals])

    def _add_nonlinear(self, cone: _Cone) -> list[Callable[[], Array]]:
        if cone.block.hull is not None:
            self._add(cone.block.hull(self.correlation(cone)))
        readers = []
        for n in cone.block.nonlinear:
            among = self.correlation(cone)[np.ix_(n.places, n.places)]
            constraints, reader = n.compile(among, self.allowances.get(n.label))
            self._add(constraints)
            readers.append(reader)
        return readers

    def _objective(self) -> Any:
        exposures = range(len(self.cones[0].factors))
        stack = np.array(
            [self._gather(lambda cone, w, j=j: w * cone.factors[j]) for j in exposures]
        )
        self.norms = np.maximum(np.linalg.norm(stack, axis=1), TINY)
        if math.isinf(self.p):
            return self._max_cut()
        Y = self.x[self._gather(lambda cone, _: cone.Y)]
        if self.shared:
            self.constraints["others"] = stack[1:] / self.norms[1:, None] @ Y == 0
        return 2 * stack[0] @ Y - self._trace_power()

    def _max_cut(self) -> Any:
        """<A'A, C>. Its minimum over c is a Schur complement of the matrix of <Aᵢ'Aⱼ, C>."""
        import cvxpy as cp

        def products(cone: _Cone, weight: float) -> Array:
            factors = cone.factors * (self.norms[0] / self.norms)[:, None, None]
            both = np.einsum("irk,jrl->klij", factors, factors, optimize=True)
            return weight * (both + both.swapaxes(0, 1)) / 2

        size = len(self.norms)
        C = self.x[self._gather(lambda cone, _: cone.C)]
        moments = self._gather(products).reshape(-1, size * size).T @ C
        if not self.shared:
            return moments[0]
        value, corner = cp.Variable(), np.diag(np.arange(size) == 0).astype(float)
        # Divided by the number of shocks, these entries are of the size of the others.
        shocks = sum(len(cone.C) for cone in self.cones)
        self.constraints["others"] = (
            cp.reshape(moments, (size, size), "C") / shocks >> value * corner
        )
        return shocks * value

    def _c(self) -> Array:
        if not self.shared:
            return np.zeros(0)
        dual = self.constraints["others"].dual_value
        if math.isinf(self.p):
            return -dual[0, 1:] / max(dual[0, 0], TINY) * self.norms[0] / self.norms[1:]
        slope = self.shortfall.value ** (1 + exponent(self.p)) if self.allowances else 1.0
        return np.ravel(dual) / self.norms[1:] / 2 / slope

    def _trace_power(self) -> Any:
        """tr(Qˢ)/s: exactly at p = 1 and 2, and otherwise to second order."""
        import cvxpy as cp

        diagonal = self.x[self._gather(lambda cone, _: np.diag(cone.Q))]
        weights = self._gather(lambda cone, w: np.full(len(cone.Q), w))
        above = self._gather(lambda cone, _: cone.Q[np.triu_indices(len(cone.Q), 1)])
        if self.p == 1:
            self.constraints["identity"] = diagonal == 1
            if len(above):
                self.constraints["orthogonal"] = self.x[above] == 0
            return 0
        s = self.p / (self.p - 1)
        if self.p == 2:
            total = cp.sum_squares(cp.multiply(np.sqrt(weights), diagonal)) / 2
        else:
            power = cp.Variable(diagonal.size)
            self.constraints["power"] = cp.PowCone3D(power, np.ones(power.size), diagonal, 1 / s)
            total = weights @ power / s
        curvature = self._gather(
            lambda cone, w: (
                w * divided_differences(cone.expected, s - 1)[np.triu_indices(len(cone.Q), 1)]
            )
        )
        return (
            total + cp.sum_squares(cp.multiply(np.sqrt(curvature), self.x[above]))
            if len(above)
            else total
        )

    def proposals(self, solver: str, converged: bool) -> list[Proposal]:
        """What the solver claims."""
        values = self.x.value
        rows = np.zeros(len(self.sides["equal"]))
        for side, at in self.sides.items():
            if at.any():
                dual = np.ravel(self.constraints[side].dual_value)
                rows[at] += (
                    dual
                    if side == "equal"
                    else np.maximum(dual, 0) * (1 if side == "upper" else -1)
                )
        ends = np.cumsum([(len(cone.C), len(cone.limits)) for cone in self.cones], axis=0)[:-1]
        diagonals = np.split(np.ravel(self.constraints["diagonal"].dual_value), ends[:, 0])
        factors = (unit_rows(psd_factor(values[cone.C] - cone.lifted, TIE)) for cone in self.cones)
        multipliers = (
            Multipliers(diagonal, own, conic=_conic(cone.block, readers, converged))
            for diagonal, own, cone, readers in zip(
                diagonals, np.split(rows, ends[:, 1]), self.cones, self.readers, strict=True
            )
        )
        return [
            Proposal(
                [*islice(factors, size)],
                [*islice(multipliers, size)],
                self._c(),
                solver,
                not converged,
            )
            for size in (len(request.blocks) for request in self.requests)
        ]


def _conic(block: Block, readers: Sequence[Callable[[], Array]], converged: bool) -> list[Array]:
    """Multipliers of exponential and power cones are taken on trust, but only after convergence."""
    found = []
    for nonlinear, read in zip(block.nonlinear, readers, strict=True):
        cones, y = nonlinear.convex.cones, read()
        found.append(cones.repaired(y) if cones.symmetric else y * converged)
    return found
