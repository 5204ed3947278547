"""Telling a file's format, and reading its cells with the matching reader."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from conicdesign.errors import ConicDesignError, ConicDesignWarning, InputError
from conicdesign.io.tables.delimited import read_delimited
from conicdesign.io.tables.grid import Grid
from conicdesign.io.tables.source import Source
from conicdesign.io.tables.typed import read_parquet, read_spss, read_stata
from conicdesign.io.tables.workbook import read_workbook

TEXT = "text"
WORKBOOK = "an xlsx workbook"
MARKET, PAJEK = "a Matrix Market file", "a Pajek file"
GRAPHML, GEXF, GML = "a GraphML file", "a GEXF file", "a GML file"
GAL, GWT = "a .gal file", "a .gwt or .kwt file"
NETWORKX = "a NetworkX edge list"

_TABLES: dict[str, Callable[[bytes, Source], Grid]] = {
    WORKBOOK: read_workbook,
    "a Stata file": read_stata,
    "an SPSS file": read_spss,
    "a Parquet file": read_parquet,
}

_NETWORKS = (MARKET, PAJEK, GRAPHML, GEXF, GML, GAL, GWT, NETWORKX)

_ZIP = rb"PK\x03\x04"
_FORMATS: dict[str, tuple[bytes | None, str]] = {
    # The pattern of a file's first bytes, and the endings that count where none matches.
    "an OpenDocument file": (_ZIP + rb".{26}mimetype", ""),
    "a NumPy file": (rb"\x93NUMPY|" + _ZIP + rb".{26}[\w.]+\.npy", ""),
    WORKBOOK: (_ZIP, ".xlsx .xlsm"),
    "a Stata file": (rb"<stata_dta>", ".dta"),
    "an SPSS file": (rb"\$FL[23]", ".sav .zsav"),
    "a Parquet file": (rb"PAR1\x15", ".parquet"),
    MARKET: (rb"(?i)%%MatrixMarket", ""),
    PAJEK: (rb"(?i)(?:\s*%[^\n]*\n)*\s*\*(?:vertices|network)\b", ""),
    GRAPHML: (rb"\s*<.*<graphml\b|\s*<graphml\b", ".graphml"),
    GEXF: (rb"\s*<.*<gexf\b|\s*<gexf\b", ".gexf"),
    GML: (rb"(?:\s*(?:#|Creator |Version )[^\n]*\n)*\s*graph\s*\[", ""),
    NETWORKX: (rb"(?:#[^\n]*\n)*[^\n{\"]+[ \t,;]\{(?:'[^\n]*)?\}[ \t\r]*(?:\n|$)", ""),
    GAL: (None, ".gal"),
    GWT: (None, ".gwt .kwt"),
    "an old .xls workbook, or one with a password": (rb"\xd0\xcf\x11\xe0", ""),
    "compressed by bzip2, xz, 7-Zip, RAR or Zstandard": (
        rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd",
        "",
    ),
    "a tar archive": (rb".{257}ustar[\0 ]", ""),
    "an R data file": (rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]", ".rds .rdata .rda"),
    "a SAS file": (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", ".sas7bdat .xpt"),
    "a MATLAB file": (rb"MATLAB \d", ""),
    "an HDF5 file": (rb"\x89HDF", ""),
    "a Feather file": (rb"ARROW1|FEA1", ""),
    "a Python pickle": (rb"\x80[\x02-\x05]", ".pkl .pickle"),
    "an SQLite database or a GeoPackage": (rb"SQLite format 3", ""),
    "part of a shapefile": (rb"\0\0\x27\x0a", ".shp .shx .dbf"),
    "an ArcGIS weights file": (None, ".swm"),
    "a PDF document": (rb"%PDF-", ""),
    "an HTML or XML document": (rb"(?i)\s*<(?:\?xml|!doctype|html|table)", ""),
    "JSON": (rb"\s*(?:\{\s*\"[^\n]*\"\s*:|\[\s*[\[{])", ".json .geojson .jsonl"),
    "a Graphviz file": (rb"\s*(?:strict\s+)?(?:di)?graph\b[^\n,;\t]*\{", ".dot .gv"),
    "a UCINET file": (rb"(?i)\s*dl[\s,]+n[rc]?\s*=|\*node data", ".dl .vna .##h .##d"),
    "a GDF file": (rb"nodedef>", ""),
    "a DIMACS file": (rb"(?:c[^\n]*\n)*p (?:edge|sp|col) \d+ \d+", ""),
    "an adjacency list": (None, ".adjlist .metis"),
    "a Trivial Graph Format, LEDA or LGL file": (None, ".tgf .lgl .gw"),
}


def format_of(source: Source) -> str:
    """What the file is, in words. Its first bytes outrank its name."""
    start = source.content[:4096]
    if start.startswith((b"\xff\xfe", b"\xfe\xff")):
        start = start.decode("utf-16", "ignore").encode()
    start = start.removeprefix(b"\xef\xbb\xbf")
    for name, (pattern, _) in _FORMATS.items():
        if pattern and re.match(pattern, start, re.DOTALL):
            return name
    return next(
        (name for name, (_, ends) in _FORMATS.items() if source.suffix in ends.split()), TEXT
    )


def read_grid(source: Source) -> Grid:
    """The cells of a table in any of the formats."""
    if not source.content:
        raise InputError(f"{source} is empty. Check that it is the file that you mean.")
    kind = format_of(source)
    if kind == TEXT:
        return read_delimited(source.content, source)
    if kind in _NETWORKS:
        raise InputError(
            f"{source} is {kind}, which holds a network and not a table. Give it as the edges."
        )
    if kind not in _TABLES:
        raise InputError(
            f"{source} is {kind}, which cannot be read. Save the table as CSV, xlsx, Stata .dta, "
            "SPSS .sav or Parquet, plain or gzipped."
        )
    with reading(source, kind):
        return _TABLES[kind](source.content, source)


@contextmanager
def reading(source: Source, kind: str) -> Iterator[None]:
    """Libraries raise errors of every kind on a damaged file. Name the file and its format."""
    try:
        yield
    except (ConicDesignError, ConicDesignWarning, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{source} cannot be read as {kind} ({error}). It may be damaged, or in another "
            "format. Save it again."
        ) from error
