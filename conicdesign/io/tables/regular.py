"""Splitting a file whose lines are all alike by arrays, making each distinct cell only once."""

import re

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from conicdesign.io.tables.cells import unescape
from conicdesign.io.tables.grid import Grid
from conicdesign.io.tables.source import Source
from conicdesign.linalg import Array

_LONGEST = 40
"""The most bytes in a cell. Every cell takes the room of the longest."""

_QUOTED = re.compile(r' *"([^"]*)"\s*')


def regular_grid(text: str, delimiter: str, source: Source) -> Grid | None:
    """The cells, or None if the file needs the careful parser."""
    if not delimiter.isascii() or (delimiter == " " and "\t" in text):
        return None
    content = np.frombuffer(text.strip("\n").encode(errors="surrogatepass") + b"\n", np.uint8)
    (ends,) = np.nonzero((content == ord(delimiter)) | (content == ord("\n")))
    (last,) = np.nonzero(content[ends] == ord("\n"))
    width, sizes = last[0] + 1, np.diff(ends, prepend=-1) - 1
    if width == 1 or (np.diff(last) != width).any() or sizes.max() > _LONGEST:
        return None
    codes, distinct = _distinct_cells(content, ends - sizes, sizes)
    if '"' in text:
        distinct = [quoted[1] if (quoted := _QUOTED.fullmatch(c)) else c for c in distinct]
        if any('"' in cell for cell in distinct):
            return None
    trimmed = map(str.strip, distinct)
    texts = np.array([*(map(unescape, trimmed) if "'" in text else trimmed)], dtype=object)
    blank = (texts == "")[codes].reshape(-1, width)
    if blank.all(axis=1).any() or (delimiter == " " and blank.any()):
        return None
    lines = np.arange(len(last)) + 1 + len(text) - len(text.lstrip("\n"))
    cells = texts[codes].reshape(-1, width)
    return Grid(source, cells, lines, np.full(len(last), width), delimiter).without(0)


def _distinct_cells(content: Array, starts: Array, sizes: Array) -> tuple[Array, list[str]]:
    """A number for each cell and the text of each number, by comparing eight bytes at a time."""
    room = 8 * (1 + max(sizes.max() - 1, 0) // 8)
    padded = sliding_window_view(np.pad(content, (0, room)), room)[starts]
    padded *= np.arange(room, dtype=np.uint8) < sizes.astype(np.uint8)[:, None]
    codes, *others = (pd.factorize(word)[0] for word in padded.view(np.uint64).T)
    for other in others:
        codes = pd.factorize(codes * (other.max() + 1) + other)[0]
    one_each = np.empty(codes.max() + 1, int)
    one_each[codes] = np.arange(len(codes))
    cells = padded[one_each].view(f"S{room}").ravel().tolist()
    return codes, b"\n".join(cells).decode(errors="surrogatepass").split("\n")
