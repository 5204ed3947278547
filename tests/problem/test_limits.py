"""What becomes of a block's rows before a solver sees them."""

import numpy as np
import pytest

import conicdesign as cd
from tests.relaxation.reference import network


def limits_of(*constraints):
    (block,) = cd.Problem(network(4), constraints=constraints)._program(0.5).blocks
    return block.limits


@pytest.mark.parametrize(
    ("constraint", "null"),
    [
        (cd.FixedCount(), [1, 1, 1, 1]),
        (cd.Linear(-3 * np.ones((4, 4)), lower=0), [1, 1, 1, 1]),
        (cd.Linear(np.ones((4, 4)) - np.eye(4), upper=-1), [1, 1, 1, 1]),
        (cd.Custom(lambda S: S @ np.ones(4) == 0), [1, 1, 1, 1]),
        (cd.Balance(np.arange(4), 0), [-3, -1, 1, 3]),
        (cd.CorrelationBounds(lower=1, pairs=[(0, 2)]), [1, 0, -1, 0]),
        (cd.CorrelationBounds(upper=-1, pairs=[(0, 2)]), [1, 0, 1, 0]),
    ],
)
def test_a_limit_without_interior_becomes_a_null_vector(constraint, null):
    limits = limits_of(constraint)
    assert len(limits) == 0
    expected = np.outer(null, null) / np.dot(null, null)
    np.testing.assert_allclose(limits.normals @ limits.normals.T, expected, atol=1e-12)


def test_a_limit_with_a_little_room_stays_a_row():
    limits = limits_of(cd.Balance(np.arange(4), 1e-6))
    assert (len(limits), limits.null.size) == (1, 0)


def test_a_row_that_always_holds_is_left_out():
    assert limits_of(cd.Linear(np.eye(4), 1, 1)) is None


@pytest.mark.parametrize(
    ("intervals", "kept"),
    [
        ([(0, None), (0, 0), (0, 0)], [1]),
        ([(-0.5, 0.5), (-0.2, 0.2)], [1]),
        ([(-0.1, 0.5), (-0.3, 0.3), (None, 0.2)], [0, 2]),
    ],
)
def test_of_rows_on_one_matrix_only_the_tightest_stay(intervals, kept):
    limits = limits_of(*(cd.CorrelationBounds(*interval, [(0, 1)]) for interval in intervals))
    assert list(limits.origin) == kept
