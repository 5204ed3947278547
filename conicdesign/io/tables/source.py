"""A file to read, the options that settle its format, and the limits on its size."""

import gzip
import io
import os
import re
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO

from conicdesign import memory
from conicdesign.errors import InputError, TooLargeError, check_choice
from conicdesign.io.tables.cells import name_key

FilePath = str | os.PathLike[str]
Codes = str | float | Iterable[str | float]
MissingCodes = Codes | Mapping[str | None, Codes]

MAX_BYTES = 500_000_000
MAX_CELLS = 50_000_000

_DOUBLES_PER_CELL = 16
_DOUBLES_PER_BYTE = 0.5
_REMEDY = "Keep only the rows and columns that you need, and give a large matrix as an edge list."
_DELIMITER_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", r"\t": "\t", "space": " "}


@dataclass
class Source:
    """A file, and what the user said about its format. An option left as None is detected.

    The options are ``shared`` if they were given for several files at once, and so may have been
    meant for another.
    """

    path: FilePath
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | int | None = None
    missing_codes: MissingCodes = ()
    shared: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise InputError(f"Expected the path of a file, not a {type(self.path).__name__}.")
        if self.header not in (None, True, False):
            raise InputError(f"header must be True, False or None, not {self.header!r}.")
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if self.delimiter is not None:
            self.delimiter = _delimiter(self.delimiter)
        if self.encoding is not None:
            _check_encoding(self.encoding)
        self.asked: set[str] = set()
        """The columns in which codes were looked for."""
        given = self.missing_codes
        self._codes = {
            (column and name_key(column), _code_key(str(code)))
            for column, codes in (given if isinstance(given, Mapping) else {None: given}).items()
            for code in (
                codes if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]
            )
        }

    @property
    def has_codes(self) -> bool:
        """Whether any code for no answer was named."""
        return bool(self._codes)

    def is_code(self, cell: str, column: str = "") -> bool:
        """Whether ``cell`` is a code for no answer there, in any case and perhaps with .0."""
        self.asked.add(name_key(column))
        return any((scope, _code_key(cell)) in self._codes for scope in (None, name_key(column)))

    def __str__(self) -> str:
        return os.fspath(self.path)

    @property
    def suffix(self) -> str:
        """The ending of the file's name, before any .gz."""
        return Path(os.fspath(self.path).lower().removesuffix(".gz")).suffix

    @cached_property
    def content(self) -> bytes:
        """The file's bytes, unpacked if they are gzipped, and within the limit."""
        path = Path(self.path).expanduser()
        try:
            self.check_bytes(path.stat().st_size, "holds")
            with path.open("rb") as file:
                content = self._read(file, "holds at least")
        except OSError as error:
            raise InputError(f"Cannot read {self}: {error.strerror}. Check the path.") from error
        if not content.startswith(b"\x1f\x8b"):
            return content
        try:
            return self._read(gzip.GzipFile(fileobj=io.BytesIO(content)), "unpacks to at least")
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{self} cannot be unpacked ({error}). Copy it again.") from None

    def _read(self, file: IO[bytes] | gzip.GzipFile, verb: str) -> bytes:
        """Neither a pipe nor a packed file knows its size."""
        content = bytearray()
        while chunk := file.read(2**24):
            content += chunk
            self.check_bytes(len(content), verb)
        return bytes(content)

    def check_bytes(self, size: int, verb: str) -> None:
        """Refuse a file that holds, or unpacks to, too many bytes."""
        if size > MAX_BYTES:
            raise TooLargeError(
                f"{self} {verb} {size / 1e6:,.0f} MB, and the limit is {MAX_BYTES / 1e6:,.0f} MB. "
                f"{_REMEDY}"
            )
        memory.require(_DOUBLES_PER_BYTE * size, f"Reading {self}", _REMEDY)

    def check_cells(self, count: int) -> None:
        """Refuse a table with too many cells."""
        if count > MAX_CELLS:
            raise TooLargeError(
                f"{self} has some {count:,} cells, and the limit is {MAX_CELLS:,}. {_REMEDY}"
            )
        memory.require(_DOUBLES_PER_CELL * count, f"Reading {self}", _REMEDY)


def _code_key(cell: str) -> str:
    return re.sub(r"(?<=\d)[.,]0+$", "", cell.strip().casefold().replace("−", "-"))


def _delimiter(given: str) -> str:
    delimiter = _DELIMITER_NAMES.get(str(given).lower(), given)
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(
            f"delimiter must be one character, or comma, semicolon, tab or space, not {given!r}."
        )
    return delimiter


def _check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"There is no encoding called {encoding!r}. Common ones are utf-8, cp1252 (Western "
            "Europe), cp1251 (Cyrillic), gbk (Chinese) and shift_jis (Japanese)."
        ) from None
