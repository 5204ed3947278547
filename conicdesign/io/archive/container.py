"""The zip file: a manifest, the content as JSON, three pools of numbers, and their checksums."""

import hashlib
import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from conicdesign import memory
from conicdesign.errors import InputError, TooLargeError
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
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            manifest = _manifest(archive, path)
            sizes = {info.filename: info.file_size for info in archive.infolist()}
            _check_sizes(sizes, path)
            if sorted(archive.namelist()) != sorted([MANIFEST, CONTENT, *POOLS, CHECKSUMS]):
                raise damaged(path, "files were added to it or taken from it")
            memory.require(sum(sizes.values()) / 4, f"Opening {path}", "Use a larger machine.")
            members = {name: _read(archive, name) for name in sizes}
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


def _manifest(archive: zipfile.ZipFile, path: FilePath) -> dict[str, Any]:
    try:
        manifest = json.loads(_read(archive, MANIFEST, 100_000))
        ours, newer = manifest["format"] == FORMAT, manifest["version"] > VERSION
    except (KeyError, TypeError, ValueError):
        ours = False
    if not ours:
        raise InputError(f"{path} is not a design archive. Give the file that conicdesign wrote.")
    if newer:
        raise InputError(
            f"{path} has format version {manifest['version']}, from a newer conicdesign. This one "
            f"reads up to version {VERSION}. Upgrade conicdesign."
        )
    return manifest


def _read(archive: zipfile.ZipFile, name: str, most: int = MAX_BYTES) -> bytes:
    """No more than the stated size is ever unpacked, whatever the data would give."""
    info = archive.getinfo(name)
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise zipfile.BadZipFile("it was packed again by another method")
    with archive.open(info) as member:
        return member.read(min(info.file_size, most))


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
