"""The graph formats that NetworkX and SciPy read."""

import io
import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from conicdesign.errors import InputError, listing, warn
from conicdesign.exposure.units import id_text
from conicdesign.io.networks.edge_list import EdgeList
from conicdesign.io.networks.wanted import NO_WEIGHTS, WEIGHT_OPTION, Wanted
from conicdesign.io.tables.cells import name_key
from conicdesign.io.tables.decoding import read_text
from conicdesign.io.tables.source import Source


def read_market(source: Source, wanted: Wanted) -> EdgeList:
    """A Matrix Market file, whose rows and columns are the units 1, 2, …"""
    from scipy import sparse
    from scipy.io import mminfo, mmread

    content = read_text(source.content, source).encode()
    height, width, entries, _, field, _ = mminfo(io.BytesIO(content))
    source.check_cells(height + width + 3 * entries)
    if field == "complex":
        raise InputError(f"{source} holds complex numbers. Save the weights as real ones.")
    matrix = sparse.coo_array(mmread(io.BytesIO(content)))
    ids = np.array([str(n) for n in range(1, max(height, width) + 1)], dtype=object)
    sides = ids[:height].tolist(), ids[:width].tolist()
    notes = ["The units are numbered from 1, as in the file."]
    return EdgeList(ids[matrix.row], ids[matrix.col], matrix.data.astype(float), notes, sides=sides)


def read_graphml(source: Source, wanted: Wanted) -> EdgeList:
    """igraph numbers its nodes n0, n1, … and keeps their ids as names."""
    import networkx

    return _edges_of(networkx.read_graphml(io.BytesIO(source.content)), source, wanted, "name")


def read_gexf(source: Source, wanted: Wanted) -> EdgeList:
    """Gephi's own format."""
    import networkx

    return _edges_of(networkx.read_gexf(io.BytesIO(source.content)), source, wanted, None)


def read_gml(source: Source, wanted: Wanted) -> EdgeList:
    """GML's own ids must be whole numbers, so other programs keep theirs as labels."""
    import networkx

    graph = networkx.parse_gml(read_text(source.content, source), label=None)
    return _edges_of(
        graph, source, wanted, "label" if networkx.get_node_attributes(graph, "label") else "name"
    )


def read_networkx(source: Source, wanted: Wanted) -> EdgeList:
    """Two ids and a dictionary on each line. It says nothing of direction, nor of lone units."""
    import networkx

    lines = [
        line
        for line in read_text(source.content, source).split("\n")
        if line.strip() and line[0] != "#"
    ]
    delimiter = lines[0][lines[0].index("{") - 1].strip() or None
    if short := [line for line in lines if not re.search(r"\{.*\}\s*$", line)]:
        raise ValueError(f"the line {short[0][:60]!r} has no dictionary")
    graph = networkx.parse_edgelist(lines, None, delimiter, networkx.MultiDiGraph)
    return replace(_edges_of(graph, source, wanted, None), sides=None)


def best_ids(candidates: list[list[str]], known: Collection[str]) -> list[str]:
    """The first of the ways to name the nodes that is distinct, and matches the most listed ids."""
    distinct = [ids for ids in candidates if all(ids) and len(set(ids)) == len(ids)]
    return max(distinct, key=lambda ids: sum(unit in known for unit in ids))


def _edges_of(graph: Any, source: Source, wanted: Wanted, usual: str | None) -> EdgeList:
    """``usual`` is the attribute that holds the ids, if the format's own are only numbers."""
    named = {
        key: [id_text(data.get(key, "")).strip() for _, data in graph.nodes(data=True)]
        for key in dict.fromkeys([usual, None, "name", "label", "id"])
    }
    named[None] = [id_text(node) for node in graph]
    units = best_ids(list(named.values()), wanted.known)
    key = next(key for key, ids in named.items() if ids is units)
    notes = [f"The ids are the nodes' attribute {key!r}."] * (key is not None)
    ids, defaults = dict(zip(graph, units, strict=True)), graph.graph.get("edge_default", {})
    links = [(ids[i], ids[k], defaults | data) for i, k, data in graph.edges(data=True)]
    weight = _weight_key([data for _, _, data in links], source, wanted)
    edges = EdgeList.among(
        units, [(i, k, float(data.get(weight, 1))) for i, k, data in links], notes
    )
    return replace(edges, undirected=not graph.is_directed())


def _weight_key(attributes: list[dict[str, Any]], source: Source, wanted: Wanted) -> str | None:
    if wanted.weight is False:
        return None
    values = {key: value for data in attributes for key, value in data.items() if key != "id"}
    found = next(
        (key for key in values if name_key(key) == name_key(wanted.weight or "weight")), None
    )
    if found is None and wanted.weight:
        raise InputError(
            f"The edges of {source} have no attribute {wanted.weight!r}, only [{listing(values)}]."
        )
    numbers = [key for key, value in values.items() if isinstance(value, int | float)]
    if found is None and numbers:
        warn(
            f"{source}: every edge weighs 1, and their attributes {listing(numbers)} are not used. "
            f"Choose one with {WEIGHT_OPTION}, or say {NO_WEIGHTS}."
        )
    return found
