import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from conicdesign import linalg

seeds = st.integers(0, 10**6)


def low_rank(rows, columns, rank, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns))


@pytest.mark.parametrize(("order", "expected"), [(1, 7), (2, 5), (5_000, 4), (math.inf, 4)])
@pytest.mark.parametrize("scale", [0, 1e-200, 1, 1e200])
def test_a_power_norm_never_overflows(order, expected, scale):
    assert linalg.power_norm(scale * np.array([3, 4]), order) == pytest.approx(
        scale * expected, abs=0, rel=1e-12
    )


@pytest.mark.parametrize("shape", [(6, 9), (320, 310)])
def test_the_root_of_a_spectrum_is_free_of_noise(shape):
    matrix = low_rank(*shape, 3)
    nuclear = np.linalg.svd(matrix, compute_uv=False)[:3].sum()
    assert np.sqrt(linalg.spectrum(matrix)).sum() == pytest.approx(nuclear, rel=1e-13)


def test_the_svd_survives_a_driver_that_fails(monkeypatch):
    def fail(*_, **__):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(np.linalg, "svd", fail)
    left, values, right = linalg.thin_svd(low_rank(5, 3, 2))
    np.testing.assert_allclose(left * values @ right, low_rank(5, 3, 2))


@given(seeds, st.integers(0, 4))
def test_bases_and_factors_have_the_rank_of_the_matrix(seed, rank):
    matrix = low_rank(6, 4, rank, seed)
    basis, factor = linalg.column_basis(matrix), linalg.psd_factor(matrix @ matrix.T, 1e-12)
    assert basis.shape == factor.shape == (6, rank)
    np.testing.assert_allclose(linalg.residualize(basis, matrix), 0, atol=1e-12)
    np.testing.assert_allclose(factor @ factor.T, matrix @ matrix.T, atol=1e-11)


def test_zero_rows_become_independent():
    factor = linalg.unit_rows(np.array([[3.0, 4], [0, 0], [0, 0]]))
    np.testing.assert_allclose(factor @ factor.T, np.eye(3))


def test_divided_differences_pass_into_the_derivative_at_a_tie():
    differences = linalg.divided_differences(np.array([4, 4 + 1e-13, 9]), 0.5)
    np.testing.assert_allclose(differences[0], [1 / 4, 1 / 4, 1 / 5])


@given(st.lists(st.integers(-1, 4), max_size=12))
def test_members_and_labels_are_inverse(labels):
    groups = linalg.members(np.array(labels, int))
    assert linalg.labels_of(groups, len(labels)).tolist() == labels


@given(seeds)
def test_components_are_the_transitive_closure(seed):
    links = np.random.default_rng(seed).random((6, 8)) < 0.2
    labels = linalg.components(sparse.csr_array(links[:2]), sparse.csr_array(links[2:]))
    closure = np.linalg.matrix_power(links.T @ links | np.eye(8, dtype=bool), 8)
    np.testing.assert_array_equal(labels[:, None] == labels, closure)


@given(seeds, st.lists(st.integers(0, 5), max_size=4))
def test_gather_is_indexing_without_the_empty_rows(seed, columns):
    stack = np.maximum(np.random.default_rng(seed).normal(-1, size=(2, 7, 6)), 0)
    rows, dense = linalg.gather([sparse.csc_array(m) for m in stack], np.array(columns, int))
    np.testing.assert_array_equal(rows, np.flatnonzero(stack[..., columns].any(axis=(0, 2))))
    np.testing.assert_array_equal(dense, stack[:, rows][..., columns])


@pytest.mark.parametrize("step", [0, 3, 20])
def test_slices_cover_everything_once(step):
    assert [i for span in linalg.slices(7, step) for i in range(7)[span]] == list(range(7))


@pytest.mark.parametrize("nearly", [0, 1e-5, 1])
def test_a_tall_matrix_is_reduced_whatever_its_rank(nearly):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(900, 320)) * np.logspace(-3, 3, 320)
    matrix[:, 0], matrix[:, 1] = 0, matrix[:, 2] + nearly * matrix[:, 1]
    basis, root = linalg.tall_qr(matrix)
    np.testing.assert_allclose(basis.T @ basis, np.eye(len(root)), atol=1e-9)
    assert np.all(np.abs(basis @ root - matrix) <= 1e-10 * np.abs(matrix).max(axis=0))
    assert not root[:, 0].any()
