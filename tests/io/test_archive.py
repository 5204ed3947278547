import json
import shutil
import struct
import subprocess
import sys
import zipfile
from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import conicdesign as cd
from conicdesign.exposure.units import id_text
from conicdesign.io.archive import container, schema
from tests.io.designs import FOLDER, IDS, MAKERS, TABLE, facts

pytestmark = pytest.mark.filterwarnings("ignore:The normal interval")

SAVED = FOLDER / "v1_gaussian.zip"


def repacked(tmp_path, change, source=SAVED):
    with zipfile.ZipFile(source) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    with zipfile.ZipFile(tmp_path / "changed.zip", "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return tmp_path / "changed.zip"


def forged(tmp_path, change, source=SAVED):
    """An archive with changed content, and checksums that match it."""

    def rewrite(members):
        content = json.loads(members["content.json"])
        change(content, members)
        members["content.json"] = json.dumps(content).encode()
        del members["SHA256SUMS"]
        members["SHA256SUMS"] = container._checksums(members)

    return repacked(tmp_path, rewrite, source)


def entry(mapping, *keys):
    for key in keys:
        mapping = dict(mapping["items"])[key]
    return mapping


@pytest.mark.parametrize("name", MAKERS)
def test_released_archives_give_their_draws(name):
    for path in sorted(FOLDER.glob(f"v*_{name}.zip")) or pytest.fail("no archive of this kind"):
        if path.stem.partition("_")[2] == name:
            design = cd.load(path)
            assert facts(design) == json.loads(path.with_suffix(".json").read_text())
            assert cd.verify(design)


@pytest.mark.parametrize("name", MAKERS)
def test_a_design_comes_back_whole(tmp_path, name):
    design = MAKERS[name]()
    cd.save(design, tmp_path / "first.zip")
    cd.save(cd.load(tmp_path / "first.zip"), tmp_path / "second.zip")
    loaded = cd.load(tmp_path / "second.zip")
    assert facts(loaded) == facts(design)
    assert repr(loaded.problem) == repr(design.problem)
    assert repr(cd.evaluate(loaded)) == repr(cd.evaluate(design))
    pd.testing.assert_frame_equal(loaded.problem.covariates, design.problem.covariates)
    arms = list(design.problem.arms or (0, 1))
    seed = next(seed for seed in range(99) if design.draw(seed=seed).nunique() == len(arms))
    g = design.draw(seed=seed)
    y = design.problem.exposure.apply(g == arms[1]) ** 2
    pd.testing.assert_frame_equal(
        cd.estimate(loaded, g, y).tidy(), cd.estimate(design, g, y).tidy()
    )
    if design.certificate:
        assert repr(loaded.certificate) == repr(design.certificate)
        np.testing.assert_equal(loaded.certificate.multipliers, design.certificate.multipliers)
    assert cd.verify(loaded, g=g, seed=seed, fingerprint=design.fingerprint)


IDENTIFIERS = st.one_of(
    st.integers(-(2**70), 2**70),
    st.text(),
    st.floats(0, 1e6),
    st.tuples(st.integers(0, 9), st.text()),
)


@given(st.lists(IDENTIFIERS, min_size=4, max_size=8, unique_by=id_text), st.integers(0, 2**32))
def test_any_ids_survive(tmp_path_factory, ids, seed):
    path = tmp_path_factory.mktemp("ids") / "design.zip"
    network = cd.Exposure.from_matrix(np.tri(len(ids)), ids, ids[::-1])
    design = cd.implement(cd.solve(cd.Problem(network), solver="dual"))
    cd.save(design, path)
    assert cd.load(path).draw(seed=seed).to_dict() == design.draw(seed=seed).to_dict()


def test_declared_constraints_can_be_solved_again_and_nonlinear_ones_say_why_not():
    loaded = cd.load(FOLDER / "v1_mixture.zip")
    assert cd.solve(loaded.problem).objective == pytest.approx(
        loaded.certificate.lower_bound, rel=1e-5
    )
    with pytest.raises(cd.InputError, match="holds no code"):
        cd.solve(cd.load(FOLDER / "v1_coded.zip").problem)


def test_another_design_is_replaced_only_by_force(tmp_path):
    path, first, second = tmp_path / "design.zip", cd.load(SAVED), MAKERS["bernoulli"]()
    cd.save(first, path)
    cd.save(first, path)
    with pytest.raises(cd.InputError, match="already exists"):
        cd.save(second, path)
    assert cd.load(path).fingerprint == first.fingerprint
    cd.save(second, path, force=True)
    assert cd.load(path).fingerprint == second.fingerprint


@given(st.data())
def test_a_damaged_byte_never_changes_a_design_silently(tmp_path_factory, drawn):
    raw = bytearray(SAVED.read_bytes())
    raw[drawn.draw(st.integers(0, len(raw) - 1))] ^= drawn.draw(st.integers(1, 255))
    path = tmp_path_factory.mktemp("damaged") / "design.zip"
    path.write_bytes(raw[: drawn.draw(st.sampled_from([len(raw), len(raw) // 2, 0]))])
    try:
        design = cd.load(path)
    except cd.InputError:
        return
    assert facts(design) == facts(cd.load(SAVED))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.update({"floats.bin": m["floats.bin"][::-1]}), "checksums do not match"),
        (lambda m: m.update({"notes.txt": b""}), "added"),
        (lambda m: m.pop("manifest.json"), "not a design archive"),
        (
            lambda m: m.update(
                {"manifest.json": b'{"format": "conicdesign design", "version": 99}'}
            ),
            "Upgrade",
        ),
    ],
)
def test_changed_foreign_and_newer_archives_are_refused(tmp_path, change, message):
    with pytest.raises(cd.InputError, match=message):
        cd.load(repacked(tmp_path, change))


def test_matching_checksums_do_not_hide_another_design(tmp_path):
    def rename(content, _):
        entry(content, "problem", "intervention_units")["items"]["items"][0] = "008"

    with pytest.raises(cd.InputError, match="changed or damaged"):
        cd.load(forged(tmp_path, rename))

    def move_a_mean(content, members):
        start, floats = entry(content, "means")["start"], members["floats.bin"]
        members["floats.bin"] = floats[:start] + struct.pack("<d", 0.9) + floats[start + 8 :]

    with pytest.raises(cd.InputError, match="fingerprint does not match"):
        cd.load(forged(tmp_path, move_a_mean))


@pytest.mark.parametrize(
    ("which", "factor", "check"), [(0, 1.001, "lower bound"), (1, 0.999, "upper bound")]
)
def test_a_false_claim_fails_verification(tmp_path, which, factor, check):
    def boast(content, _):
        entry(content, "certificate", "bounds")[which] *= factor

    result = cd.verify(cd.load(forged(tmp_path, boast)))
    assert not result
    assert result.checks.index[~result.checks.passed].tolist() == [check]


def test_a_false_bound_over_all_assignments_fails_verification():
    design = cd.load(FOLDER / "v1_exact.zip")
    assert not cd.verify(replace(design, _shifts=[0 * design._shifts[0]])).checks.passed[
        "all assignments"
    ]


def test_another_assignment_or_fingerprint_fails_verification():
    design = cd.load(SAVED)
    g = design.draw(seed=1)
    g[IDS[4]] ^= 1
    assert "1 units differ from the draw for seed 1: '村'" in repr(cd.verify(design, g=g, seed=1))
    assert not cd.verify(design, fingerprint="0" * 64)
    assert not cd.verify(design, g=TABLE.x > 0, seed=1)


@pytest.mark.skipif(
    sys.platform != "linux", reason="the memory cap is set through Linux's RLIMIT_AS"
)
@pytest.mark.parametrize("kind", ["archive", "table"])
def test_input_past_the_limits_is_refused_under_a_memory_cap(tmp_path, kind):
    if kind == "archive":
        path = repacked(tmp_path, lambda members: members.pop("content.json"))
        with (
            zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
            archive.open("content.json", "w") as member,
        ):
            member.writelines([b" " * 10**6] * 300)
    else:
        path = tmp_path / "edges.csv"
        with path.open("wb") as file:
            file.truncate(2 * 10**9)
    code = (
        "import resource, sys, psutil, conicdesign as cd\n"
        f"read = cd.{'load' if kind == 'archive' else 'read_edges'}\n"
        "resource.setrlimit(resource.RLIMIT_AS, [psutil.Process().memory_info().vms + 10**8] * 2)\n"
        "read(sys.argv[1])"
    )
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert "TooLargeError" in done.stderr.splitlines()[-1]
    assert "limit" in done.stderr.splitlines()[-1]


def test_recorded_rows_refuse_another_q():
    problem = cd.load(FOLDER / "v1_coded.zip").problem
    with pytest.raises(cd.InputError, match=r"'Neighbours'.*only at q = 0\.5"):
        cd.solve(problem.replace(constraints=[problem.constraints[0], cd.Budget(0.25)]))


def test_what_would_not_open_again_is_not_written(tmp_path, monkeypatch):
    design = cd.load(SAVED)
    monkeypatch.setitem(vars(design), "fingerprint", "0" * 64)
    with pytest.raises(cd.InputError, match="would not open again"):
        cd.save(design, tmp_path / "design.zip")
    assert not list(tmp_path.iterdir())


ESTIMATES = json.loads((FOLDER / "v1_estimates.json").read_text())


@pytest.mark.parametrize("name", ESTIMATES)
def test_released_archives_give_their_estimates(name):
    design, known = cd.load(FOLDER / f"v1_{name}.zip"), ESTIMATES[name]
    g = design.draw(seed=known["seed"])
    y = design.problem.exposure.apply(g) ** 2
    fit = cd.estimate(design, g, y, vcov="design")
    assert [fit.coef.tolist(), fit.se.tolist()] == [pytest.approx(known[k]) for k in ("coef", "se")]
    test = cd.randomization_test(design, g, y, seed=0, draws=199, statistic="estimate")
    assert test.pvalue == known["pvalue"]


def test_every_field_of_a_stored_class_is_in_the_schema():
    for kind, keys in schema.CLASSES.values():
        assert {field.name for field in fields(kind)} == set(keys)


@pytest.mark.parametrize("folder", ["", "design/", "My files\\design\\"])
def test_an_archive_that_was_unpacked_or_packed_again_opens(tmp_path, folder):
    def as_on_a_mac(members):
        own = {folder + name: members.pop(name) for name in list(members)}
        members |= own | {"__MACOSX/._design": b"x", f"{folder}.DS_Store": b"x", "empty/": b""}

    path = repacked(tmp_path, as_on_a_mac)
    assert facts(cd.load(path)) == facts(cd.load(SAVED))
    if "\\" not in folder:
        shutil.unpack_archive(path, tmp_path / "unpacked")
        assert facts(cd.load(tmp_path / "unpacked")) == facts(cd.load(SAVED))
