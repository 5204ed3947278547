"""Reading unit tables, edge lists and matrices from the files that people really save."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from conicdesign.exposure.exposure import Exposure
from conicdesign.exposure.units import as_index, text_keys
from conicdesign.io.networks.edge_list import edges_of, matched
from conicdesign.io.networks.geoda import read_gal
from conicdesign.io.networks.matrix import matrix_of
from conicdesign.io.tables import unit_table
from conicdesign.io.tables.formats import read_grid
from conicdesign.io.tables.source import FilePath, Source
from conicdesign.io.tables.table import Table, match_name

logger = logging.getLogger(__name__)


def read_units(
    path: FilePath,
    *,
    id_column: str | None = None,
    text: str | Iterable[str] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a table with one row per unit, indexed by its ids as text.

    A column whose cells are all numbers, yes or no, or missing becomes numbers. Others are text.

    Parameters
    ----------
    path
        A CSV, TSV, space-separated, xlsx, Stata or Parquet file.
    id_column
        By default the column called ``unit`` or ``id``, or else the first.
    text
        Columns to keep as they are written, such as group labels like ``007``.
    encoding
        The code page of text that is not Unicode. By default Windows-1252, with a warning.
    delimiter
        One character, or ``"comma"``, ``"semicolon"``, ``"tab"`` or ``"space"``.
    decimal
        ``"."`` or ``","``, for numbers such as 1,234 that can be read either way.
    header
        Whether the first row names the columns. If not, they are ``column1``, ``column2``, …
    sheet
        The name of a workbook's sheet, or its number from 1.
    """
    text = [text] if isinstance(text, str) else list(text)
    source = Source(path, encoding, delimiter, decimal, header, sheet)
    table = Table.read(source, [id_column, *text])
    id_column = unit_table.default_id_column(table) if id_column is None else table.find(id_column)
    index = unit_table.unit_ids(table, id_column)
    labels = {table.find(name) for name in text}
    columns = {
        name: (unit_table.label_column if name in labels else unit_table.value_column)(table, name)
        for name in table.names
        if name != id_column or name in labels
    }
    return pd.DataFrame(columns, index=index)


def find_column(table: pd.DataFrame, name: str, source: FilePath) -> str:
    """The column of ``table``, read from ``source``, that is ``name`` but for case and spaces."""
    return match_name(table.columns, name, source)


def read_edges(
    path: FilePath,
    outcome_units: Iterable[Any] | None = None,
    intervention_units: Iterable[Any] | None = None,
    *,
    outcome: str | None = None,
    intervention: str | None = None,
    weight: str | None = None,
    undirected: bool = False,
    normalize: bool = False,
    drop_unmatched: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    sheet: str | int | None = None,
) -> Exposure:
    """Read W from a table with one row per edge, or from a ``.gal`` file.

    The format options are those of :func:`read_units`, and ``undirected`` and ``normalize`` those
    of :meth:`Exposure.from_edges`.

    Parameters
    ----------
    outcome_units, intervention_units
        Every id on that side, or a table indexed by them. By default, the ids in the file. If
        only outcome units are listed and edges lead to them, they are the intervention units too.
    outcome, intervention, weight
        Column names. By default the ids are ``outcome_unit`` and ``intervention_unit`` or else the
        first two columns, and the weight is ``weight`` or the third of three with no header.
    drop_unmatched
        Leave out the edges with a blank or unlisted id, where otherwise they are an error.
    """
    source = Source(path, encoding, delimiter, decimal, header, sheet)
    rows, columns = _ids(outcome_units, "outcome"), _ids(intervention_units, "intervention")
    if undirected:
        rows, columns = _either(rows, columns), _either(columns, rows)
    if source.suffix == ".gal":
        edges, notes, units = read_gal(source)
        rows, columns = _either(rows, pd.Index(units)), _either(columns, pd.Index(units))
    else:
        known = (_keys(rows) or set()) | (_keys(columns) or set())
        table = Table.read(source, [outcome, intervention, weight], known)
        edges, notes, _ = edges_of(table, outcome, intervention, weight, known)
    if rows is not None and columns is None and edges.intervention.isin(_keys(rows)).any():
        columns = rows
        notes.append(
            "The outcome units are also the units to treat. If they are not, list those with "
            "intervention_units= (--intervention-units)."
        )
    edges, dropped = matched(edges, _keys(rows), _keys(columns), source, drop=drop_unmatched)
    exposure = Exposure.from_edges(edges, rows, columns, undirected=undirected, normalize=normalize)
    return _with_notes(exposure, notes + dropped)


def read_matrix(
    path: FilePath,
    *,
    normalize: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    sheet: str | int | None = None,
) -> Exposure:
    """Read W from a dense matrix, with outcome units as rows and intervention units as columns.

    The first row and the first column may hold ids. A side without them counts 0, 1, …, unless the
    matrix is square and the other side has them. The options are those of :func:`read_units`.
    """
    source = Source(path, encoding, delimiter, decimal, header, sheet)
    weights, rows, columns, notes = matrix_of(read_grid(source))
    return _with_notes(Exposure.from_matrix(weights, rows, columns, normalize=normalize), notes)


def _ids(units: Iterable[Any] | None, side: str) -> pd.Index | None:
    if isinstance(units, pd.DataFrame):
        units = units.index
    return None if units is None else as_index(units, f"The list of {side} units")


def _either(ids: pd.Index | None, fallback: pd.Index | None) -> pd.Index | None:
    return fallback if ids is None else ids


def _keys(ids: pd.Index | None) -> set[str] | None:
    return None if ids is None else set(text_keys(ids))


def _with_notes(exposure: Exposure, notes: list[str]) -> Exposure:
    for note in notes:
        logger.info(note)
    return replace(exposure, notes=(*notes, *exposure.notes))
