"""The networks to measure on: real ones where they are at hand, and generated ones."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

import conicdesign as cd


class Network(NamedTuple):
    """``units`` is about the intervention units: their ``cluster``, and some covariates."""

    name: str
    exposure: cd.Exposure
    units: pd.DataFrame | None = None


def block(size: int) -> np.ndarray:
    """One connected block, in which each unit is exposed to the share treated of about five."""
    links = np.random.default_rng(size).random((size, size)) < 4 / size
    links[np.arange(size), np.roll(np.arange(size), 1)] = True
    np.fill_diagonal(links, False)
    return links / links.sum(axis=1, keepdims=True)


def villages(count: int, size: int, friends: int = 3) -> Network:
    exposure, households = cd.village_network(count, size, friends=friends)
    units = households.rename(columns={"village": "cluster"})
    return Network(f"generated, {len(units):,} units in villages of {size}", exposure, units)


def heavy_tailed(size: int) -> Network:
    """Connected, with power-law degrees (exponent 2.5) of mean about 7."""
    rng = np.random.default_rng(0)
    appeal = (np.arange(size) + 10.0) ** (-2 / 3)
    ends = rng.choice(size, (int(2.5 * size), 2), p=appeal / appeal.sum())
    tree = np.column_stack([np.arange(1, size), rng.integers(0, np.arange(1, size))])
    edges = np.unique(np.sort(np.vstack([ends, tree]), axis=1), axis=0)
    edges = pd.DataFrame(edges[edges[:, 0] != edges[:, 1]])
    exposure = cd.Exposure.from_edges(edges, undirected=True, normalize=True)
    return Network(f"generated, {size:,} units, connected", exposure)


def random_graph(size: int) -> Network:
    """Connected, with about six neighbours each."""
    rng = np.random.default_rng(0)
    ring = np.column_stack([np.arange(size), np.roll(np.arange(size), 1)])
    ends = np.vstack([ring, rng.integers(size, size=(2 * size, 2))])
    links = sparse.csr_array((1.0 * (ends[:, 0] != ends[:, 1]), ends.T), (size, size))
    exposure = cd.Exposure.from_matrix((links + links.T).sign(), normalize=True)
    return Network(f"generated, {size:,} units, connected, no hubs", exposure)


def dormitories() -> Network:
    """Nine of them, with unequal degrees and most friendships within one."""
    rng = np.random.default_rng(0)
    appeal, dormitory = rng.gamma(1.4, size=769) + 0.02, rng.integers(9, size=769)
    odds = np.outer(appeal, appeal) * np.where(dormitory[:, None] == dormitory, 9.0, 1.0)
    links = np.triu(rng.random(odds.shape) < odds * 46 / (769 * odds.mean()), 1)
    exposure = cd.Exposure.from_matrix(sparse.csr_array(1.0 * (links | links.T)), normalize=True)
    return Network("generated, 769 people with 43 friends each", exposure)


def part_of(network: Network, size: int) -> Network:
    """The units that a breadth-first search from the first one meets first."""
    links = network.exposure.matrix.sign()
    near = np.sort(breadth_first_order(links, 0, return_predecessors=False)[:size])
    exposure = cd.Exposure.from_matrix(links[near][:, near], normalize=True)
    return Network(f"{size:,} units of {network.name}", exposure)


def bipartite(rows: int, columns: int) -> Network:
    """Each unit of the larger side is linked to three of the smaller."""
    many, few = max(rows, columns), min(rows, columns)
    ends = np.repeat(np.arange(many), 3), np.random.default_rng(0).integers(0, few, 3 * many)
    matrix = sparse.csr_array((np.ones(3 * many), ends))
    exposure = cd.Exposure.from_matrix(matrix if rows == many else matrix.T, normalize=True)
    return Network(f"generated, {rows:,} by {columns:,}", exposure)


def marketplace(sellers: int = 20_000, buyers: int = 50_000) -> Network:
    """Each buyer makes five purchases, and a seller's popularity falls as rank^−0.8."""
    appeal = np.arange(1.0, sellers + 1) ** -0.8
    bought = np.random.default_rng(0).choice(sellers, 5 * buyers, p=appeal / appeal.sum())
    ends = np.repeat(np.arange(buyers), 5), bought
    matrix = sparse.csr_array((np.ones(len(bought)), ends), (buyers, sellers))
    exposure = cd.Exposure.from_matrix(matrix, normalize=True)
    return Network(f"generated, {sellers:,} sellers and {buyers:,} buyers", exposure)


def farmers(data: Path | None) -> Network:
    if not (folder := folder_of(data, "cai_2015")):
        return villages(44, 23)
    units = cd.read_units(folder / "intervention_units.csv").drop(columns="treated")
    exposure = cd.read_edges(folder / "edges.csv", cd.read_units(folder / "units.csv"), units)
    return Network("Cai et al.", exposure, units.fillna(units.median(numeric_only=True)))


def schools(data: Path | None) -> Network:
    if not (folder := folder_of(data, "miguel_kremer_2004")):
        return villages(5, 10)
    units = cd.read_units(folder / "units.csv")
    return Network("Miguel and Kremer", cd.read_edges(folder / "edges.csv", units, units), units)


def karnataka(data: Path | None) -> Network:
    if not (folder := folder_of(data, "karnataka")):
        return villages(43, 200, friends=12)
    units = cd.read_units(folder / "households.csv", id_column="hh")
    options = {"undirected": True, "normalize": True, "drop_unmatched": True}
    return Network(
        "Karnataka, 8,622 units in blocks",
        cd.read_edges(folder / "edges.txt", units, **options),
        units.rename(columns={"village": "cluster"}),
    )


def lastfm(data: Path | None) -> Network:
    if not (folder := folder_of(data, "lastfm_asia")):
        return heavy_tailed(7_624)
    exposure = cd.read_edges(folder / "edges.csv", undirected=True, normalize=True)
    return Network("LastFM Asia, 7,624 units, connected", exposure)


def folder_of(data: Path | None, name: str) -> Path | None:
    """The folder of one real network, if its edge list is there."""
    return data / name if data and any((data / name).glob("edges.*")) else None
