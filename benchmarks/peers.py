"""Beside general solvers, on one block, with model building and at a relative accuracy of 1e-6."""

import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import qics

import conicdesign as cd
from benchmarks import networks
from benchmarks.harness import certified, table, timed, warm_up

CAP, ACCURACY = 0.3, 1e-6


def run(data: Path | None) -> None:
    warm_up()
    warnings.filterwarnings("ignore", "Solution may be inaccurate")  # The last column shows it.
    for peer in (by_qics, by_geometric_means):
        peer(_factor(networks.block(6)), 2, CAP)
    header = [
        "K",
        "p",
        "cap",
        "peer",
        "the peer's seconds",
        "seconds",
        "times faster",
        "objectives differ by",
    ]
    table(header, _rows())


def _rows() -> Iterator[tuple[Any, ...]]:
    peers = [(25, "geometric means, Clarabel", by_geometric_means), (50, "QICS", by_qics)]
    for (size, name, peer), p, cap in itertools.product(peers, (2, 3), (None, CAP)):
        W, caps = networks.block(size), [cd.CorrelationBounds(-cap, cap)] if cap else []
        ours, result = timed(
            lambda W=W, p=p, caps=caps: certified(
                cd.Problem(W, p=p, constraints=caps), solver="scs"
            ),
            5,
        )
        theirs, value = timed(lambda W=W, p=p, cap=cap, peer=peer: peer(_factor(W), p, cap))
        differ = abs(value * 0.25 ** (p / (p + 1)) / result.objective - 1)
        yield size, p, cap or "none", name, theirs, ours, f"{theirs / ours:.0f}", f"{differ:.0e}"


def _factor(W: np.ndarray) -> np.ndarray:
    """A of full row rank with A'A = W'W, after taking out the intercept."""
    _, values, right = np.linalg.svd(W - W.mean(axis=0))
    return (values[:, None] * right)[values > 1e-9 * values[0]]


def by_geometric_means(A: np.ndarray, p: int, cap: float | None) -> float:
    """With # the matrix geometric mean: T ⪯ S # Z, and Z ⪯ T # I (p=2) or Z ⪯ S # I (p=3)."""
    rank, size = A.shape
    C = cp.Variable((size, size), PSD=True)
    S, T, Z = (cp.Variable((rank, rank), symmetric=True) for _ in range(3))
    limits = [
        cp.diag(C) == 1,
        S == A @ C @ A.T,
        cp.bmat([[S, T], [T, Z]]) >> 0,
        cp.bmat([[T if p == 2 else S, Z], [Z, np.eye(rank)]]) >> 0,
        *([cp.abs(cp.upper_tri(C)) <= cap] if cap else []),
    ]
    accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), ACCURACY)
    return cp.Problem(cp.Maximize(cp.trace(T)), limits).solve(cp.CLARABEL, **accuracy)


def by_qics(A: np.ndarray, p: int, cap: float | None) -> float:
    """The variables are t and the correlations, with (t, ACA', I) in t ≥ −tr Xᵃ·Y^(1−a)."""
    rank, size = A.shape
    first, second = np.triu_indices(size, 1)
    pairs = len(first)
    basis = np.zeros((pairs, size, size))
    basis[np.arange(pairs), first, second] = basis[np.arange(pairs), second, first] = 1
    slopes = [
        np.zeros((1, pairs)),
        (A @ basis @ A.T).reshape(pairs, -1).T,
        np.zeros((rank**2, pairs)),
        basis.reshape(pairs, -1).T,
    ]
    offsets = [np.zeros(1), (A @ A.T).ravel(), np.eye(rank).ravel(), np.eye(size).ravel()]
    cones = [qics.cones.QuasiEntr(rank, p / (p + 1)), qics.cones.PosSemidefinite(size)]
    if cap:
        slopes += [np.eye(pairs), -np.eye(pairs)]
        offsets.append(np.full(2 * pairs, cap))
        cones.append(qics.cones.NonNegOrthant(2 * pairs))
    h = np.concatenate(offsets)[:, None]
    G = -np.hstack([np.eye(len(h), 1), np.vstack(slopes)])
    model = qics.Model(c=np.eye(pairs + 1, 1), G=G, h=h, cones=cones)
    return -qics.Solver(model, verbose=0, tol_gap=ACCURACY, tol_feas=ACCURACY).solve()["p_obj"]
