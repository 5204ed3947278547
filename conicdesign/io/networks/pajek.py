"""Pajek's ``.net`` files.

NetworkX's reader takes every section after the first for more of the first, so that edges after
arcs run one way, and lists of neighbours become weights.
"""

import re
from dataclasses import replace

import numpy as np

from conicdesign.errors import InputError
from conicdesign.io.networks.edge_list import EdgeList
from conicdesign.io.networks.graphs import best_ids
from conicdesign.io.networks.wanted import Wanted
from conicdesign.io.tables.cells import is_number
from conicdesign.io.tables.decoding import read_words
from conicdesign.io.tables.source import Source

_SECTIONS = ("*network", "*vertices", "*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix")


def read_pajek(source: Source, wanted: Wanted) -> EdgeList:
    """Its edges run both ways and its arcs one. In a two-mode file, the first mode is exposed."""
    labels: dict[str, str] = {}
    links: list[tuple[str, str, float, bool]] = []
    relations: set[str] = set()
    section, first_mode, row = "", 0, 0
    for line, words in read_words(source):
        try:
            if words[0].startswith("*"):
                section, row = _SECTIONS[_SECTIONS.index(words[0].lower())], 0
                relations.update(word for word in words[1:2] if word.startswith(":"))
                if len(relations) > 1:
                    raise ValueError
                if section == "*vertices":
                    if labels:
                        raise ValueError
                    source.check_cells(int(words[1]))
                    labels = {str(n): str(n) for n in range(1, int(words[1]) + 1)}
                    first_mode = int(words[2]) if len(words) > 2 else 0
            elif section == "*vertices" and not words[0].startswith("%"):
                name = re.match(r'"([^"]*)"|\S*', " ".join(words[1:]))
                labels[words[0]] = (name and (name[1] or name[0])) or labels[words[0]]
            elif not words[0].startswith("%"):
                row += 1
                found = _links(section, words, row, first_mode)
                links += [link for link in found if labels[link[0]] and labels[link[1]]]
        except (IndexError, KeyError, ValueError):
            raise InputError(
                f"{source}, line {line:,}: {' '.join(words)[:60]!r} is not a line of one Pajek "
                "network with vertices, edges and arcs. Export one relation alone."
            ) from None
    units = best_ids([list(labels.values()), list(labels)], wanted.known)
    ids = dict(zip(labels, units, strict=True))
    if first_mode:
        triples = [(ids[min(a, b, key=int)], ids[max(a, b, key=int)], w) for a, b, w, _ in links]
        return replace(
            EdgeList.among(units, triples), sides=(units[:first_mode], units[first_mode:])
        )
    edges = EdgeList.among(units, [(ids[a], ids[b], weight) for a, b, weight, _ in links])
    return edges.mirrored(np.array([link[3] for link in links], bool))


def _links(
    section: str, words: list[str], row: int, first_mode: int
) -> list[tuple[str, str, float, bool]]:
    """The ends and the weight of each link on a line, and whether it runs both ways."""
    mutual = section.startswith("*edges")
    if section == "*matrix":
        weights = enumerate(map(float, words), 1 + first_mode)
        return [(str(row), str(column), weight, False) for column, weight in weights if weight]
    if section.endswith("list"):
        return [(words[0], other, 1.0, mutual) for other in words[1:]]
    weight = float(words[2]) if len(words) > 2 and is_number(words[2]) else 1.0
    return [(words[0], words[1], weight, mutual)]
