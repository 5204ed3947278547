"""A network from a file in any of the formats."""

from collections.abc import Callable

from conicdesign.errors import InputError
from conicdesign.exposure.exposure import Exposure
from conicdesign.io.networks import geoda, graphs
from conicdesign.io.networks.edge_list import EdgeList
from conicdesign.io.networks.edge_table import read_edge_table
from conicdesign.io.networks.matching import exposure_of
from conicdesign.io.networks.pajek import read_pajek
from conicdesign.io.networks.wanted import ID_OPTIONS, WEIGHT_OPTION, Wanted
from conicdesign.io.tables import formats
from conicdesign.io.tables.source import Source

_READERS: dict[str, Callable[[Source, Wanted], EdgeList]] = {
    formats.GAL: geoda.read_gal,
    formats.GWT: geoda.read_gwt,
    formats.MARKET: graphs.read_market,
    formats.PAJEK: read_pajek,
    formats.GRAPHML: graphs.read_graphml,
    formats.GEXF: graphs.read_gexf,
    formats.GML: graphs.read_gml,
    formats.NETWORKX: graphs.read_networkx,
}
_WITH_ATTRIBUTES = (formats.GRAPHML, formats.GEXF, formats.GML, formats.NETWORKX)


def read_network(source: Source, wanted: Wanted) -> Exposure:
    """W from a table of edges or from a graph file."""
    kind = formats.format_of(source)
    if kind not in _READERS:
        return exposure_of(read_edge_table(source, wanted), source, wanted)
    if wanted.outcome is not None or wanted.intervention:
        raise InputError(f"{source} is {kind}, which has no columns. Leave out {ID_OPTIONS}.")
    if wanted.weight and kind not in _WITH_ATTRIBUTES:
        raise InputError(f"{source} is {kind}, which has no columns. Leave out {WEIGHT_OPTION}.")
    with formats.reading(source, kind):
        edges = _READERS[kind](source, wanted)
    return exposure_of(edges.without_codes(source), source, wanted)
