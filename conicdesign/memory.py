"""Refusing work that cannot fit, before anything is allocated."""

from pathlib import Path

import psutil

from conicdesign.errors import TooLargeError

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_NOT_WORTH_ASKING = 5e7


def available() -> float:
    """Bytes that this process may still take: free memory, within any limit set on it."""
    process = psutil.Process()
    room = [float(psutil.virtual_memory().available)]
    if hasattr(psutil, "RLIMIT_AS"):
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            room.append(limit - process.memory_info().vms)
    if _CONTAINER_LIMIT.exists() and (text := _CONTAINER_LIMIT.read_text().strip()).isdigit():
        room.append(int(text) - process.memory_info().rss)
    return min(room)


def require(floats: float, work: str, remedy: str) -> None:
    """Refuse ``work`` if its peak of about ``floats`` doubles does not fit in memory."""
    need = 8.0 * floats
    if need > _NOT_WORTH_ASKING and need > (room := available()):
        raise TooLargeError(
            f"{work} needs about {need / 1e9:,.1f} GB of memory, and {room / 1e9:,.1f} GB is "
            f"free. {remedy}"
        )
