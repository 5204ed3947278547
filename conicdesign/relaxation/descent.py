"""Solving for any goal through a few ordinary problems, each for the goal's stand-in.

Each ordinary solution is feasible, so every blend of them is. The steps towards them are made
conjugate, as in the conjugate Frank-Wolfe method, and have a line search.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from conicdesign import progress
from conicdesign.criterion.replies import Replies, exposures_at, guard_of, require_decomposable
from conicdesign.criterion.tangent import Aim, stand_in, tangent
from conicdesign.errors import InputError
from conicdesign.linalg import Array, components, exponent, indicator, members, psd_factor
from conicdesign.problem.block import Block, allowances
from conicdesign.problem.model import Piece
from conicdesign.problem.program import Program
from conicdesign.relaxation.routes.base import Settings
from conicdesign.relaxation.verdict import Verdict
from conicdesign.tolerances import TINY

logger = logging.getLogger(__name__)

_STEPS = 150


class Blend(NamedTuple):
    """Each block's C, and at least what the penalties charge for them."""

    matrices: Sequence[Array]
    cost: float = 0.0

    @classmethod
    def of(cls, blocks: Sequence[Block], factors: Sequence[Array]) -> "Blend":
        """From factors."""
        prices = {n.label: n.price for block in blocks for n in block.nonlinear}
        cost = sum(prices[label] * t for label, t in allowances(blocks, factors).items())
        return cls([factor @ factor.T for factor in factors], cost)

    def towards(self, other: "Blend", share: float) -> "Blend":
        """That share of the way."""
        pairs = zip(self.matrices, other.matrices, strict=True)
        cost = self.cost + share * (other.cost - self.cost)
        return Blend([a + share * (b - a) for a, b in pairs], cost)


class Point(NamedTuple):
    """A blend, its factors, and there the risk and c of some effects."""

    blend: Blend
    factors: list[Array]
    risks: dict[int, float]
    c: dict[int, Array]

    def total(self, weights: Array) -> float:
        """The weighted risks, and the cost."""
        return (
            sum(weights[j] * self.risks[j] for j in np.flatnonzero(weights).tolist())
            + self.blend.cost
        )


class Descended(NamedTuple):
    """The last point, the solution for its stand-in, and the share of its risk that this saves."""

    point: Point
    verdicts: list[Verdict]
    gap: float


@dataclass(frozen=True, eq=False)
class Descent:
    """On these ``blocks``. ``solve`` takes them, a stack for each, and the settings."""

    program: Program
    blocks: Sequence[Block]
    solve: Callable[[Sequence[Block], list[Array], Settings], list[Verdict]]
    settings: Settings

    def run(self, weights: Array, start: Point | None, tol: float) -> Descended:
        """Minimise this sum of risks."""
        effects, p = np.flatnonzero(weights), self.settings.p
        point = self.at(start.blend, effects, start, tol) if start else self._first(weights)
        last, length, gap = None, 0.5, 1.0
        for _ in progress.steps(iter(range(_STEPS)), "stand-in"):
            stacks, slopes = self.stand_ins(point, weights)
            verdicts = self.solve(
                self.blocks, stacks, self.settings._replace(tol=max(tol / 3, min(gap / 100, 1e-4)))
            )
            goal = Blend.of(self.blocks, [f for v in verdicts for f in v.proposal.factors])
            risk = point.total(weights) - point.blend.cost
            gap = (
                point.total(weights)
                - goal.cost
                - sum(v.lower for v in verdicts) ** (-1 / exponent(p))
            ) / risk
            logger.debug("stand-in: risk %.9g, gap %.2g, step %.2g", risk, gap, length)
            found = Descended(point, verdicts, abs(gap))
            if (
                max(gap, *(v.gap for v in verdicts)) <= tol
                or gap <= tol / 100
                or self.settings.expired
            ):
                break
            if last is not None:
                goal = _conjugate(point.blend, goal, slopes, *last)
            slope = _slope(slopes, point.blend, goal)
            moved, length = self._search(point, goal, weights, slope, length, max(tol, gap / 30))
            if moved is point and last is None:
                break
            point, last = moved, None if moved is point or length == 1 else (goal, slopes)
        return found

    def at(self, blend: Blend, effects: Array, near: Point | None, tol: float) -> Point:
        """The point, with risks that are accurate to well within ``tol``."""
        factors, model = [*map(psd_factor, blend.matrices)], self.program.model
        replies = Replies(model, self._pieces, self._by_cell(factors))
        precision = 0.1 * (tol**0.5 if model.p >= 2 else tol**0.75)
        best = {
            int(j): replies.best(j, near.c.get(j) if near else None, precision) for j in effects
        }
        risks = {j: (r.value + TINY**0.25) ** (-1 / exponent(model.p)) for j, r in best.items()}
        return Point(blend, factors, risks, {j: reply.c for j, reply in best.items()})

    def stand_ins(self, point: Point, weights: Array) -> tuple[list[Array], list[Array]]:
        """Each block's stack, and the derivative of the risk in its C."""
        model, aims = self.program.model, []
        for j in np.flatnonzero(weights).tolist():
            each = zip(exposures_at(model, self._pieces, j, point.c[j]), self._faces, strict=True)
            aims.append(Aim(weights[j], point.risks[j], [a - a @ n @ n.T for a, n in each]))
        risk = point.total(weights) - point.blend.cost
        columns = [np.zeros((0, len(block.shocks))) for block in self.blocks]
        rows = tangent(guard_of(model), aims, self._by_cell(point.factors))
        for own, places in zip(rows, self._places, strict=True):
            for b, at in places.items():
                columns[b] = own[:, at]
        stacks = [
            stand_in(own, factor, model.p)[None] * risk ** (0.5 / model.p)
            for own, factor in zip(columns, point.factors, strict=True)
        ]
        return stacks, [-(risk**2) * own.T @ own for own in columns]

    def _first(self, weights: Array) -> Point:
        """Independence, or else the feasible matrices that vary most evenly."""
        factors = [np.eye(len(block.shocks)) for block in self.blocks]
        hard = [b for b, block in enumerate(self.blocks) if block.constrained]
        stacks = [factors[b][None] for b in hard]
        verdicts = (
            self.solve([self.blocks[b].unpriced for b in hard], stacks, Settings(1, 1e-3))
            if hard
            else []
        )
        for b, verdict in zip(hard, verdicts, strict=True):
            factors[b] = verdict.proposal.factors[0]
        return self.at(Blend.of(self.blocks, factors), np.flatnonzero(weights), None, 1e-2)

    def _search(
        self, point: Point, goal: Blend, weights: Array, slope: float, length: float, tol: float
    ) -> tuple[Point, float]:
        """By parabolas, from the length of the last step."""
        best, here, taken = point, point.total(weights), length
        for _ in range(8 * (slope < 0)):
            try:
                trial = self.at(
                    point.blend.towards(goal, length), np.flatnonzero(weights), best, tol
                )
            except InputError:  # Equal weights cannot be had that far out.
                length /= 2
                continue
            bend = trial.total(weights) - here - slope * length
            ideal = min(-slope * length**2 / (2 * bend), 1.0) if bend > 0 else 1.0
            if trial.total(weights) < best.total(weights):
                best, taken = trial, length
                if 0.75 < ideal / length < 1.33:
                    break
            elif best is not point:
                break
            length = float(np.clip(ideal, length / 5, 3 * length))
        return best, taken

    @cached_property
    def _pieces(self) -> list[Piece]:
        """Blocks that reach the same rows are taken together, and covariates join none."""
        model = self.program.model
        cells = components(model.reach, indicator(self.program.labels).T)
        require_decomposable(model, cells)
        pieces = (model.piece(shocks, lifted=False) for shocks in members(cells))
        return [piece for piece in pieces if len(piece.rows)]

    @cached_property
    def _places(self) -> list[dict[int, Array]]:
        owners = (
            np.unique(self.program.labels[p.shocks], return_inverse=True) for p in self._pieces
        )
        return [dict(zip(labels, members(local), strict=True)) for labels, local in owners]

    @cached_property
    def _faces(self) -> list[Array]:
        return self._by_cell([block.rows.normals for block in self.blocks])

    def _by_cell(self, by_block: Sequence[Array]) -> list[Array]:
        """The block-diagonal matrices, with a row for each of a piece's shocks."""
        return [
            scipy.linalg.block_diag(*(by_block[b] for b in places))[
                np.argsort(np.concatenate([*places.values()]))
            ]
            for places in self._places
        ]


def _slope(slopes: Sequence[Array], start: Blend, end: Blend) -> float:
    each = zip(slopes, start.matrices, end.matrices, strict=True)
    return float(sum(np.vdot(g, b - a) for g, a, b in each)) + end.cost - start.cost


def _conjugate(
    here: Blend, goal: Blend, slopes: Sequence[Array], last: Blend, before: Sequence[Array]
) -> Blend:
    """The goal, moved towards the last one so that the step does not undo the one before."""
    new, old = (_slope(slopes, here, end) - _slope(before, here, end) for end in (goal, last))
    turned = goal.towards(last, min(new / (new - old), 0.9)) if new < 0 < old else goal
    return turned if _slope(slopes, here, turned) < 0 else goal
