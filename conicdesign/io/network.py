"""The network and the unit tables of a study, from file names and column names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from conicdesign.errors import InputError, listing
from conicdesign.exposure.exposure import Exposure
from conicdesign.io.read import find_column, read_edges, read_matrix, read_units


@dataclass(frozen=True)
class Files:
    """Reads all the files of one command with the same options."""

    formats: Mapping[str, Any] = field(default_factory=dict)
    id_column: str | None = None
    drop_unmatched: bool = False

    def units(self, path: Path) -> pd.DataFrame:
        """A unit table. One with a column called ``unit``, as we write it, needs no id_column."""
        try:
            return read_units(path, id_column=self.id_column, **self.formats)
        except InputError as error:
            try:
                return read_units(path, id_column="unit", **self.formats)
            except InputError:
                raise error from None

    def labels(self, path: Path, name: str) -> pd.Series:
        """A column of a unit table, as the text that is written there."""
        own = {"id_column": self.id_column, "text": name, **self.formats}
        return column(read_units(path, **own), name, path)


def column(table: pd.DataFrame, name: str, path: Path) -> pd.Series:
    """The column called ``name``, in any letter case."""
    return table[find_column(table, name, path)]


def covariate_table(
    files: Files, path: Path, numeric: Sequence[str], categorical: Sequence[str]
) -> pd.DataFrame:
    """Some columns of a unit table. A stray word must not turn a number into a category."""
    table = files.units(path)
    numbers = [column(table, name, path) for name in numeric]
    for values in numbers:
        words = values[pd.to_numeric(values, errors="coerce").isna() & values.notna()]
        if len(words):
            raise InputError(
                f"{path}: the column {values.name!r} has text, {listing(words.unique(), 3)}, "
                f"for {listing(words.index, 3)}. Correct it, or if these are categories name the "
                "column with --fixed-effect or --balance-levels."
            )
    levels = [files.labels(path, name).astype("category") for name in categorical]
    return pd.concat([table[[]], *numbers, *levels], axis=1)


@dataclass(frozen=True)
class Network:
    """Where W and the unit tables come from. The fields are the command line's options."""

    files: Files
    edges: Path | None
    units: Path | None
    intervention_units: Path | None
    matrix: bool
    groups: str | None
    leave_out: bool
    coordinates: Sequence[str]
    radius: float | None
    planar: bool
    undirected: bool
    normalize: bool
    direct: bool | None
    outcome_id_column: str | None
    intervention_id_column: str | None
    weight_column: str | None

    @cached_property
    def exposure(self) -> Exposure:
        """W."""
        if sum(map(bool, (self.edges, self.groups, self.coordinates))) != 1:
            raise InputError("Give one source of the network: a file, --groups or --coordinates.")
        if (self.leave_out and not self.groups) or (
            (self.radius is None) == bool(self.coordinates)
        ):
            raise InputError("--leave-out goes with --groups, and --radius with --coordinates.")
        if self.edges is not None:
            return self._from_matrix(self.edges) if self.matrix else self._from_edges(self.edges)
        if self.groups:
            labels = self.files.labels(self.outcome_table("--groups"), self.groups)
            return Exposure.from_groups(labels, leave_out=self.leave_out, normalize=self.normalize)
        points = covariate_table(
            self.files, self.outcome_table("--coordinates"), self.coordinates, []
        )
        metric = "planar" if self.planar else "great-circle"
        return Exposure.from_coordinates(
            points, self.radius or 0, metric=metric, normalize=self.normalize
        )

    def other(self, path: Path) -> Exposure:
        """Another exposure, from a file of the same kind as W's."""
        if self.matrix:
            return read_matrix(path, normalize=self.normalize, **self.files.formats)
        return self._read(path, self.exposure.outcome_units, self.exposure.intervention_units)

    def outcome_table(self, option: str) -> Path:
        """The file of outcome units, which ``option`` needs."""
        if self.units is None:
            raise InputError(f"{option} names a column of the unit table. Give it with --units.")
        return self.units

    def intervention_table(self, option: str) -> Path:
        """The file of intervention units, which ``option`` needs."""
        return self.intervention_units or self.outcome_table(option)

    def labels(self, name: str, option: str) -> pd.Series:
        """A label for each intervention unit."""
        return self.files.labels(self.intervention_table(option), name)

    def _from_matrix(self, path: Path) -> Exposure:
        if self.undirected:
            raise InputError("A matrix gives both directions itself. Leave out --undirected.")
        return read_matrix(path, normalize=self.normalize, **self.files.formats)

    def _from_edges(self, path: Path) -> Exposure:
        rows, columns = (
            None if table is None else self.files.units(table).index
            for table in (self.units, self.intervention_units)
        )
        exposure = self._read(path, rows, columns)
        if rows is None and columns is None and self.direct and not self.undirected:
            everyone = exposure.outcome_units.append(exposure.intervention_units).unique()
            return self._read(path, everyone, everyone)
        return exposure

    def _read(self, path: Path, rows: pd.Index | None, columns: pd.Index | None) -> Exposure:
        return read_edges(
            path,
            rows,
            columns,
            outcome=self.outcome_id_column,
            intervention=self.intervention_id_column,
            weight=self.weight_column,
            undirected=self.undirected,
            normalize=self.normalize,
            drop_unmatched=self.files.drop_unmatched,
            **self.files.formats,
        )
