"""Finite-sample readings of Assumption 1, which is itself about a growing sequence of networks."""

import numpy as np
import pandas as pd
from scipy.sparse.linalg import LinearOperator, eigsh

from conicdesign.covariance import RELATED, Covariance
from conicdesign.inference.analysis import Analysis
from conicdesign.inference.cautions import FEW_TERMS
from conicdesign.linalg import Array, slices
from conicdesign.problem.model import DENSE_ORDER

_ERROR_DRAWS = 16


def assumption_checks(analysis: Analysis) -> pd.DataFrame:
    """A row for each part of the assumption: its value, and what to look for."""
    (model, covariance), instruments = analysis.moments, analysis.instruments
    spectrum, shocks = instruments.spectrum, model.shape[1]
    rows = {
        "(a) sparsity": (
            _sparsity(covariance),
            f"few of the {shocks:,} shocks are correlated with one",
        ),
        "(a) largest eigenvalue of W'W": (
            _largest_eigenvalue(analysis),
            "no shock reaches everybody",
        ),
        "(b) smallest positive eigenvalue of S": (
            spectrum.smallest,
            f"not tiny beside the largest, {spectrum.largest:.3g}",
        ),
        "(c) first stage per shock": (instruments.objective / shocks, "well above 0"),
        "(d) independent terms": (spectrum.dimension, f"at least {FEW_TERMS}"),
        "(e) concentration": (_concentration(analysis), "Σ|b|³/(Σb²)^1.5 for iid errors: near 0"),
    }
    return pd.DataFrame(rows.values(), pd.Index(rows, name="condition"), ["value", "wanted"])


def _sparsity(covariance: Covariance) -> int:
    """d(Σ), ignoring correlations under 0.05. A large block is judged by 200 of its rows."""
    most = 1
    for block in covariance.blocks:
        size = len(block.shocks)
        if size <= most:
            continue
        everyone = np.arange(size)
        rows = everyone if size <= DENSE_ORDER else everyone[:: size // 200]
        for span in slices(len(rows), 4_000_000 // size):
            first, second = np.repeat(rows[span], size), np.tile(everyone, len(rows[span]))
            entries = np.abs(block.entries(first, second)).reshape(-1, size)
            related = entries > RELATED * entries.max(axis=1, keepdims=True)
            most = max(most, int(related.sum(axis=1).max()))
    return most


def _largest_eigenvalue(analysis: Analysis) -> float:
    exposure = analysis.model.exposures[0]
    size = exposure.shape[1]

    def times(vectors: Array) -> Array:
        return exposure.T @ analysis.residualize(exposure @ vectors.reshape(size, -1))

    if size <= 50:
        return float(np.linalg.eigvalsh(times(np.eye(size)))[-1])
    operator = LinearOperator((size, size), times, dtype=float)
    return float(eigsh(operator, 1, v0=np.sin(np.arange(1.0, size + 1)), tol=1e-6)[0][0])


def _concentration(analysis: Analysis) -> float:
    errors = np.random.default_rng(0).normal(size=(len(analysis.rows), _ERROR_DRAWS))
    b = np.abs(analysis.instruments.adjoint(analysis.residualize(errors))[0])
    return float(np.mean(np.sum(b**3, axis=0) / np.sum(b**2, axis=0) ** 1.5))
