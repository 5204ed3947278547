"""The zip file: a manifest, the content as JSON, three pools of numbers, and their checksums."""

import hashlib
import json
import operator
import posixpath
import re
import zipfile
import zlib
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

from conicdesign import memory
from conicdesign.errors import InputError, TooLargeError, listing
from conicdesign.io.tables.source import FilePath

FORMAT = "conicdesign design"
VERSION = 2
MAX_BYTES = 4_000_000_000
"""The most that an archive may unpack to."""

MAX_TEXT_BYTES = 200_000_000
"""The most that its JSON may."""

MANIFEST, CONTENT, CHECKSUMS = "manifest.json", "content.json", "SHA256SUMS"
POOLS = ("floats.bin", "integers.bin", "bits.bin")
_COMPRESSED_UP_TO = 50_000_000
_LITTER = re.compile(r"/$|(?:^|/)(?:__MACOSX/|\._|(?:\.DS_Store|Thumbs\.db|desktop\.ini)$)")


class _File(NamedTuple):
    name: str
    size: int
    open: Callable[[], IO[bytes]]

    def read(self, most: int = MAX_BYTES) -> bytes:
        """No more than the stated size is ever unpacked, whatever the data would give."""
        with self.open() as file:
            return file.read(min(self.size, most))


def write_members(
    path: Path, manifest: Mapping[str, Any], members: Mapping[str, bytes | bytearray]
) -> None:
    """Write the archive, whose bytes depend on nothing else."""
    header = json.dumps({"format": FORMAT, "version": VERSION, **manifest}, indent=2)
    members = {MANIFEST: header.encode(), **members}
    _check_sizes({name: len(data) for name, data in members.items()}, "The design")
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in {**members, CHECKSUMS: _checksums(members)}.items():
            method = zipfile.ZIP_DEFLATED if len(data) <= _COMPRESSED_UP_TO else zipfile.ZIP_STORED
            info = zipfile.ZipInfo(name)
            info.external_attr = 0o644 << 16
            archive.writestr(info, data, method)


def read_members(path: FilePath) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The manifest and the other members, once their version, sizes and checksums are checked."""
    try:
        with ExitStack() as stack:
            place = Path(path).expanduser()
            if place.is_dir():
                files = _unwrapped(_in_folder(place))
            else:
                files = _unwrapped(_in_zip(stack.enter_context(zipfile.ZipFile(place))))
            manifest = _manifest(files, path)
            sizes = {name: file.size for name, file in files.items()}
            _check_sizes(sizes, path)
            if odd := set(files) ^ {MANIFEST, CONTENT, *POOLS, CHECKSUMS}:
                raise damaged(
                    path, f"files were added to it or taken from it ({listing(sorted(odd))})"
                )
            memory.require(sum(sizes.values()) / 4, f"Opening {path}", "Use a larger machine.")
            members = {name: file.read() for name, file in files.items()}
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, UnicodeError) as error:
        raise InputError(
            f"{path} is truncated, damaged or no zip file ({error}). Give the file that "
            "conicdesign wrote, or copy it again."
        ) from None
    if members.pop(CHECKSUMS) != _checksums(members):
        raise damaged(path, "its checksums do not match")
    return manifest, members


def damaged(path: FilePath, how: str) -> InputError:
    """The error for an archive that is not as it was written."""
    return InputError(f"{path} was changed or damaged after it was saved: {how}. Use the original.")


def _manifest(files: Mapping[str, _File], path: FilePath) -> dict[str, Any]:
    try:
        manifest = json.loads(files[MANIFEST].read(100_000))
        ours = manifest["format"] == FORMAT and operator.index(manifest["version"]) >= 1
    except (KeyError, TypeError, ValueError):
        ours = False
    if not ours:
        raise InputError(
            f"{path} is not a design archive. Give the file that conicdesign wrote, which may be "
            "inside it."
        )
    if manifest["version"] > VERSION:
        raise InputError(
            f"{path} has format version {manifest['version']}, from a newer conicdesign. This one "
            f"reads up to version {VERSION}. Upgrade conicdesign."
        )
    return manifest


def _in_zip(archive: zipfile.ZipFile) -> list[_File]:
    def opened(info: zipfile.ZipInfo) -> IO[bytes]:
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise zipfile.BadZipFile("it was packed again by another method: unpack it")
        return archive.open(info)

    return [
        _File(info.filename.replace("\\", "/"), info.file_size, partial(opened, info))
        for info in archive.infolist()
    ]


def _in_folder(folder: Path) -> list[_File]:
    found = (path for pattern in ("*", "*/*") for path in folder.glob(pattern) if path.is_file())
    return [
        _File(path.relative_to(folder).as_posix(), path.stat().st_size, partial(_open, path))
        for path in found
    ]


def _open(path: Path) -> IO[bytes]:
    return path.open("rb")


def _unwrapped(files: list[_File]) -> dict[str, _File]:
    """The files by name, less the folders around them and what file managers leave behind."""
    files = [file for file in files if not _LITTER.search(file.name)]
    folder = posixpath.commonpath(
        [posixpath.dirname(file.name.lstrip("/")) for file in files] or [""]
    )
    named = {posixpath.relpath(file.name.lstrip("/"), folder or "."): file for file in files}
    if len(named) < len(files):
        raise zipfile.BadZipFile("it holds a file twice")
    return named


def _check_sizes(sizes: Mapping[str, int], what: object) -> None:
    text = sum(size for name, size in sizes.items() if name not in POOLS)
    if sum(sizes.values()) > MAX_BYTES or text > MAX_TEXT_BYTES:
        raise TooLargeError(
            f"{what} unpacks to {sum(sizes.values()) / 1e9:,.1f} GB. The limit for an archive is "
            f"{MAX_BYTES / 1e9:g} GB, with {MAX_TEXT_BYTES / 1e6:g} MB of text. Split the study."
        )


def _checksums(members: Mapping[str, bytes | bytearray]) -> bytes:
    lines = (f"{hashlib.sha256(members[name]).hexdigest()}  {name}\n" for name in sorted(members))
    return "".join(lines).encode()
