"""Lists of assignments to several arms.

A unit's indicators are whitened into m − 1 uncorrelated contrasts. The criterion of all contrasts
together is largest where each has the relaxed C, so such a list is optimised like any other.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.special import ndtri

from conicdesign.constraints.count import expected_count
from conicdesign.constraints.rows import Counts
from conicdesign.designs.arm_parts import as_indicators, dealt_counts, ranks_within
from conicdesign.designs.demands import Demands, latent_draws
from conicdesign.designs.seeding import list_of, made_feasible
from conicdesign.designs.weighted import Mixture, list_length
from conicdesign.errors import NotFoundError
from conicdesign.linalg import Array, Sparse
from conicdesign.problem.block import Block
from conicdesign.problem.limits import Limits

_SPARE = 30
"""How many tables of counts are drawn for each that is needed, where strata cross."""

_NOISE, _STEPS = 1e-5, 30


def first_arm_list(
    block: Block, shocks: Array, stack: Array, relaxed: Array, shares: Array, deadline: float
) -> Mixture:
    """For a block whose rows hold for each arm. ``shocks`` are its stacked indicators."""
    size, count = len(block.shocks), len(shares) - 1
    counts = block.counts or Counts(np.zeros((0, size)), np.zeros(0), np.zeros(0))
    arms = np.vstack([-np.ones(count), np.eye(count)]) @ np.linalg.inv(_whitening(shares))
    flat = [_lifted(block.rows, np.outer(arm, arm) / (arm @ arm)) for arm in arms]
    lower, upper = (np.tile(side, len(arms)) for side in (block.rows.lower, block.rows.upper))
    demands = _ArmDemands(
        np.repeat(shares[1:], size), counts, sparse.vstack(flat, format="csr"), lower, upper, shares
    )
    if not len(g := demands.candidates(relaxed, 0, list_length(demands))):
        raise NotFoundError(
            "No assignment was found that gives every arm its share of every stratum, though there "
            "may be one. Fix the counts within one set of strata, of units that are not merged."
        )
    stack = np.array([np.kron(np.eye(count), layer) for layer in stack])
    return made_feasible(list_of(Block(shocks), stack, demands, g), deadline)


def _whitening(shares: Array) -> Array:
    values, vectors = np.linalg.eigh(np.diag(shares[1:]) - np.outer(shares[1:], shares[1:]))
    return (vectors / np.sqrt(values)) @ vectors.T


def _lifted(limits: Limits, among_arms: Array) -> Sparse:
    """Each flattened B as among_arms ⊗ B."""
    size, flat, (a, b) = limits.size, limits.flat.tocoo(), np.indices(among_arms.shape)
    (i, j), order = np.divmod(flat.col, size), size * len(among_arms)
    places = np.add.outer(a * size, i) * order + np.add.outer(b * size, j)
    entries = np.multiply.outer(among_arms, flat.data).ravel()
    at = np.tile(flat.row, among_arms.size), places.ravel()
    return sparse.csr_array((entries, at), (len(limits), order**2))


@dataclass(frozen=True, eq=False)
class _ArmDemands(Demands):
    """Each row of the ``counts``, which are on the units, holds for each arm at its own share."""

    shares: Array

    @property
    def size(self) -> int:
        return np.size(self.q)

    @property
    def paired(self) -> bool:
        return False

    @cached_property
    def _map(self) -> Sparse:
        return sparse.kron(_whitening(self.shares), sparse.eye_array(len(self._cells)), "csr")

    @cached_property
    def _cells(self) -> Array:
        """Units that every count treats alike, and so can swap arms."""
        return np.unique(self.counts.matrix.T, axis=0, return_inverse=True)[1].ravel()

    def standardize(self, g: Array, dtype: type = float) -> Array:
        return np.ascontiguousarray((g - self.q) @ self._map, dtype)

    def in_terms_of_g(self, quadratic: Array, linear: Array) -> tuple[Array, Array, float]:
        quadratic, linear = self._map @ quadratic @ self._map, self._map @ linear
        return quadratic, linear - 2 * quadratic @ self.q, 0.0

    def candidates(self, relaxed: Array, seed: int, count: int) -> Array:
        """Nested fields, of whose lowest in a cell as many stop at each arm as it needs."""
        random, cells, arms = (
            np.random.Generator(np.random.PCG64(seed)),
            self._cells,
            len(self.shares),
        )
        tables, counted = self._tables(random, count), self.counts.matrix.any(axis=0)
        codes, rest = np.zeros((len(tables), len(cells)), int), np.cumsum(self.shares[::-1])[::-1]
        for arm in range(arms - 1):
            field = np.where(
                codes == arm, latent_draws(relaxed[: len(cells)], len(tables), random), np.inf
            )
            by_rank = ranks_within(cells, field) >= tables[:, cells, arm]
            passes = np.where(counted, by_rank, field > ndtri(self.shares[arm] / rest[arm]))
            codes += (codes == arm) & passes
        return as_indicators(codes, arms) if len(codes) else np.zeros((0, self.size), bool)

    def _tables(self, random: np.random.Generator, count: int) -> Array:
        """Each cell's number in each arm, for draws that meet all the counts."""
        sizes, matrix = np.bincount(self._cells), self.counts.matrix
        weights = matrix[:, np.unique(self._cells, return_index=True)[1]]
        means = expected_count(1.0, np.outer(matrix.sum(axis=1), self.shares))
        found: list[Array] = []
        while sum(map(len, found)) < count and len(found) < _SPARE:
            tables = dealt_counts(sizes, self.shares, random.random((count, len(sizes))))
            found.append(tables[np.all(np.abs(weights @ tables - means) < 1, axis=(1, 2))])
        return np.concatenate(found)[:count]

    def climb(self, starts: Array, quadratic: Array, linear: Array) -> Array:
        """Each step moves a promising unit to another arm, and if it is counted another back."""
        quadratic, linear, _ = self.in_terms_of_g(quadratic, linear)
        cells, size, arms = self._cells, len(self._cells), len(self.shares)
        scale, rows = np.abs(quadratic).max() or 1.0, np.arange(len(starts))
        H = scipy.linalg.block_diag(np.zeros((size, size)), quadratic / scale).astype(np.float32)
        slope = 2 * starts @ H[size:] + np.pad(linear / scale, (size, 0)).astype(np.float32)
        slope, H = (
            slope.astype(np.float32).reshape(len(rows), arms, size),
            H.reshape(arms, size, arms, size),
        )
        own = np.einsum("akbk->abk", H)
        bend = np.einsum("aak->ak", own)[:, None] + np.einsum("bbk->bk", own) - 2 * own
        codes = np.arange(1, arms) @ starts.reshape(len(rows), arms - 1, size)
        units, tried = np.arange(size), np.zeros(codes.shape, np.float32)
        free = ~self.counts.matrix.any(axis=0)
        for _ in range(min(size, _STEPS)):
            here = np.take_along_axis(slope, codes[:, None], 1)
            gains = slope - here + bend[codes, :, units].swapaxes(1, 2)
            np.put_along_axis(gains, codes[:, None], -np.inf, 1)
            b, i = np.divmod((gains + tried[:, None]).reshape(len(rows), -1).argmax(axis=1), size)
            a, tried[rows, i] = codes[rows, i], -np.inf
            moved = slope + 2 * (H[b, i] - H[a, i])
            back = moved[rows, a] - moved[rows, b] + bend[b, a]
            back[(codes != b[:, None]) | (cells != cells[i, None])] = -np.inf
            back[rows, i] = np.where(free[i], 0, -np.inf)
            j = back.argmax(axis=1)
            (better,) = np.nonzero(gains[rows, b, i] + back[rows, j] > _NOISE)
            slope[better], codes[better, i[better]] = moved[better], b[better]
            at = better[j[better] != i[better]]
            slope[at] += 2 * (H[a[at], j[at]] - H[b[at], j[at]])
            codes[at, j[at]] = a[at]
        return as_indicators(codes, arms)
