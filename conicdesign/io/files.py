"""The files of one command, which share its options."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from conicdesign.errors import InputError, listing, warn
from conicdesign.exposure.covariates import fill_blanks
from conicdesign.io.tables.cells import name_key
from conicdesign.io.tables.formats import WORKBOOK, format_of
from conicdesign.io.tables.source import Source
from conicdesign.io.tables.table import Table
from conicdesign.io.tables.unit_table import UnitTable


@dataclass(frozen=True)
class Files:
    """Reads each file once. A table's ids are in the first of ``id_columns`` that it has."""

    formats: Mapping[str, Any] = field(default_factory=dict)
    id_columns: Sequence[str] = ()
    drop_unmatched: bool = False
    _sources: dict[Path, Source] = field(default_factory=dict)
    _tables: dict[Path, UnitTable] = field(default_factory=dict)
    _found: set[str] = field(default_factory=set)

    def source(self, path: Path) -> Source:
        """The file, with the command's options."""
        if path not in self._sources:
            self._sources[path] = Source(path, **self.formats, shared=True)
        return self._sources[path]

    def units(self, path: Path, known: Collection[str] = ()) -> UnitTable:
        """A unit table, which should hold the ``known`` ids if any are."""
        if path not in self._tables:
            table = Table.read(self.source(path), self.id_columns, known)
            self._tables[path] = UnitTable.of(table, self.id_column(table), known)
        return self._tables[path]

    def id_column(self, table: Table) -> str | None:
        """The one that the user named, if the table has it."""
        present = [name for name in self.id_columns if table.called(name)]
        self._found.update(present[:1])
        return next(iter(present), None)

    def covariates(
        self, path: Path, numeric: Sequence[str], levels: Sequence[str], *, fill: bool = False
    ) -> pd.DataFrame:
        """Some columns of a unit table. A stray word must not turn a number into a category."""
        table = self.units(path)
        or_else = (
            "If these are categories, name the column with --fixed-effect or --balance-levels."
        )
        columns = [table.numbers(name, or_else) for name in numeric]
        columns += [table.labels(name).astype("category") for name in levels]
        found = pd.concat([pd.DataFrame(index=table.ids), *columns], axis=1)
        return fill_blanks(found) if fill else found

    @property
    def untouched(self) -> bool:
        """Whether no file was read."""
        return not self._sources

    def check_used(self) -> None:
        """Once all are read, object to the options that none of the files had a use for."""
        if self.untouched:
            return
        if unused := [name for name in self.id_columns if name not in self._found]:
            have = [f"{path} has {listing(t.table.names, 40)}" for path, t in self._tables.items()]
            raise InputError(
                f"--id-column {listing(unused)} gives the ids of no unit table. "
                f"{'; '.join(have) or 'There is none, so leave it out'}."
            )
        asked = set().union(*(source.asked for source in self._sources.values()))
        scopes = filter(None, self.formats.get("missing_codes", ()))
        if unread := [name for name in scopes if name_key(name) not in asked]:
            warn(
                f"--missing-code has no effect on {listing(unread)}, since no such column is used."
            )
        kinds = map(format_of, self._sources.values())
        if self.formats.get("sheet") is not None and WORKBOOK not in kinds:
            warn("--sheet has no effect, since no file is a workbook.")
