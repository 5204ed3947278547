"""Stata and Parquet files, whose columns have names and types of their own."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd

from conicdesign.errors import import_extra
from conicdesign.io.cells import to_text
from conicdesign.io.decoding import decode_unmarked
from conicdesign.io.grid import Grid
from conicdesign.io.source import Source

_FIRST_UNICODE_STATA = 118


def read_stata(content: bytes, source: Source) -> Grid:
    """The codes in a ``.dta`` file, and its value labels."""
    # pandas has no public way to get the size, the version or each variable's label set.
    with pd.read_stata(io.BytesIO(content), iterator=True, convert_categoricals=False) as reader:
        variables = reader.variable_labels()
        source.check_cells(reader._nobs * len(variables))
        grid = _grid(reader.read(), source)
        label_sets = reader.value_labels()
        labels = {
            column: {str(code): to_text(label) for code, label in label_sets[name].items()}
            for column, name in enumerate(reader._lbllist)
            if name in label_sets
        }
        grid = replace(grid, labels=labels)
        return grid if reader._format_version >= _FIRST_UNICODE_STATA else _recode(grid)


def _recode(grid: Grid) -> Grid:
    """Before Stata 14, text is in the writer's code page, which pandas takes for Latin-1."""
    texts = [*pd.unique(grid.cells.ravel()), *(t for c in grid.labels.values() for t in c.values())]
    foreign = [text for text in texts if not text.isascii()]
    if not foreign:
        return grid
    decoded = decode_unmarked("\x1f".join(foreign).encode("latin-1"), grid.source)
    proper = dict(zip(foreign, decoded.split("\x1f"), strict=True))
    labels = {
        column: {code: proper.get(label, label) for code, label in codes.items()}
        for column, codes in grid.labels.items()
    }
    cells = np.frompyfunc(lambda cell: proper.get(cell, cell), 1, 1)(grid.cells)
    return replace(grid, cells=cells, labels=labels)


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


def _grid(frame: pd.DataFrame, source: Source) -> Grid:
    cells = np.empty((len(frame) + 1, frame.shape[1]), dtype=object)
    for position, (name, column) in enumerate(frame.items()):
        cells[0, position] = to_text(name)
        cells[1:, position] = _texts(column)
    lines = np.flatnonzero((cells != "").any(axis=1))
    return Grid(source, cells[lines], lines, np.full(len(lines), frame.shape[1]), named=True)


def _texts(column: pd.Series) -> np.ndarray:
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:  # Lists and records cannot be hashed.
        codes, distinct = pd.factorize(column.map(str, na_action="ignore"))
    # NumPy's scalars know their precision: a single-precision 0.2 is "0.2", as in a CSV file.
    values = distinct.to_numpy() if distinct.dtype.kind == "f" else distinct.tolist()
    return np.array([*map(to_text, values), ""], dtype=object)[codes]
