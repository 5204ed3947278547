from hypothesis import given
from hypothesis import strategies as st

from tests.random_jobs import ENUMERATED, check_job, random_study


@given(st.integers(0, 2**31), st.sampled_from([ENUMERATED, 16]))
def test_a_random_study_ends_in_a_right_design_or_a_true_refusal(seed, largest):
    check_job(random_study(seed, largest))


def test_most_random_studies_end_in_a_design():
    outcomes = [check_job(random_study(seed, ENUMERATED))[0] for seed in range(8)]
    assert outcomes.count("designed") > 4
