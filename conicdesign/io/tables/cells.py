"""What the text of a cell means. Every format is read as text first, so all follow these rules."""

import datetime
import re
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pandas as pd

from conicdesign.exposure.suspects import MISSING
from conicdesign.linalg import Array

TRUTH = {"yes": "1", "no": "0", "true": "1", "false": "0"}

# How a spreadsheet or a float shows a whole number whose last digits it has lost.
ROUNDED = re.compile(r"\d(?:[.,]\d+)?[eE]\+\d\d")

_FORMULA = re.compile(r"'*(?!-\d+(?:\.\d+)?\Z)[=+\-@]")
_PLAIN = re.compile(r"[0-9.eE+-]*")
_WHOLE = re.compile(r"[+-]?[0-9]+")


def _number_pattern(point: str, groupers: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{groupers}]\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)"
    return re.compile(rf"[+\-−]?(?:{digits}(?:e[+-]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE)


_GROUPERS = {".": ",' ’\xa0\u202f", ",": ".' ’\xa0\u202f"}
_NUMBER = {point: _number_pattern(point, groupers) for point, groupers in _GROUPERS.items()}
_TO_PLAIN = {
    point: str.maketrans(f"−{point}", "-.", groupers) for point, groupers in _GROUPERS.items()
}


def is_number(cell: str) -> bool:
    """Whether ``cell`` is a number, with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def is_value(cell: str) -> bool:
    """Whether ``cell`` is a number, a yes or no, or missing: anything but a name."""
    return cell.lower() in MISSING or cell.lower() in TRUTH or is_number(cell)


def is_whole(cell: str) -> bool:
    return _WHOLE.fullmatch(cell) is not None


def factorize(texts: Array) -> tuple[Array, Array]:
    """A number for each cell, and the distinct cells.

    Equal cells are mostly one object, and addresses are several times quicker to compare than text.
    """
    codes, addresses = pd.factorize(
        np.frombuffer(texts.astype(object, copy=False).tobytes(), np.intp)
    )
    one_each = np.empty(len(addresses), int)
    one_each[codes] = np.arange(len(codes))
    same, distinct = pd.factorize(texts.ravel()[one_each])
    return same[codes], distinct


def counts_rows(texts: Array) -> bool:
    """Whether the cells are 0, 1, 2, … or 1, 2, 3, …"""
    return any(all(text == str(n) for n, text in enumerate(texts, start)) for start in (0, 1))


def to_numbers(cells: Array, point: str) -> Array | None:
    """The cells as floats, with ``point`` as the decimal mark, or None if any is not a number."""
    if point == "." and _PLAIN.fullmatch("".join(cells)):
        with suppress(ValueError):  # The usual case, at a tenth of the cost.
            return cells.astype(float)
    number, to_plain = _NUMBER[point].fullmatch, _TO_PLAIN[point]
    values = []
    for cell in cells:
        if number(cell):
            values.append(float(cell.translate(to_plain)))
        elif cell.lower() in MISSING or cell.lower() in TRUTH:
            values.append(float(TRUTH.get(cell.lower(), "nan")))
        else:
            return None
    return np.array(values, dtype=float)


def to_text(value: object) -> str:
    """A typed value as a CSV file would hold it: 1001.0 is 1001, and a missing value is blank."""
    if isinstance(value, float | np.floating):
        return _float_text(value)
    if isinstance(value, Decimal):
        return str(int(value)) if value == value.to_integral_value() else f"{value:f}"
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    return "" if value is None else str(value)


def _float_text(value: float | np.floating) -> str:
    if not value.is_integer():
        return "" if value != value else str(value)
    if abs(float(value)) >= 1 / float(np.finfo(type(value)).epsneg):
        return np.format_float_scientific(value, trim="-")
    return str(int(value))


def name_key(name: object) -> str:
    """What is left of a column's name once case and stray spaces are ignored."""
    return " ".join(str(name).split()).casefold()


def escape(cell: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if _FORMULA.match(cell) else cell


def unescape(cell: str) -> str:
    """Undo :func:`escape`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell, 1) else cell
