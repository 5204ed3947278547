"""Refusing work that cannot fit, before anything is allocated."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from conicdesign.errors import TooLargeError

_PROC = Path("/proc/self")
_NOT_WORTH_ASKING = 5e7
_GROUP_FILES = {
    # For each version of Linux's control groups: the limit, the use, and the part that is cache.
    "cgroup2": ("memory.max", "memory.current", ("active_file", "inactive_file")),
    "cgroup": (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}


def available() -> float:
    """Bytes that this process may still take: free memory, within any limit set on it."""
    process = psutil.Process()
    used, room = process.memory_info(), [float(psutil.virtual_memory().available)]
    if hasattr(psutil, "RLIMIT_AS"):
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                room.append(limit - taken)
    for kind, folder in _control_groups():
        limit_file, use_file, caches = _GROUP_FILES[kind]
        with suppress(OSError, ValueError):  # There is no limit here.
            limit = int((folder / limit_file).read_text())
            room.append(limit - used.rss)
            facts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            cached = sum(int(facts.get(name, 0)) for name in caches)
            room.append(limit - int((folder / use_file).read_text()) + cached)
    return min(room)


def _control_groups() -> Iterator[tuple[str, Path]]:
    """The process's own group and all above it. Slurm and systemd set their limits on those."""
    try:
        groups = [line.split(":", 2) for line in (_PROC / "cgroup").read_text().splitlines()]
        mounts = [line.split() for line in (_PROC / "mountinfo").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        kind = "cgroup" if controllers else "cgroup2"
        for mount in mounts:
            if mount[-3] == kind and (kind == "cgroup2" or "memory" in mount[-1].split(",")):
                own, root = PurePosixPath(group), mount[3]
                inside = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
                yield from ((kind, Path(mount[4], part)) for part in (inside, *inside.parents))


def require(floats: float, work: str, remedy: str) -> None:
    """Refuse ``work`` if its peak of about ``floats`` doubles does not fit in memory."""
    need = 8.0 * floats
    if need > _NOT_WORTH_ASKING and need > (room := available()):
        raise TooLargeError(
            f"{work} needs about {need / 1e9:,.1f} GB of memory, and {room / 1e9:,.1f} GB is "
            f"free. {remedy}"
        )
