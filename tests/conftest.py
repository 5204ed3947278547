import os
from collections import namedtuple
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import conicdesign as cd
from conicdesign.parallel import single_threaded

settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """The tests run in as many processes as there are cores."""
    with single_threaded():
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real networks, which is not part of the project."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("CONICDESIGN_DATA", default))
    if not folder.is_dir():
        pytest.skip("the real networks are absent: set CONICDESIGN_DATA to their folder")
    return folder


Experiment = namedtuple("Experiment", "exposure units intervention_units")


def _experiment(folder, intervention_file):
    units = pd.read_csv(folder / "units.csv", index_col="unit")
    treated = pd.read_csv(folder / intervention_file, index_col="unit")
    edges = pd.read_csv(folder / "edges.csv")
    return Experiment(cd.Exposure.from_edges(edges, units.index, treated.index), units, treated)


@pytest.fixture(scope="session")
def cai(data):
    """Cai, de Janvry and Sadoulet (2015): a bipartite network of farmers."""
    return _experiment(data / "cai_2015", "intervention_units.csv")


@pytest.fixture(scope="session")
def schools(data):
    """Miguel and Kremer (2004): 49 schools."""
    return _experiment(data / "miguel_kremer_2004", "units.csv")
