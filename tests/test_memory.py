import pytest

from conicdesign import memory

V2 = ("0::/slurm/job/step", "cgroup2 cgroup2 rw", "memory.max", "memory.current", "inactive_file")
V1 = (
    "5:cpu:/x\n4:memory:/slurm/job/step",
    "cgroup cgroup rw,memory",
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    "total_inactive_file",
)


@pytest.mark.parametrize(("groups", "kind", "limit", "use", "cache"), [V1, V2])
def test_a_limit_on_a_group_above_the_process_counts(
    tmp_path, monkeypatch, groups, kind, limit, use, cache
):
    job = tmp_path / "fs" / "slurm" / "job"
    (job / "step").mkdir(parents=True)
    (job / "step" / limit).write_text("max\n")
    (job / limit).write_text("100000000000\n")
    (job / use).write_text("99999999000\n")
    (job / "memory.stat").write_text(f"anon 7\n{cache} 234\n")
    (tmp_path / "cgroup").write_text(groups)
    (tmp_path / "mountinfo").write_text(f"30 25 0:26 / {tmp_path / 'fs'} rw shared:4 - {kind}\n")
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    assert memory.available() == 1234
