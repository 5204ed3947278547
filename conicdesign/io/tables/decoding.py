"""From the bytes of a file to text."""

import codecs
import re
from collections.abc import Collection, Iterator

from conicdesign.errors import InputError, warn
from conicdesign.io.tables.source import Source

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_REMEDY = "Name its encoding with encoding= (--encoding), or save it as UTF-8."


def read_text(content: bytes, source: Source) -> str:
    """The text of a file, with ``\\n`` for every line end."""
    encoding = _evident_encoding(content)
    text = _decode(content, encoding, source) if encoding else _decode_unmarked(content, source)
    if "\0" in text:
        raise InputError(
            f"{source} is not text, nor a table in a known format. Save it as CSV, xlsx, Stata "
            ".dta, SPSS .sav or Parquet, under a name with that ending."
        )
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_words(source: Source) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each line that has any."""
    text = read_text(source.content, source)
    source.check_cells(text.count(" ") + text.count("\t") + text.count("\n"))
    return ((line, row.split()) for line, row in enumerate(text.split("\n"), 1) if row.strip())


def recode(cells: Collection[str], source: Source) -> list[str]:
    """Decode cells whose characters each stand for one byte."""
    text = _decode_unmarked("\x1e".join(cells).encode("latin-1"), source)
    return [cell.strip() for _, cell in zip(cells, text.split("\x1e"), strict=True)]


def _decode_unmarked(content: bytes, source: Source) -> str:
    """Bytes as UTF-8 if they are valid as such, and else in the given or the likeliest code page.

    Text in a code page is almost never valid UTF-8 by chance, so UTF-8 outranks the option.
    """
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        if source.encoding is not None and _extends_ascii(source.encoding):
            return _decode(content, source.encoding, source)
    if b"\0" in content:
        return content.decode("latin-1")
    text = _decode(content, "cp1252", source)
    first = next(re.finditer(r"[^\0-\x7f][^\0-\x1f]{0,20}", text))
    warn(
        f"{_place(source, text[: first.start()])}: the text is not UTF-8, and was read as "
        f"Windows-1252, which gives {first[0]!r}. If that is garbled, name the right code page "
        "with encoding= (--encoding), such as cp1251 or gbk."
    )
    return text


def _evident_encoding(content: bytes) -> str | None:
    """The encoding shown by a byte-order mark, or by the zero bytes of UTF-16."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[0:4096:2].count(0), content[1:4096:2].count(0)
    if max(even, odd) > max(10 * min(even, odd), min(len(content), 4096) / 16):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _extends_ascii(encoding: str) -> bool:
    return not codecs.lookup(encoding).name.startswith(("utf-16", "utf-32"))


def _decode(content: bytes, encoding: str, source: Source) -> str:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        place = _place(source, content[: error.start].decode(encoding, "replace"))
        raise InputError(f"{place}: the text is not valid {encoding}. {_REMEDY}") from None


def _place(source: Source, text_before: str) -> str:
    breaks = max(text_before.count("\n"), text_before.count("\r"))
    return str(source) if source.suffix == ".dta" else f"{source}, line {breaks + 1:,}"
