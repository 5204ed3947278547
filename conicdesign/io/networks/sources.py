"""Where a study's network comes from, on the command line or in a study file.

Each source is a function, and its keyword arguments are the options that it uses. Any other
option that was given is an error, so none can be accepted and then ignored.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from conicdesign.errors import InputError
from conicdesign.exposure.exposure import Exposure
from conicdesign.io.files import Files
from conicdesign.io.networks.formats import read_network
from conicdesign.io.networks.matrix import read_weights
from conicdesign.io.networks.wanted import Listed, Wanted
from conicdesign.io.tables.unit_table import UnitTable


@dataclass(frozen=True)
class Network:
    """A study's unit tables, and the ``options`` of its source that were given.

    With ``same_units`` every unit is on both sides, unless tables list them. ``others`` are the
    files of further exposures, which are of the same kind as W's or else edge lists. ``own`` is
    the column with the intervention unit that each outcome unit belongs to.
    """

    files: Files
    units: Path | None
    intervention_units: Path | None
    options: Mapping[str, Any]
    others: Mapping[str, Path]
    same_units: bool
    own: str | None = None

    @cached_property
    def exposure(self) -> Exposure:
        """W."""
        chosen = [name for name in ("edges", "groups", "coordinates") if name in self.options]
        if len(chosen) != 1:
            raise InputError("Give one source of the network: a file, --groups or --coordinates.")
        source = self._file_source if chosen == ["edges"] else _SOURCES[chosen[0]]
        used = _uses(source) | (_uses(self._file_source) if self.others else set())
        if left := [name for name in self.options if name not in used]:
            flags = ", ".join(f"--{name.replace('_', '-')}" for name in left)
            what = {_edges: "an edge list", _matrix: "--matrix"}.get(source, f"--{chosen[0]}")
            raise InputError(f"{flags} has no use with {what}. Leave it out.")
        return source(self, self._wanted, **self._options_of(source))

    @cached_property
    def other_exposures(self) -> dict[str, Exposure]:
        """The others by name, among W's units."""
        sides = self.exposure.outcome_units, self.exposure.intervention_units
        tables = self._wanted.rows, self._wanted.columns or self._wanted.rows
        rows, columns = (
            table if table and table.ids.equals(ids) else Listed(ids)
            for table, ids in zip(tables, sides, strict=True)
        )
        read, options = self._file_source, self._options_of(self._file_source)
        spatial: dict[str, Any] = self._options_of(_coordinates) | {"nearest": None}
        measure: Callable[..., Exposure] = _coordinates
        rings = {
            f"ring_{inner:g}_{outer:g}": measure(
                self, self._wanted, **spatial | {"radius": (inner, outer)}
            )
            for inner, outer in self.options.get("ring", ())
        }
        return rings | {
            name: read(self, Wanted(rows, columns), **options | {"edges": path})
            for name, path in self.others.items()
        }

    def membership(self, intervention_units: pd.Index) -> Exposure:
        """Each outcome unit's exposure to its ``own``."""
        own = self.files.units(self.outcome_table("--own")).labels(str(self.own))
        return Exposure.from_membership(own, intervention_units)

    def numbers(self, name: str, option: str) -> pd.Series:
        """A number for each intervention unit."""
        return self.files.units(self.intervention_table(option)).numbers(name)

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
        return self.files.units(self.intervention_table(option)).labels(name)

    @cached_property
    def _wanted(self) -> Wanted:
        paths = self.units, self.intervention_units
        rows, columns = (
            None if path is None else _listed(self.files.units(path)) for path in paths
        )
        return Wanted(rows, columns, same_units=self.same_units)

    @property
    def _file_source(self) -> Callable[..., Exposure]:
        return _matrix if "matrix" in self.options else _edges

    def _options_of(self, source: Callable[..., Exposure]) -> dict[str, Any]:
        return {name: value for name, value in self.options.items() if name in _uses(source)}


def _edges(
    network: Network,
    wanted: Wanted,
    *,
    edges: Path,
    outcome_id_column: str | None = None,
    intervention_id_column: Sequence[str] = (),
    weight_column: str | None = None,
    no_weights: bool = False,
    undirected: bool = False,
    normalize: bool = False,
    drop_unmatched: bool = False,
) -> Exposure:
    if no_weights and weight_column is not None:
        raise InputError("Give --weight-column or --no-weights, not both.")
    wanted = replace(
        wanted,
        outcome=outcome_id_column,
        intervention=intervention_id_column,
        weight=False if no_weights else weight_column,
        undirected=undirected,
        normalize=normalize,
        drop_unmatched=drop_unmatched,
    )
    return read_network(network.files.source(edges), wanted)


def _matrix(
    network: Network,
    wanted: Wanted,
    *,
    edges: Path,
    matrix: bool,
    normalize: bool = False,
    drop_unmatched: bool = False,
) -> Exposure:
    wanted = replace(wanted, normalize=normalize, drop_unmatched=drop_unmatched)
    return read_weights(network.files.source(edges), wanted, network.files.id_column)


def _groups(
    network: Network,
    wanted: Wanted,
    *,
    groups: str,
    leave_out: bool = False,
    normalize: bool = False,
) -> Exposure:
    labels = network.files.units(network.outcome_table("--groups")).labels(groups)
    if wanted.columns and wanted.rows and wanted.columns.keys != wanted.rows.keys:
        raise InputError(
            "--groups treats the units themselves, and --intervention-units lists others. To "
            f"treat whole groups, use --together {groups}, or give edges from each unit to its "
            "group."
        )
    return Exposure.from_groups(labels, leave_out=leave_out, normalize=normalize)


def _coordinates(
    network: Network,
    wanted: Wanted,
    *,
    coordinates: Sequence[str],
    radius: float | tuple[float, float] | None = None,
    nearest: int | None = None,
    ring: Sequence[tuple[float, float]] = (),
    source_weight: str | None = None,
    leave_out: bool = False,
    planar: bool = False,
    normalize: bool = False,
) -> Exposure:
    """``ring`` is for the other exposures, each of which comes here as a ``radius``."""
    if radius is None and nearest is None:
        raise InputError("--coordinates needs --radius or --nearest.")
    if leave_out and network.own is None:
        raise InputError(
            "--leave-out has no use with --coordinates, unless with --own. Leave it out."
        )
    points = _places(network.files.units(network.outcome_table("--coordinates")), coordinates)
    sources = None
    if network.intervention_units is not None:
        table = network.files.units(network.intervention_units)
        if table.table.called(coordinates[0]) or not table.ids.isin(points.index).all():
            sources = _places(table, coordinates)
        else:
            sources = points.loc[table.ids]
    metric = "planar" if planar else "great-circle"
    weights = source_weight and network.numbers(source_weight, "--source-weight")
    found = Exposure.from_coordinates(
        points, radius, sources=sources, weights=weights, nearest=nearest, metric=metric
    )
    found = found.without(network.membership(found.intervention_units)) if leave_out else found
    return Exposure._build(found._rows, found._columns, found._weights, normalize)


_SOURCES: dict[str, Callable[..., Exposure]] = {"groups": _groups, "coordinates": _coordinates}


def _uses(source: Callable[..., Exposure]) -> set[str]:
    parameters = inspect.signature(source).parameters.values()
    return {parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY}


OPTIONS = _uses(_edges) | _uses(_matrix) | _uses(_groups) | _uses(_coordinates)
"""Every option that some source uses."""


def _listed(table: UnitTable) -> Listed:
    def column(name: str) -> pd.Series | None:
        found = table.table.called(name)
        return None if found in (None, table.id_column) else table.labels(name)

    return Listed(table.ids, column, table.id_column.casefold())


def _places(table: UnitTable, names: Sequence[str]) -> pd.DataFrame:
    """Two columns of numbers, or one of geopoints if it is named twice."""
    if len(set(map(table.table.find, names))) == 1:
        return table.labels(names[0]).to_frame()
    or_else = f"If it holds geopoints, name it twice, as in --coordinates {names[0]} {names[0]}."
    return pd.concat([table.numbers(name, or_else) for name in names], axis=1)
