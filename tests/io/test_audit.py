"""An archive is changed in each of its fields, by somebody who redoes the checksums."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import conicdesign as cd
from conicdesign.io.archive import container, values
from tests.io.designs import FOLDER, MAKERS

pytestmark = pytest.mark.filterwarnings("ignore::conicdesign.errors.ConicDesignWarning")

UNCLAIMED = {"notes", "labelled", "label", "no_direct", "nonlinear"}
"""Words, and what ``verify`` says that it does not check."""


def changes(value, path=()):
    """Each path to a field, with some other values for it."""
    if isinstance(value, dict | list | tuple):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            if key not in UNCLAIMED:
                yield from changes(item, (*path, key))
    elif isinstance(value, bool):
        yield path, not value
    elif isinstance(value, int | float):
        yield from ((path, 0.8 * value - 0.01), (path, 1.2 * value + 0.01))
    elif isinstance(value, str):
        yield from ((path, other) for other in ("exact", "gaussian", "bernoulli") if other != value)
    elif isinstance(value, np.ndarray | sparse.sparray) and value.size:
        yield path, value[::-1] if value.dtype.kind != "f" else value * 0.8
        if isinstance(value, np.ndarray) and value.dtype.kind == "f":
            yield path, np.roll(value, 1, axis=0)


def with_change(record, path, value):
    if not path:
        return value
    changed = copy.copy(record) if isinstance(record, dict) else list(record)
    changed[path[0]] = with_change(record[path[0]], path[1:], value)
    return changed


def claims(design):
    """What a reader of the report is told."""
    certificate = design.certificate
    bounds = [certificate.lower_bound, certificate.upper_bound] if certificate else []
    kept = [measured.satisfied for measured in design._measured.values()]
    return design.method, np.round(np.log(bounds), 3).tolist(), kept


def is_true(design):
    """Whether the bound is one for the stated problem, by solving that anew."""
    if design.certificate is None or design._saved:
        return True
    best = cd.solve(design.problem.replace(blocks="exact"), solver="dual")
    if design.method == "exact":
        best = cd.implement(best, method="exact")
    return design.certificate.upper_bound >= best.certificate.lower_bound * (1 - 1e-5)


@pytest.mark.parametrize("name", MAKERS)
def test_no_changed_field_makes_a_false_claim_that_passes(tmp_path, name):
    source = sorted(FOLDER.glob(f"v?_{name}.zip"))[0]
    original, (manifest, members) = cd.load(source), container.read_members(source)
    record, refused = values.decode(members), 0
    for path, value in changes(record):
        changed = with_change(record, path, value)
        header = manifest | {"method": changed["method"]}
        container.write_members(tmp_path / "d.zip", header, values.encode(changed))
        try:
            design = cd.load(tmp_path / "d.zip")
            passed = cd.verify(design, fingerprint=original.fingerprint).passed
        except cd.ConicDesignError:
            passed = False
        refused += not passed
        if passed and design.certificate:
            assert claims(design)[:2] == claims(original)[:2], path
            assert design.method == "gaussian" or all(claims(design)[2]), path
            if path[:2] == ("problem", "constraints") and name != "gaussian_merged":
                assert is_true(design), path
    assert refused > 5


@pytest.mark.parametrize("method", ["bernoulli", "gaussian", "mixture", "exact"])
def test_coin_flips_cannot_carry_another_certificate(method):
    exact = cd.load(FOLDER / "v1_exact.zip")
    coins = replace(exact, method=method, _moments=cd.bernoulli(exact.problem)._moments)
    assert cd.verify(exact)
    assert not cd.verify(coins)


def test_a_certificate_for_another_q_is_not_this_designs():
    design = cd.load(FOLDER / "v1_gaussian.zip")
    other = cd.solve(design.problem.replace(constraints=[cd.Budget(0.1)])).certificate
    checks = cd.verify(replace(design, certificate=other)).checks
    assert checks.index[~checks.passed].tolist() == ["subject"]
    assert "q = 0.1" in checks.detail["subject"]


def test_a_certificate_for_merged_units_does_not_bound_the_free_problem():
    merged = cd.load(FOLDER / "v1_gaussian_merged.zip")
    free = merged.problem.replace(constraints=merged.problem.constraints[1:])
    assert "merged" in cd.verify(replace(merged, problem=free)).checks.detail["subject"]


def test_stated_probabilities_must_be_those_that_are_drawn():
    design = cd.load(FOLDER / "v1_listed.zip")
    moments = replace(design._moments, shock_means=np.full(10, 0.5))
    assert not cd.verify(replace(design, _moments=moments))
