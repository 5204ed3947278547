import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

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
