"""Saving a design, and opening it again."""

import platform
from importlib import metadata
from pathlib import Path
from weakref import WeakKeyDictionary

from conicdesign.atomic import atomic_write
from conicdesign.designs.design import Design, check_design
from conicdesign.errors import InputError, TooLargeError
from conicdesign.io.archive import container, records, schema, values
from conicdesign.io.tables.source import FilePath

_LIBRARIES = ("conicdesign", "numpy", "scipy", "pandas", "cvxpy", "scs", "clarabel")

_files: WeakKeyDictionary[Design, str] = WeakKeyDictionary()


def save(design: Design, path: FilePath, *, force: bool = False) -> None:
    """Write the design, its problem and its certificate to one zip file, whole or not at all.

    A file that holds anything but this same design is replaced only with ``force``.

    Examples
    --------
    >>> W, households = cd.village_network(villages=3, size=12)
    >>> design = cd.implement(cd.solve(cd.Problem(W, other="direct")))
    >>> cd.save(design, "design.zip")
    """
    check_design(design)
    versions = {"python": platform.python_version()} | {name: _version(name) for name in _LIBRARIES}
    manifest = {
        "fingerprint": design.fingerprint,
        "method": design.method,
        "written_with": versions,
    }
    with atomic_write(path, force=force or _holds(path, design)) as temporary:
        container.write_members(temporary, manifest, values.encode(records.record_design(design)))
        try:
            load(temporary)
        except TooLargeError:
            raise
        except InputError as error:
            raise InputError(
                f"{path} was not written, since it would not open again as this design. Use plain "
                "numbers or text for the ids, the covariates and the constraints' arguments."
            ) from error
    _files[design] = Path(path).resolve().name


def load(path: FilePath) -> Design:
    """Open a saved design. It gives the same assignment for the same seed, on any machine.

    It may have been unpacked to a folder, or packed again. A file that is truncated, changed,
    foreign or from a newer version is refused. A constraint that was written as code comes back as
    the linear rows that it stated.

    Examples
    --------
    >>> W, households = cd.village_network(villages=3, size=12)
    >>> design = cd.implement(cd.solve(cd.Problem(W, other="direct")))
    >>> cd.save(design, "design.zip")
    >>> cd.load("design.zip").fingerprint == design.fingerprint
    True
    """
    manifest, members = container.read_members(path)
    try:
        design = records.restore_design(schema.current(values.decode(members), manifest["version"]))
        claims = {"fingerprint": design.fingerprint, "method": design.method}
        changed = [key for key, value in claims.items() if manifest[key] != value]
    except TooLargeError:
        raise
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        raise container.damaged(path, f"its content is not a design ({error})") from error
    if changed:
        raise container.damaged(path, f"its {changed[0]} does not match")
    _files[design] = Path(path).resolve().name
    return design


def file_of(design: Design) -> str | None:
    """The name under which the design was last saved, or from which it was loaded."""
    return _files.get(design)


def _holds(path: FilePath, design: Design) -> bool:
    try:
        return (
            Path(path).is_file()
            and container.read_members(path)[0].get("fingerprint") == design.fingerprint
        )
    except (InputError, OSError):
        return False


def _version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "unknown"
