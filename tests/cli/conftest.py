import json

import pytest
from click.testing import CliRunner

import conicdesign as cd
from conicdesign.cli import main


@pytest.fixture
def study(tmp_path, monkeypatch):
    """A folder with a small study's files, as the working directory."""
    network, households = cd.village_network(6, 12)
    weights = network.to_frame().stack().rename_axis(["who", "friend"]).rename("weight")
    weights[weights > 0].to_csv(tmp_path / "edges.csv")
    households.to_csv(tmp_path / "units.csv")
    monkeypatch.chdir(tmp_path)
    return network, households


@pytest.fixture
def run():
    """Run a command in this process. With --json, return what it printed."""

    def invoke(line, status=0):
        result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return json.loads(result.stdout) if "--json" in line else result

    return invoke
