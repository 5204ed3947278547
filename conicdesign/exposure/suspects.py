"""Ids, labels and numbers that are probably not what they seem."""

import re
import unicodedata
from collections.abc import Collection

import numpy as np
import pandas as pd

from conicdesign.errors import listing, warn
from conicdesign.linalg import Array

MISSING = frozenset({"", ".", "na", "n/a", "#n/a", "<na>", "nan", "null", "#null!"})
"""How programs write a missing value, in lower case."""

CODES_OPTION = "missing_codes= (--missing-code)"

_NO_ANSWER = re.compile(
    r"\.[a-z]|#[a-z/0]+[!?]|-+|\?+|none|nobody|no ?(?:one|answer|response)"
    r"|missing|unknown|skipped|dk|nr|refus.*|declined.*"
    r"|(?:do ?n['’o]?t|does ?n['’o]?t) know.*|prefer not.*"
    r"|not (?:applicable|answered|asked|available|known|stated)"
)
_NUMERIC_CODE = re.compile(r"-?(?:9+[6-9]|88+|77+)|-9")


def means_no_answer(text: str) -> bool:
    """Whether this is a word such as NA, Refused or Don't know."""
    key = text.casefold()
    return key in MISSING or _NO_ANSWER.fullmatch(key) is not None


def code_among(values: Array) -> float | None:
    """A number such as −99 or 999 that lies further from the rest than they from each other."""
    distinct = np.unique(values[np.isfinite(values)])
    ends = np.unique([*distinct[:4], *distinct[-4:]])
    codes = [v for v in ends if _NUMERIC_CODE.fullmatch(f"{v:.17g}")]
    if len(rest := np.setdiff1d(distinct, codes)) < 2:
        return None
    gaps = {code: max(rest[0] - code, code - rest[-1]) for code in codes}
    far = [c for c, gap in gaps.items() if gap > np.ptp(rest) or (c < 0 <= rest[0] and gap > 1)]
    return float(far[0]) if far else None


def check_numbers(values: Array, what: str) -> None:
    """Warn of a code for no answer among the values."""
    if (code := code_among(values)) is not None:
        warn(
            f"{what} is {code:.15g} in {np.sum(values == code):,} rows, far from its other values. "
            f"If that is a code for no answer, read the file with {CODES_OPTION}."
        )


def check_spelling(texts: list[str], what: str, things: str) -> None:
    """Warn of distinct texts that differ only in case, spaces, leading zeros or a final .0."""
    forms = pd.Index(_loose(texts), dtype=object)
    if forms.has_duplicates:
        first, second, *_ = (
            texts[at] for at in np.flatnonzero(forms == forms[forms.duplicated()][0])
        )
        warn(
            f"{what} has both {first!r} and {second!r}, which count as two {things}. If they are "
            "one, spell them alike."
        )


def check_labels(labels: Collection[str], what: str) -> None:
    """Warn of distinct labels that look like one, or like no label at all."""
    check_spelling(list(labels), what, "groups")
    numbers = _numbers(labels)
    codes = [label for label in labels if means_no_answer(label) and label.casefold() != "none"]
    if (code := code_among(numbers)) is not None:
        codes.append(f"{code:.15g}")
    if codes:
        warn(
            f"{what} has {listing(codes)}, which counts as a group like any other. If it stands "
            "for a missing label, fill in the true one."
        )
    elif 10 <= np.isfinite(numbers).sum() >= 0.8 * len(labels) and np.isnan(numbers).any():
        words = [label for label, number in zip(labels, numbers, strict=True) if np.isnan(number)]
        warn(
            f"{what} is numbers but for {listing(words, 3)}, so each value counts as a group. If "
            f"it is a quantity, correct those, or read the file with {CODES_OPTION}."
        )


def codes_for_nobody(ids: Array, naming: Array, named: Array) -> list[str]:
    """The distinct ``ids`` that look like codes, given how often each names and is named."""
    texts = ids[naming + named > 0].tolist()
    found = [unit for unit in texts if unit and not unit[-1].isdigit() and _is_missing_word(unit)]
    only_named = ids[(named > 0) & (naming == 0)].tolist()
    if "0" in only_named and len(only_named) < np.count_nonzero(named) / 2:
        found += ["0"] * bool(1 < named[ids == "0"][0] == named.max())
    negative = [unit for unit in only_named if re.fullmatch(r"-\d+(\.0)?", unit)]
    nines = [
        u for u in only_named if u[:1] != "-" and _NUMERIC_CODE.fullmatch(u.removesuffix(".0"))
    ]
    if (negative or nines) and len(texts) > 2:
        numbers = _numbers(texts)
        if (count := int(np.sum(numbers < 0))) < min(4, len(texts) - count):
            found += negative
        for unit in nines:
            near = (numbers > float(unit) / 1.25) & (numbers < 1.25 * float(unit) + 20)
            found += [unit] * all(map(_is_code, numbers[near]))
    return sorted(found)


def one_off(listed: Collection[str], seen: Collection[str]) -> str:
    """Why, if so, the ids ``seen`` seem to count the ``listed`` units from another start."""
    if len(listed) < 2 or not all(map(str.isdecimal, (*listed, *seen))):
        return ""
    own, theirs = set(map(int, listed)), set(map(int, seen))
    first, last = min(own), max(own)
    late = theirs - own == {last + 1} and first not in theirs
    early = theirs - own == {first - 1} and last not in theirs
    if first > 1 or last - first >= len(own) or not (late or early):
        return ""
    return (
        f"They run from {min(theirs)} to {max(theirs)} and the units from {first} to {last}, so "
        "every row is probably one off. Number both in the same way."
    )


def misspelt(listed: Collection[str], seen: Collection[str]) -> str:
    """Why, if so, an id that is ``seen`` seems to be a ``listed`` one in another spelling."""
    own, strangers = sorted(listed), sorted(set(seen).difference(listed, [""]))
    by_form = dict(zip(_loose(own), own, strict=True))
    for unit, form in zip(strangers, _loose(strangers), strict=True):
        if twin := by_form.get(form):
            return f"Ids are text, so {unit!r} is not the listed {twin!r}. Spell them alike."
    return ""


def why_unmatched(listed: Collection[str], seen: Collection[str]) -> str:
    """Either of those reasons, for which leaving out the unlisted ids would be wrong."""
    return one_off(listed, seen) or misspelt(listed, seen)


def _is_missing_word(unit: str) -> bool:
    """DK and NR are more often countries. A row of sums names nobody either."""
    key = unit.casefold()
    return key == "total" or (means_no_answer(unit) and key not in ("dk", "nr"))


def _is_code(number: float) -> bool:
    return _NUMERIC_CODE.fullmatch(f"{number:.17g}") is not None


def _numbers(texts: Collection[str]) -> Array:
    return pd.to_numeric(pd.Series(list(texts), dtype=object), errors="coerce").to_numpy(float)


def _loose(texts: list[str]) -> list[str]:
    """What is left of each once spelling is ignored. One long text is quicker than many."""
    whole = "".join(f"\0{text.replace(chr(0), '')}" for text in texts) + "\0"
    whole = " ".join(unicodedata.normalize("NFKC", whole).casefold().split())
    whole = whole.replace(" \0", "\0").replace("\0 ", "\0").replace(".0\0", "\0")
    return re.sub(r"\x000+", "\0", whole).split("\0")[1:-1]
