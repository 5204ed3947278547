"""What a route is asked, and what it proposes. Nothing that it proposes is taken on trust."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from conicdesign.certificates.bounds import Multipliers
from conicdesign.linalg import Array
from conicdesign.problem.block import Block, allowances


class Infeasible(Exception):
    """No feasible matrix was found, or there is none."""


class Settings(NamedTuple):
    """What all requests of one solve have in common."""

    p: float
    tol: float
    deadline: float = math.inf
    blur: float = 0.0
    """The length of column below which the kinks in c are smoothed."""
    memory: dict[Any, Any] | None = None
    """Where routes leave their state for the next solve of a curve."""

    @property
    def expired(self) -> bool:
        """Whether the time limit has passed."""
        return time.time() > self.deadline


@dataclass(frozen=True, eq=False)
class Proposal:
    """For each block a factor F of C = FF' and multipliers, and the c that all share."""

    factors: Sequence[Array]
    multipliers: Sequence[Multipliers]
    c: Array = field(default_factory=lambda: np.zeros(0))
    solver: str = "dual"
    """Where the matrices are from, as users know it."""
    final: bool = True
    """Whether it is no use asking the route again from here."""


@dataclass(frozen=True, eq=False)
class Request:
    """One block, or all the blocks that share c, each with its stack (A, A_U, …).

    ``start`` is the solution without constraints, once that is known. ``near`` is the best guess
    so far, and ``round`` counts how often this route has been asked already.
    """

    blocks: Sequence[Block]
    stacks: Sequence[Array]
    settings: Settings
    start: Proposal | None = None
    near: Proposal | None = None
    round: int = 0

    @property
    def shared(self) -> bool:
        """Whether there are other exposures, and so a c to find."""
        return len(self.stacks[0]) > 1

    @property
    def priced(self) -> bool:
        """Whether there are penalties, whose allowances all blocks have in common."""
        return any(n.price for block in self.blocks for n in block.nonlinear)

    @property
    def constrained(self) -> bool:
        """Whether anything but the unit diagonal restricts C."""
        return any(block.constrained for block in self.blocks)

    @property
    def matters(self) -> bool:
        """Whether any exposure depends on these shocks."""
        return any(stack.any() for stack in self.stacks)

    @property
    def guess(self) -> Proposal:
        """The best point to set out from."""
        guess = self.near or self.start
        assert guess is not None
        return guess

    def recall(self, what: str) -> Any:
        """What was left by a request with the same shocks and rows, whatever their limits."""
        return self.settings.memory.get(self._key(what)) if self.settings.memory else None

    def remember(self, what: str, state: Any) -> None:
        """Leave something for :meth:`recall`."""
        if self.settings.memory is not None:
            self.settings.memory[self._key(what)] = state

    def _key(self, what: str) -> tuple[Any, ...]:
        shapes = [(b.shocks, b.rows.origin, b.rows.null_origin) for b in self.blocks]
        return what, self.stacks[0].shape, *(a.tobytes() for shape in shapes for a in shape)

    def part(self, i: int) -> "Request":
        """One of the blocks by itself."""
        return Request([self.blocks[i]], [self.stacks[i]], self.settings)

    def admits(self, factors: Sequence[Array]) -> bool:
        """Whether every block's C = FF' meets its constraints."""
        return all(b.admits(factor) for b, factor in zip(self.blocks, factors, strict=True))

    def allowing(self, factors: Sequence[Array]) -> "Request":
        """With the allowances that these matrices need."""
        allowed = allowances(self.blocks, factors)
        return replace(self, blocks=[b.allowing(allowed) for b in self.blocks]) if allowed else self


class Route(ABC):
    """A way to solve requests."""

    def accepts(self, request: Request) -> bool:
        """Whether the request is of a kind and a size that the route can take."""
        return True

    @abstractmethod
    def propose(self, requests: Sequence[Request]) -> Sequence[Proposal]:
        """One proposal for each, or none if it gives up. May raise :class:`Infeasible`."""
