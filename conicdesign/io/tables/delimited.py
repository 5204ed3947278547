"""Text split by commas, semicolons, tabs, bars or spaces."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from conicdesign.errors import InputError
from conicdesign.io.tables.cells import is_number, unescape
from conicdesign.io.tables.decoding import read_text
from conicdesign.io.tables.grid import Grid
from conicdesign.io.tables.layout import ID_NAMES
from conicdesign.io.tables.regular import regular_grid
from conicdesign.io.tables.source import Source

logger = logging.getLogger(__name__)

# On a tie the earlier one wins, since a comma may also be a decimal mark.
DELIMITERS = "\t;|,"
_SAMPLE_LINES = 200
_EXCEL_HINT = re.compile(r'"?sep=([^"\n])"?[,;]*\n', re.IGNORECASE)
_COMMENTS = re.compile(r"(?:\s*(?:#+|%+)(?: [^\n]*)?\n)+")


def read_delimited(content: bytes, source: Source) -> Grid:
    """The cells of a text file."""
    text = read_text(content, source)
    if hint := _EXCEL_HINT.match(text):
        text = text[hint.end() - 1 :]
    text, comments = _without_comments(text, source)
    source.check_cells(text.count("\n"))
    sample = [line[0] for line in islice(re.finditer(r"[^\n]+", text), _SAMPLE_LINES)]
    delimiter = hint[1] if hint else _choose_delimiter(sample, source)
    source.check_cells(_count_cells(text, delimiter))
    if grid := regular_grid(text, delimiter, source):
        return replace(grid, comments=comments)
    rows = _rows(text, delimiter, source)
    if re.search(r"'[=+\-@]", text):
        rows = ((line, list(map(unescape, row))) for line, row in rows)
    if _has_row_names(sample, delimiter):
        rows = ((line, ["", *row] if line == 1 else row) for line, row in rows)
    return replace(Grid.from_rows(source, rows, delimiter), comments=comments)


def _without_comments(text: str, source: Source) -> tuple[str, str]:
    """The text with empty lines for the comments at its top, and those comments."""
    if not (comments := _COMMENTS.match(text)):
        return text, ""
    count = comments[0].count("\n")
    logger.info("%s: skipped %d lines of comment at the top.", source, count)
    return "\n" * count + text[comments.end() :], comments[0]


def _count_cells(text: str, delimiter: str) -> int:
    if delimiter != " ":
        return text.count(delimiter) + text.count("\n")
    if "  " not in text and "\t" not in text:
        return text.count(" ") + text.count("\n")
    chunks = (text[start : start + 2**20] for start in range(0, len(text), 2**20))
    return sum(len(chunk.split()) for chunk in chunks)


def _choose_delimiter(sample: list[str], source: Source) -> str:
    """The given delimiter, unless it splits no line and another plainly splits them all."""
    given = source.delimiter
    if given is not None and max(_widths(sample, given), default=1) > 1:
        return given
    detected = _detect_delimiter(sample, source.suffix)
    if given is None:
        return detected
    plain = _only_numbers(sample) if detected == " " else len(set(_widths(sample, detected))) == 1
    return detected if plain else given


def _detect_delimiter(sample: list[str], suffix: str) -> str:
    best = max(DELIMITERS, key=lambda delimiter: _agreement(sample, delimiter))
    widths = _widths(sample, best)
    spaced = _agreement(sample, " ")
    if sample and sample[0].strip(' "').lower() in ID_NAMES:
        return ","  # One column, of names that may have spaces in them.
    numbers = _only_numbers(sample[1:] or sample)
    if numbers and (best == "," or spaced > _agreement(sample, best)):
        return " "
    if 2 * sum(width > 1 for width in widths) >= len(widths):
        return best
    if suffix in (".csv", ".tsv"):
        return " " if spaced == len(widths) or _has_row_names(sample, " ") else ","
    return " " if 2 * spaced >= len(widths) else ","


def _agreement(sample: list[str], delimiter: str) -> int:
    """How many lines ``delimiter`` splits into the commonest number of fields."""
    counts = Counter(width for width in _widths(sample, delimiter) if width > 1)
    return max(counts.values(), default=0)


def _only_numbers(sample: list[str]) -> bool:
    """Whether every line is several numbers with spaces between them, as in ``1 2 0,5``."""
    rows = [line.split() for line in sample if line.strip()]
    return bool(rows) and all(
        len(row) > 1 and all(is_number(word) and word[-1] != "," for word in row) for row in rows
    )


def _widths(sample: list[str], delimiter: str) -> list[int]:
    unquoted = (re.sub(r'"[^"]*"', "x", line) for line in sample if line.strip())
    return [len(line.split(None if delimiter == " " else delimiter)) for line in unquoted]


def _has_row_names(sample: list[str], delimiter: str) -> bool:
    """Whether this is R's ``write.table``, whose header has no field above the row names."""
    widths = _widths(sample, delimiter)
    quoted = all(line.startswith('"') for line in sample)
    return quoted and len(widths) > 1 and widths[0] > 1 and set(widths[1:]) == {widths[0] + 1}


def _rows(text: str, delimiter: str, source: Source) -> Iterator[tuple[int, list[str]]]:
    """The line number and the trimmed fields of each record."""
    if delimiter == " ":
        lines = [line.strip() + "\n" for line in text.replace("\t", " ").split("\n")]
    else:
        lines = [line + "\n" for line in text.split("\n")]
    lines.append("\n")  # A quote left open on the last line now spans lines, like any other.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    done = 0
    try:
        for row in reader:
            if reader.line_num > done + 1:  # A line break in a cell, or a stray quote?
                spanned = lines[done : reader.line_num]
                next(csv.reader(spanned, delimiter=delimiter, skipinitialspace=True, strict=True))
            yield done + 1, list(map(str.strip, row))
            done = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{source}, line {done + 1:,}, cannot be split into fields ({error}). Look for a "
            "quotation mark that is not closed."
        ) from None
