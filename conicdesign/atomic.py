"""Writing a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from conicdesign.errors import InputError


def check_writable(path: str | os.PathLike[str], *, force: bool) -> None:
    """Refuse a destination that :func:`atomic_write` would refuse, before the work is done."""
    target = _resolve(path)
    if os.path.isdir(target):  # noqa: PTH112 (Path.is_dir raises where a folder is unreadable)
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if not os.path.isdir(target.parent):  # noqa: PTH112
        raise InputError(f"Cannot write {path}: there is no folder {target.parent}. Create it.")
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {path}: its folder is read-only. Choose another.")
    if os.path.lexists(target) and not target.is_file():
        raise InputError(f"{path} is not an ordinary file. Choose another name.")
    if os.path.lexists(target) and not force:
        raise InputError(f"{path} already exists. To replace it, pass force=True (--force).")


@contextmanager
def atomic_write(path: str | os.PathLike[str], *, force: bool) -> Iterator[Path]:
    """Yield a temporary path that becomes ``path`` if the block succeeds.

    What a killed process leaves behind cannot be taken for a result, since it ends in
    ``.partial``. A file that is replaced keeps its permissions, and a symbolic link is written
    through.
    """
    check_writable(path, force=force)
    target = _resolve(path)
    temporary = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        temporary.touch(exist_ok=False)
        try:
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            check_writable(path, force=force)  # The file may have appeared in the meantime.
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Check that the disk has room and "
            "that no other program has the file open."
        ) from error


def _resolve(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.realpath(Path(path).expanduser()))
