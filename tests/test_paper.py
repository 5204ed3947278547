"""The paper's first application, as the benchmark builds it from the published Stata files."""

import numpy as np
import pandas as pd

import conicdesign as cd
from benchmarks import paper


def test_the_stata_files_give_the_network_and_the_published_rmse(data, cai):
    exposure, outcomes, treated = paper.from_stata(data / "cai_2015" / "stata")
    pd.testing.assert_frame_equal(
        exposure.to_frame(),
        cai.exposure.to_frame(),
        check_like=True,
        check_index_type=False,
        check_column_type=False,
    )

    problem = cd.Problem(exposure, blocks=treated.village)
    errors = paper.error_models(
        problem,
        treated.intensive,
        outcomes.takeup_survey,
        outcomes.village,
        None,
        paper.FARMER_SCALES,
    )
    table = cd.simulate(
        cd.implement(cd.solve(problem, solver="dual")), errors, draws=3000, seed=0, vcov="design"
    )
    np.testing.assert_allclose(
        table.rmse, paper.PUBLISHED.loc["farmers", "spillover", "RMSE", "p=2"], rtol=0.12
    )
    assert table.coverage.between(0.93, 0.97).all()
