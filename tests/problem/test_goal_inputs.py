"""What the goals make of input that is easy to get wrong."""

import numpy as np
import pandas as pd
import pytest

import conicdesign as cd
from tests.support import optimal

NETWORK, HOUSEHOLDS = cd.village_network(villages=4, size=12, friends=4)
PROBLEM = cd.Problem(NETWORK, other="direct")
SD = pd.Series(np.random.default_rng(1).uniform(30, 300, 48), HOUSEHOLDS.index)


@pytest.mark.parametrize("size", [5, 6])
def test_whole_groups_identify_the_global_effect_alone(size):
    groups = pd.Series(np.arange(24 * size) // size)
    exposure = cd.Exposure.from_groups(groups, leave_out=True)
    problem = cd.Problem(exposure, other="direct", target="gate")
    design = cd.cluster(problem, groups)
    g = design.draw(seed=1)
    y = 2 * g + np.sin(g.index)
    for refused in (
        lambda: cd.evaluate(design),
        lambda: cd.estimate(design, g, y, equal_weights=True),
        lambda: cd.solve(problem.replace(constraints=[cd.Together(groups)])),
        lambda: problem.replace(other={"twin": exposure * 0.3}),
    ):
        with pytest.raises(cd.InputError, match=r"told apart.*other=\{\}"):
            refused()
    difference = y[g == 1].mean() - y[g == 0].mean()
    assert cd.estimate(design, g, y, other={}).coef["gate"] == pytest.approx(difference)


def test_sigma_is_the_outcomes_own_beside_known_errors():
    design, typical = optimal(PROBLEM.replace(errors=SD)), np.sqrt(np.mean(SD**2))
    for options in ({}, {"icc": 0}):
        own, halved = (
            cd.minimum_detectable_effect(design, sigma=sigma, vcov="design", **options)
            for sigma in (None, typical / 2)
        )
        assert halved == pytest.approx(own / 2)


def test_units_that_are_left_out_need_no_standard_deviation():
    design, y = cd.bernoulli(PROBLEM), HOUSEHOLDS.wealth[5:]
    some, every = (
        cd.estimate(design, design.draw(seed=0), y, missing="drop", errors=sd).coef
        for sd in (SD[5:], SD)
    )
    np.testing.assert_allclose(some, every)
    with pytest.raises(cd.InputError, match="standard deviation"):
        cd.estimate(design, design.draw(seed=0), y, missing="drop", errors=SD[6:])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"equal_weights": "no"}, "True or False"),
        ({"target": ["spillover", "direct"]}, "need weights"),
        (
            {
                "covariates": HOUSEHOLDS.wealth,
                "errors": cd.ErrorModel.from_baseline(HOUSEHOLDS[["wealth"]].assign(later=SD)),
            },
            "'wealth' is constant, or among the covariates",
        ),
    ],
)
def test_refusals_name_the_cause(changes, message):
    with pytest.raises(cd.InputError, match=message):
        PROBLEM.replace(**changes)
