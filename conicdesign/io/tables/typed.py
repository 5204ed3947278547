"""Stata, SPSS and Parquet files, whose columns have names and types of their own."""

import io
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from conicdesign.errors import InputError, import_extra
from conicdesign.io.tables.cells import to_text
from conicdesign.io.tables.grid import Grid
from conicdesign.io.tables.source import Source

_FIRST_UNICODE_STATA = 118


def read_stata(content: bytes, source: Source) -> Grid:
    """The codes in a ``.dta`` file, and its value labels. A date is Stata's own number."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UnicodeWarning)
            return _read_stata(content, source, as_bytes=False)
    except UnicodeWarning:  # It claims to be UTF-8, and is not.
        return _read_stata(content, source, as_bytes=True)


def _read_stata(content: bytes, source: Source, *, as_bytes: bool) -> Grid:
    """pandas has no public way to the size, the version, the encoding or a variable's labels."""
    options = {"iterator": True, "convert_categoricals": False, "convert_dates": False}
    with pd.read_stata(io.BytesIO(content), **options) as reader:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnicodeWarning)  # Of descriptions, which are not used.
            variables = reader.variable_labels()
        source.check_cells(reader._nobs * len(variables))
        undecoded = as_bytes or reader._format_version < _FIRST_UNICODE_STATA
        if undecoded:
            reader._encoding = "latin-1"
        blanks = " \t\r\n" if undecoded else None  # Other bytes may be part of a character.
        grid = _grid(reader.read(), source, blanks)
        label_sets = reader.value_labels()
        labels = {
            column: {str(code): label.strip(blanks) for code, label in label_sets[name].items()}
            for column, name in enumerate(reader._lbllist)
            if name in label_sets
        }
    return replace(grid, labels=labels, undecoded=undecoded)


def read_spss(content: bytes, source: Source) -> Grid:
    """The codes in a ``.sav`` file and its value labels. What it declares missing is blank."""
    read = partial(import_extra("pyreadstat", "spss").read_sav, disable_datetime_conversion=True)
    size = read(io.BytesIO(content), metadataonly=True)[1]
    source.check_cells((size.number_rows or 0) * size.number_columns)
    frame, about = read(io.BytesIO(content))
    labels = {
        frame.columns.get_loc(name): {to_text(code): label.strip() for code, label in own.items()}
        for name, own in about.variable_value_labels.items()
    }
    return replace(_grid(frame, source), labels=labels)


def read_parquet(content: bytes, source: Source) -> Grid:
    """The cells of a Parquet file, with any index that pandas stored as the first columns."""
    import_extra("pyarrow", "parquet")
    from pyarrow import parquet

    metadata = parquet.read_metadata(io.BytesIO(content))
    source.check_cells(metadata.num_rows * metadata.num_columns)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    source.check_bytes(sum(group.total_byte_size for group in groups), "unpacks to")
    # As a dictionary, a long text that is repeated takes its room once.
    file = parquet.ParquetFile(io.BytesIO(content), read_dictionary=range(metadata.num_columns))
    frame = file.read().to_pandas(integer_object_nulls=True)
    if any(frame.index.names) or not frame.index.equals(pd.RangeIndex(len(frame))):
        names = [name or "" for name in frame.index.names]
        repeated = all(name in frame.columns for name in names)
        frame = frame.reset_index(names=names, drop=repeated, allow_duplicates=True)
    return _grid(frame, source)


def _grid(frame: pd.DataFrame, source: Source, blanks: str | None = None) -> Grid:
    if frame.empty:
        raise InputError(f"{source} has no rows. Check that it is the file that you mean.")
    cells = np.empty((len(frame) + 1, frame.shape[1]), dtype=object)
    for position, (name, column) in enumerate(frame.items()):
        cells[0, position] = to_text(name).strip()
        cells[1:, position] = _texts(column, blanks)
    lines = np.flatnonzero((cells != "").any(axis=1))
    return Grid(source, cells[lines], lines, np.full(len(lines), frame.shape[1]), named=True)


def _texts(column: pd.Series, blanks: str | None) -> np.ndarray:
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:  # Lists and records cannot be hashed.
        codes, distinct = pd.factorize(column.map(str, na_action="ignore"))
    # NumPy's scalars know their precision: a single-precision 0.2 is "0.2", as in a CSV file.
    values = distinct.to_numpy() if distinct.dtype.kind == "f" else distinct.tolist()
    return np.array([*(to_text(value).strip(blanks) for value in values), ""], dtype=object)[codes]
