"""GeoDa's ``.gal`` contiguity files.

After a line with the number of units, each unit has a line with its id and its number of
neighbours, and a line with their ids.
"""

import pandas as pd

from conicdesign.errors import InputError
from conicdesign.io.networks.edge_list import EdgeList
from conicdesign.io.tables.decoding import read_text
from conicdesign.io.tables.source import Source


def read_gal(source: Source) -> EdgeList:
    """An edge from each unit to each of its neighbours."""
    text = read_text(source.read(), source)
    source.check_cells(text.count(" ") + text.count("\t") + text.count("\n"))
    rows = ((line, row.split()) for line, row in enumerate(text.split("\n"), 1) if row.strip())
    line, heading = next(rows, (1, [""]))
    announced = _count(heading[0] if len(heading) == 1 else heading[1], source, line)
    units, edges, lines = [], [], []
    for line, record in rows:
        unit, count = record[0], _count(" ".join(record[1:]), source, line)
        line, neighbours = next(rows, (line, [])) if count else (line, [])
        if len(neighbours) != count:
            raise InputError(
                f"{source}, line {line:,}: unit {unit!r} should have {count:,} neighbours, but "
                f"{len(neighbours):,} are listed. Export the file again."
            )
        units.append(unit)
        edges += [(unit, neighbour, 1.0) for neighbour in neighbours]
        lines += [line] * count
    if len(units) != announced or len(set(units)) != announced:
        raise InputError(
            f"{source} announces {announced:,} units, but has {len(units):,} records of "
            f"{len(set(units)):,} units. It may be cut off. Export the file again."
        )
    return EdgeList(pd.DataFrame(edges, lines, ["outcome", "intervention", "weight"]), [], units)


def _count(text: str, source: Source, line: int) -> int:
    if not text.isdecimal() or len(text) > 12:
        raise InputError(
            f"{source}, line {line:,}: a .gal file has a count here, not {text[:40]!r}. If this is "
            "an edge list, give it a name that ends in .txt."
        )
    return int(text)
