"""A program that was written against a release keeps working."""

import json

import pytest

from tests.released import RECORD, interface

RELEASED, TODAY = json.loads(RECORD.read_text()), interface()


def test_every_released_name_is_still_there():
    assert set(RELEASED) - set(TODAY) == set()


@pytest.mark.parametrize("name", [name for name, record in RELEASED.items() if record])
def test_every_released_call_is_still_valid(name):
    then, now = (
        {key: record[name].get(key, []) for key in ("by position", "by keyword", "required")}
        for record in (RELEASED, TODAY)
    )
    assert now["by position"][: len(then["by position"])] == then["by position"]
    assert set(then["by keyword"]) <= {*now["by keyword"], *now["by position"]}
    assert set(now["required"]) <= set(then["required"])
