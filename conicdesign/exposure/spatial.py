"""Places, and which are within a radius of each other."""

import re
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from conicdesign import memory
from conicdesign.errors import InputError, check_count, check_number, listing, warn
from conicdesign.exposure.units import finite_numbers
from conicdesign.linalg import Array, Sparse
from conicdesign.tolerances import TIE

EARTH_RADIUS_KM = 6371.0088  # The IUGG mean radius.

_AXES = {
    "latitude": (r"latitud|\blat|lat\b", r"\by\b"),
    "longitude": (r"longitud|\b(?:lon|lng)|(?:lon|long|lng)\b", r"\bx\b"),
}
"""What tells each in the words of a name: first the strong clue, then the weak."""


def check_ring(radius: Any, nearest: int | None) -> tuple[float, float]:
    """The inner and the outer distance."""
    if nearest is not None:
        check_count("nearest", nearest)
    if radius is None and nearest is None:
        raise InputError("Give a radius or nearest= (--radius or --nearest).")
    if np.ndim(radius) == 0:
        return 0.0, np.inf if radius is None else check_number("radius", radius, 0)
    ends = [check_number("radius", end, 0, closed=True) for end in radius]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(
            f"A ring is a smaller and a larger distance, such as 2 and 4, not {listing(ends)}."
        )
    return ends[0], ends[1]


def neighbours(
    points: Array, sources: Array, ring: Sequence[float], own: Array, nearest: int | None
) -> Sparse:
    """The 0/1 matrix of each point's sources within the ring, less its ``own`` (or −1)."""
    from scipy.spatial import KDTree

    tree, (inner, outer) = KDTree(sources), ring
    reach = np.full(len(points), float(outer))
    if nearest is not None:
        skipped = tree.query_ball_point(points, inner, return_length=True) if inner else own >= 0
        ranks = np.minimum(nearest + skipped, len(sources))
        distances = tree.query(points, [*range(1, ranks.max() + 1)])[0]
        reach = np.minimum(reach, distances[np.arange(len(points)), ranks - 1] * (1 + TIE))
    memory.require(
        6.0 * tree.query_ball_point(points, reach, return_length=True).sum(),
        "Listing every pair of units within the radius",
        "Use a smaller radius.",
    )
    found = tree.query_ball_point(points, reach)
    down = np.repeat(np.arange(len(points)), [*map(len, found)])
    across = np.fromiter(chain.from_iterable(found), int, len(down))
    shape, kept = (len(points), len(sources)), across != own[down]
    matrix = sparse.csr_array((np.ones(kept.sum()), (down[kept], across[kept])), shape)
    return matrix - matrix * neighbours(points, sources, (0, inner), own, None) if inner else matrix


def chord(kilometres: float) -> float:
    """The straight distance on the unit sphere between places that are so far apart."""
    return 2 * np.sin(min(kilometres / EARTH_RADIUS_KM, np.pi) / 2)


def on_plane(table: pd.DataFrame) -> Array:
    """The coordinates as they stand."""
    points = finite_numbers(table, "The coordinates")
    origin = ~points.any(axis=1)
    if 1 < origin.sum() < len(points) and np.all(
        np.ptp(points[~origin], axis=0) < np.abs(points[~origin]).min(axis=0)
    ):
        warn(
            f"The coordinates of {listing(table.index[origin])} are all 0, far from the rest, and "
            "make them neighbours. If those are failed readings, fill in the true places."
        )
    return points


def on_sphere(table: pd.DataFrame) -> Array:
    """Latitudes and longitudes, as points of the unit sphere."""
    if table.shape[1] == 1 and table.dtypes.iloc[0].kind not in "iuf":
        table = _from_geopoints(table.iloc[:, 0])
    if table.shape[1] != 2:
        raise InputError(
            f"Great-circle distances need two columns, latitude and longitude, not "
            f"{listing(table.columns)}. Select them, or use metric='planar' (--planar)."
        )
    first, second = map(_axis, table.columns)
    if first is not None and first == second:
        raise InputError(
            f"The columns {listing(table.columns)} are both named as a {first}. Give a latitude "
            "and a longitude."
        )
    if first == "longitude" or second == "latitude":
        table = table.iloc[:, ::-1]
    degrees = finite_numbers(table, "The coordinates")
    outside = (np.abs(degrees) > [90, 360]).any(axis=1)
    if outside.any():
        raise InputError(
            f"The coordinates of {listing(table.index[outside])} are not a latitude and a "
            "longitude in degrees. Correct them, check the order of the columns, or for metres "
            "use metric='planar' (--planar)."
        )
    _check_readings(degrees, table.index)
    latitude, longitude = np.radians(degrees).T
    ring = np.cos(latitude)
    return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])


def _axis(name: object) -> str | None:
    """What a column's name says that it holds, as in gps-Longitude, hh_lat or POINT_X."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[^A-Za-z]", " ", str(name)).lower()
    for clues in zip(*_AXES.values(), strict=True):
        if found := [
            axis for axis, clue in zip(_AXES, clues, strict=True) if re.search(clue, words)
        ]:
            return found[0] if len(found) == 1 else None
    return None


def _from_geopoints(column: pd.Series) -> pd.DataFrame:
    """ODK and SurveyCTO write latitude, longitude, altitude and accuracy in one cell."""
    parts = column.astype(str).str.extract(
        r"^([-+.\deE]+)(?:, ?| +)([-+.\deE]+)(?: +[-+.\deE]+){0,2}$"
    )
    degrees = parts.apply(pd.to_numeric, errors="coerce").set_axis(list(_AXES), axis=1)
    if (bad := degrees.isna().any(axis=1)).any():
        raise InputError(
            f"The geopoint of {listing(column.index[bad])} is missing, or is not a latitude and a "
            "longitude with a space between them. Fill it in."
        )
    return degrees


def _check_readings(degrees: Array, ids: pd.Index) -> None:
    """A receiver that fails reports 0,0, which is in the open sea, or a code for both."""
    failed = (degrees[:, 0] == degrees[:, 1]) & np.isin(degrees[:, 0], (0, -9, -77, -88, 77, 88))
    rest = degrees[~failed]
    if failed.any() and len(rest) and np.abs(rest - degrees[failed][0]).max(axis=1).min() > 2:
        fact = (
            f"The latitude and longitude of {listing(ids[failed])} are both "
            f"{degrees[failed][0, 0]:g}, far from every other unit, as a failed reading gives."
        )
        if failed.sum() > 1:
            raise InputError(f"{fact} Fill in their true places, or remove them.")
        warn(f"{fact} It has no neighbours until you fill in its true place.")
