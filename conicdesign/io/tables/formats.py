"""Telling a file's format, and reading its cells with the matching reader."""

from collections.abc import Callable

from conicdesign.errors import ConicDesignError, ConicDesignWarning, InputError
from conicdesign.io.tables.delimited import read_delimited
from conicdesign.io.tables.grid import Grid
from conicdesign.io.tables.source import Source
from conicdesign.io.tables.typed import read_parquet, read_stata
from conicdesign.io.tables.workbook import read_workbook

_Reader = Callable[[bytes, Source], Grid]

_BINARY: dict[str, tuple[str, _Reader]] = {
    ".xlsx": ("an xlsx workbook", read_workbook),
    ".dta": ("a Stata file", read_stata),
    ".parquet": ("a Parquet file", read_parquet),
}
_SIGNATURES = {b"PK\x03\x04": ".xlsx", b"<stata_dta>": ".dta", b"PAR1\x15": ".parquet"}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password. Save it as plain xlsx",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"$FL2": "an SPSS file. Save it as Stata .dta or as CSV",
}


def read_grid(source: Source) -> Grid:
    """The cells of a file in any of the formats. Its first bytes outrank its name."""
    content = source.read()
    if not content:
        raise InputError(f"{source} is empty. Check that it is the file that you mean.")
    for signature, cause in _UNSUPPORTED.items():
        if content.startswith(signature):
            raise InputError(f"{source} is {cause}.")
    signed = (suffix for signature, suffix in _SIGNATURES.items() if content.startswith(signature))
    suffix = next(signed, source.suffix)
    if suffix not in _BINARY:
        return read_delimited(content, source)
    kind, reader = _BINARY[suffix]
    try:
        return reader(content, source)
    except (ConicDesignError, ConicDesignWarning, MemoryError):
        raise
    except Exception as error:  # The libraries raise errors of every kind on a damaged file.
        raise InputError(
            f"{source} cannot be read as {kind} ({error}). It may be damaged, or in another "
            "format. Save it again."
        ) from error
