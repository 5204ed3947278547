"""Neighbours within a radius."""

import numpy as np
import pandas as pd
from scipy import sparse

from conicdesign import memory
from conicdesign.errors import InputError, listing
from conicdesign.exposure.units import finite_numbers
from conicdesign.linalg import Array, Sparse

EARTH_RADIUS_KM = 6371.0088  # The IUGG mean radius.


def planar_neighbours(points: Array, radius: float) -> Sparse:
    """The 0/1 matrix of distinct points at most ``radius`` apart."""
    from scipy.spatial import KDTree

    tree = KDTree(points)
    memory.require(
        5 * tree.count_neighbors(tree, radius),
        "Listing every pair of units within the radius",
        "Use a smaller radius.",
    )
    pairs = tree.query_pairs(radius, output_type="ndarray")
    upper = sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(points), len(points)))
    return sparse.csr_array(upper + upper.T)


def great_circle_neighbours(table: pd.DataFrame, radius: float) -> Sparse:
    """Neighbours within ``radius`` km on the sphere, found by the chord 2·sin(arc/2)."""
    if table.shape[1] != 2:
        raise InputError(
            f"Great-circle distances need two columns, latitude and longitude, not "
            f"{listing(table.columns)}. Select them, or use metric='planar'."
        )
    first, second = (str(name).lower() for name in table.columns)
    if first.startswith(("lon", "lng")) or second.startswith("lat"):
        table = table.iloc[:, ::-1]
    degrees = finite_numbers(table, "The coordinates")
    outside = (np.abs(degrees) > [90, 360]).any(axis=1)
    if outside.any():
        raise InputError(
            f"The coordinates of {listing(table.index[outside])} are not a latitude and a "
            "longitude in degrees. Check the column order, or use metric='planar'."
        )
    latitude, longitude = np.radians(degrees).T
    ring = np.cos(latitude)
    points = np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])
    return planar_neighbours(points, 2 * np.sin(min(radius / EARTH_RADIUS_KM, np.pi) / 2))
