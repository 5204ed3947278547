"""The table of results for a paper: in LaTeX, or with a row per estimate for a spreadsheet."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from conicdesign import atomic
from conicdesign.errors import InputError, listing
from conicdesign.inference.results import Estimate, Estimates
from conicdesign.inference.tested import RandomizationTest, RandomizationTests
from conicdesign.io.tables.source import FilePath
from conicdesign.io.tables.write import FORMATS, check_destination, write_table
from conicdesign.tolerances import AUDITED

Tests = RandomizationTest | RandomizationTests

_SPECIAL = {c: f"\\{c}" for c in "&%$#_{}"} | {c: f"{{{c}}}" for c in "[]*"}
_SPECIAL |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_SPECIAL |= {
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "\n": " ",
    "≥": r"$\geq$",
    "≤": r"$\leq$",
    "−": "$-$",
}

_PVALUES = {
    "pvalue": "$p$-value",
    "randomization_pvalue": "randomisation $p$-value",
    "adjusted_pvalue": "adjusted for all outcomes",
}


def write_results(
    results: Estimate | Estimates | pd.DataFrame,
    path: FilePath,
    *,
    combine: Mapping[str, Mapping[str, float]] | None = None,
    tests: Tests | Iterable[Tests] = (),
    level: float = 0.95,
    force: bool = False,
) -> None:
    """Write estimates with N and the outcome's mean, or a table such as that of balance.

    A ``.tex`` file is a ``tabular`` for the booktabs package, with a column per outcome. The
    formats of :func:`write_table` have a row per estimate, at full precision. Differences between
    subgroups and between arms are included, and so is the first stage of take-up.

    Parameters
    ----------
    combine
        Further rows, as for :meth:`Estimate.combine`.
    tests
        Randomisation tests of no effect on the same outcomes, whose p-values are added.
    level
        That of the intervals.
    force
        Replace an existing file.

    Examples
    --------
    >>> W, households = cd.village_network(friends=6)
    >>> design = cd.complete(cd.Problem(W, other="direct"))
    >>> g = design.draw(seed=1)
    >>> y = 2 * W.apply(g) + households.wealth
    >>> cd.write_results(cd.estimate(design, g, y), "table.csv")
    >>> pd.read_csv("table.csv").effect.tolist()
    ['spillover', 'direct']
    """
    check_results_path(path, force=force)
    tests = [tests] if isinstance(tests, Tests) else list(tests)
    if isinstance(results, Estimate | Estimates):
        table = _long(results, combine, tests, level)
        lines = _columns_by_outcome(table, level)
    elif not isinstance(results, pd.DataFrame):
        raise InputError(f"Expected estimates or a DataFrame, not a {type(results).__name__}.")
    elif combine or tests or level != 0.95:
        raise InputError("A DataFrame is written as it is. Leave out combine, tests and level.")
    else:
        table = results.reset_index(list(range(1, results.index.nlevels)))
        lines = _as_it_is(table)
    if Path(path).suffix.lower() != ".tex":
        write_table(table, path, force=force)
        return
    with atomic.atomic_write(path, force=force) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="utf-8")


def check_results_path(path: FilePath, *, force: bool = False) -> None:
    """Refuse a path that :func:`write_results` would refuse, before the work is done."""
    if (suffix := Path(path).suffix.lower()) not in (known := (".tex", *FORMATS)):
        raise InputError(f"Cannot tell the format of {path}. End it in one of {listing(known)}.")
    (atomic.check_writable if suffix == ".tex" else check_destination)(path, force=force)


def _long(
    results: Estimate | Estimates, combine: Any, tests: list[Tests], level: float
) -> pd.DataFrame:
    """A row for each outcome and effect."""
    tables = {}
    for fit in results.values() if isinstance(results, Estimates) else [results]:
        parts = [fit.tidy(level)]
        parts += [fit.combine(named)._table(level) for named in (fit._contrasts, combine) if named]
        if fit.first_stage is not None:
            parts.append(fit._own_stages(level).rename("first stage: {}".format))
        if (table := pd.concat(parts).drop(columns="z")).index.has_duplicates:
            raise InputError("A combination has the name of an effect. Give it another.")
        table, own = table.assign(n_units=fit.n_units, outcome_mean=fit.mean), fit._samples
        for column in own if len(own) else ():
            table.loc[own.index, column] = own[column]
        tables[fit._outcome] = table
    table = pd.concat(tables, names=["outcome", "effect"])
    for each in tests:
        for name, test in each.items() if isinstance(each, RandomizationTests) else [(0, each)]:
            row = test._outcome, test._name
            _check_same(test, table.coef.get(row, math.nan), table.se.get(row, math.nan))
            table.loc[row, "randomization_pvalue"] = test.pvalue
            if isinstance(each, RandomizationTests) and len(each) > 1:
                table.loc[row, "adjusted_pvalue"] = each.adjusted[name]
    return table.reset_index("effect")


def _check_same(test: RandomizationTest, coef: float, se: float) -> None:
    if test.null or test._joint or not abs(test.estimate - coef) <= AUDITED * (se + abs(coef)):
        raise InputError(
            f"The test of {test._name!r} on {test._outcome!r} does not belong in this table. Test "
            "that one effect is zero, with the same outcome and options as the estimate."
        )


def _columns_by_outcome(table: pd.DataFrame, level: float) -> Iterator[str]:
    outcomes = table.index.unique()
    yield from _top(["", *map(_escaped, outcomes)])
    for effect, rows in table.groupby("effect", sort=False):
        each = [row for _, row in rows.reindex(outcomes).iterrows()]
        yield _line([_escaped(effect), *(_number(row.coef, row.se) for row in each)])
        yield _line(["", *(f"({_number(row.se, row.se)})" for row in each)])
        ends = (f"[{_number(row.lower, row.se)}, {_number(row.upper, row.se)}]" for row in each)
        yield _line([rf"\quad {100 * level:g}\% interval", *ends])
        for column, label in _PVALUES.items():
            if column in rows and rows[column].notna().any():
                yield _line([rf"\quad {label}", *(_pvalue(row[column]) for row in each)])
        yield r"\addlinespace"
    yield r"\midrule"
    groups = table.subgroup.fillna("") if "subgroup" in table else np.full(len(table), "")
    samples = {
        name: rows[~rows.index.duplicated()].reindex(outcomes)
        for name, rows in table.groupby(np.asarray(groups))
    }
    for label, column, cell in (
        ("Outcome mean", "outcome_mean", _number),
        ("$N$", "n_units", _count),
    ):
        for name, rows in samples.items():
            yield _line([rf"\quad {_escaped(name)}" if name else label, *map(cell, rows[column])])
    yield from (r"\bottomrule", r"\end{tabular}")


def _as_it_is(table: pd.DataFrame) -> Iterator[str]:
    flat = table.reset_index().astype(object)
    headers = (_escaped(str(name).replace("_", " ")) for name in flat.columns)
    yield from _top([re.sub("^p ", "$p$, ", h).replace("pvalue", "$p$-value") for h in headers])
    for row in flat.itertuples(index=False):
        yield _line(
            _number(v) if isinstance(v, float) else "" if v is pd.NA else _escaped(v) for v in row
        )
    yield from (r"\bottomrule", r"\end{tabular}")


def _top(header: list[str]) -> Iterator[str]:
    yield r"% Needs \usepackage{booktabs}."
    yield rf"\begin{{tabular}}{{l{'c' * (len(header) - 1)}}}"
    yield from (r"\toprule", _line(header), r"\midrule")


def _line(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _escaped(text: object) -> str:
    return re.sub(" - ", " $-$ ", "".join(_SPECIAL.get(c, c) for c in str(text)))


def _number(value: float, precision: float | None = None) -> str:
    """With enough decimals for three digits of ``precision``, or of itself."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else rf"${'-' * (value < 0)}\infty$"
    size = abs(value) if precision is None else max(precision, AUDITED * abs(value))
    decimals = min(max(2 - math.floor(math.log10(size)), 0), 12) if size else 0
    return f"${value:,.{decimals}f}$".replace(",", "{,}")


def _count(value: float) -> str:
    return "" if math.isnan(value) else f"{value:,.0f}"


def _pvalue(value: float) -> str:
    return "" if math.isnan(value) else "$<0.001$" if value < 0.001 else f"${value:.3f}$"
