"""Reading unit tables, edge lists and matrices from the files that people really save."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

import pandas as pd

from conicdesign.exposure.exposure import Exposure
from conicdesign.exposure.units import as_index
from conicdesign.io.networks.formats import read_network
from conicdesign.io.networks.matrix import read_weights
from conicdesign.io.networks.wanted import Listed, Wanted
from conicdesign.io.tables.cells import name_key
from conicdesign.io.tables.source import FilePath, MissingCodes, Source
from conicdesign.io.tables.table import Table
from conicdesign.io.tables.unit_table import UnitTable


def read_units(
    path: FilePath,
    *,
    id_column: str | None = None,
    text: str | Iterable[str] = (),
    missing_codes: MissingCodes = (),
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
        A CSV, TSV, space-separated, xlsx, Stata, SPSS or Parquet file, perhaps gzipped.
    id_column
        By default the column called ``unit`` or ``id``, or else the first.
    text
        Columns to keep as they are written, such as group labels like ``007``.
    missing_codes
        Values or value labels that stand for no answer, such as ``[-99, "Refused"]``, or a mapping
        from columns to theirs. The ids are never codes.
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

    Examples
    --------
    >>> pd.DataFrame({"id": ["007", "008"], "age": [31, 45]}).to_csv("u.csv", index=False)
    >>> cd.read_units("u.csv").age.to_dict()
    {'007': 31, '008': 45}
    """
    text = [text] if isinstance(text, str) else list(text)
    source = Source(path, encoding, delimiter, decimal, header, sheet, missing_codes)
    units = UnitTable.of(Table.read(source, [id_column, *text]), id_column)
    labels = {units.table.find(name) for name in text}
    columns = {
        name: units.labels(name) if name in labels else units.values(name)
        for name in units.table.names
        if name != units.id_column or name in labels
    }
    return pd.DataFrame(columns, index=units.ids)


def read_edges(
    path: FilePath,
    outcome_units: Iterable[Any] | None = None,
    intervention_units: Iterable[Any] | None = None,
    *,
    outcome: str | None = None,
    intervention: str | Sequence[str] | None = None,
    weight: str | Literal[False] | None = None,
    undirected: bool = False,
    normalize: bool = False,
    drop_unmatched: bool = False,
    missing_codes: MissingCodes = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    sheet: str | int | None = None,
) -> Exposure:
    """Read W from a table with one row per edge, or from a graph file.

    Those are Matrix Market, GraphML, GML, GEXF, Pajek, NetworkX's edge lists, and GeoDa's ``.gal``,
    ``.gwt`` and ``.kwt``. A file that says that its edges are undirected is believed.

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
        ``intervention`` may be several columns, as of the friends that each row names.
        ``weight=False`` makes every edge weigh 1.
    drop_unmatched
        Leave out the edges with a blank or unlisted id, where otherwise they are an error.
    missing_codes
        Ids that stand for nobody, such as ``-99``. A row with one makes no edge.

    Examples
    --------
    >>> edges = pd.DataFrame({"ego": ["a", "a", "b"], "alter": ["b", "c", "c"]})
    >>> edges.to_csv("e.csv", index=False)
    >>> cd.read_edges("e.csv", undirected=True).shape
    (3, 3)
    """
    source = Source(path, encoding, delimiter, decimal, header, sheet, missing_codes)
    ends = [intervention] if isinstance(intervention, str) else list(intervention or ())
    rows, columns = _listed(outcome_units, "outcome"), _listed(intervention_units, "intervention")
    return read_network(
        source, Wanted(rows, columns, outcome, ends, weight, undirected, normalize, drop_unmatched)
    )


def read_matrix(
    path: FilePath,
    outcome_units: Iterable[Any] | None = None,
    intervention_units: Iterable[Any] | None = None,
    *,
    id_column: str | None = None,
    drop_unmatched: bool = False,
    normalize: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    sheet: str | int | None = None,
) -> Exposure:
    """Read W from a dense matrix, with outcome units as rows and intervention units as columns.

    The first row and the first column may hold ids. A side without them counts 0, 1, …, unless the
    matrix is square and the other side has them. ``id_column`` names the column of the rows' ids.
    The other options are those of :func:`read_edges`.

    Examples
    --------
    >>> pd.DataFrame([[0, 1], [1, 0]], ["a", "b"], ["a", "b"]).to_csv("w.csv")
    >>> cd.read_matrix("w.csv").outcome_units.tolist()
    ['a', 'b']
    """
    source = Source(path, encoding, delimiter, decimal, header, sheet)
    rows, columns = _listed(outcome_units, "outcome"), _listed(intervention_units, "intervention")
    wanted = Wanted(rows, columns, normalize=normalize, drop_unmatched=drop_unmatched)
    return read_weights(source, wanted, lambda _: id_column)


def _listed(units: Iterable[Any] | None, side: str) -> Listed | None:
    if units is None:
        return None
    what = f"The list of {side} units"
    if not isinstance(units, pd.DataFrame):
        return Listed(as_index(units, what))
    ids, columns = as_index(units.index, what), {name_key(k): v for k, v in units.items()}
    return Listed(ids, lambda name: columns.get(name_key(name)))
