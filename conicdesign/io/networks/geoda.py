"""GeoDa's spatial weights.

The first line gives the number of units, and often the variable that holds their ids. In a ``.gal``
file each unit then has a line with its id and its number of neighbours, and a line with their ids.
In a ``.gwt`` or ``.kwt`` file each line is two ids and a number.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from conicdesign.errors import InputError, warn
from conicdesign.exposure.units import text_keys
from conicdesign.io.networks.edge_list import EdgeList
from conicdesign.io.networks.wanted import NO_WEIGHTS, Wanted
from conicdesign.io.tables.decoding import read_words
from conicdesign.io.tables.source import Source


def read_gal(source: Source, wanted: Wanted) -> EdgeList:
    """An edge from each unit to each of its neighbours."""
    announced, variable, rows = _heading(source)
    units, triples, lines = [], [], []
    for line, record in rows:
        unit, count = record[0], _count(" ".join(record[1:]), source, line)
        line, neighbours = next(rows, (line, [])) if count else (line, [])
        if len(neighbours) != count:
            raise InputError(
                f"{source}, line {line:,}: unit {unit!r} should have {count:,} neighbours, but "
                f"{len(neighbours):,} are listed. Export the file again."
            )
        units.append(unit)
        triples += [(unit, neighbour, 1.0) for neighbour in neighbours]
        lines += [line] * count
    if len(units) != announced or len(set(units)) != announced:
        raise InputError(
            f"{source} announces {announced:,} units, but has {len(units):,} records of "
            f"{len(set(units)):,} units. It may be cut off. Export the file again."
        )
    edges = replace(EdgeList.among(units, triples), lines=np.array(lines))
    return _in_listed_ids(edges, variable, source, wanted)


def read_gwt(source: Source, wanted: Wanted) -> EdgeList:
    """An edge for each line, with its number as the weight."""
    announced, variable, rows = _heading(source)
    triples, lines = [], []
    for line, record in rows:
        try:
            first, second, weight = record
            triples.append((first, second, float(weight)))
        except ValueError:
            raise InputError(
                f"{source}, line {line:,}, is not two ids and a number. Export the file again."
            ) from None
        lines.append(line)
    units = list(dict.fromkeys(unit for first, second, _ in triples for unit in (first, second)))
    if len(units) > announced or (len(units) < announced and not wanted.known):
        raise InputError(
            f"{source} announces {announced:,} units, and its edges name {len(units):,}. If the "
            "rest have no neighbours, list all with outcome_units= (--units)."
        )
    notes = []
    if source.suffix == ".gwt" and wanted.weight is not False:
        notes.append(
            "The third column is the weight. If it holds distances, as GeoDa often writes, use "
            f"{NO_WEIGHTS}."
        )
    edges = replace(EdgeList.among(units, triples, notes), lines=np.array(lines))
    return _in_listed_ids(edges, variable, source, wanted)


def _heading(source: Source) -> tuple[int, str | None, Iterator[tuple[int, list[str]]]]:
    """The number of units, the id variable, and the lines that follow."""
    rows = read_words(source)
    line, words = next(rows, (1, [""]))
    variable = words[-1].strip('"') if len(words) > 3 else None
    announced = _count(words[0] if len(words) == 1 else words[1], source, line)
    return announced, None if variable in ("Unknown", "unknown", "NA") else variable, rows


def _in_listed_ids(
    edges: EdgeList, variable: str | None, source: Source, wanted: Wanted
) -> EdgeList:
    """The file's ids are values of ``variable``, which need not be the unit table's own ids."""
    listed = wanted.rows or wanted.columns
    if listed is None or edges.sides is None:
        return edges
    ids, units = text_keys(listed.ids), edges.sides[0]
    if (column := listed.column(variable) if variable else None) is None:
        counted = any(set(ids) == set(map(str, range(s, s + len(ids)))) for s in (0, 1))
        if (
            counted
            and list(ids) != sorted(ids, key=int)
            and (variable is None or listed.name not in (None, variable.casefold()))
        ):
            warn(
                f"{source} numbers its units by {variable or 'their rows in the map'}, and the "
                "unit table has the same numbers in another order. Check that they mean the same."
            )
        return edges
    if column.isna().any() or column.duplicated().any():
        raise InputError(
            f"{source} takes its ids from {variable}, which has blanks or repeats in the unit "
            "table. Correct that column."
        )
    own = {_plain(key): unit for key, unit in zip(text_keys(pd.Index(column)), ids, strict=True)}
    translate = np.frompyfunc(lambda key: own.get(_plain(key), f"{variable}={key}"), 1, 1)
    units = translate(np.array(units, dtype=object)).tolist()
    return replace(
        edges,
        outcome=translate(edges.outcome),
        intervention=translate(edges.intervention),
        sides=(units, units),
        notes=[*edges.notes, f"The file's ids are matched to the column {variable}, as it says."],
    )


def _plain(key: str) -> str:
    """A column of numbers has lost its leading zeros."""
    return str(int(key)) if key.isdecimal() else key


def _count(text: str, source: Source, line: int) -> int:
    if not text.isdecimal() or len(text) > 12:
        raise InputError(
            f"{source}, line {line:,}: a {source.suffix} file has a count here, not {text[:40]!r}. "
            "If this is an edge list, give it a name that ends in .txt."
        )
    return int(text)
