"""Generated data to try the package on."""

import numpy as np
import pandas as pd

from conicdesign.errors import check_count
from conicdesign.exposure.exposure import Exposure


def village_network(
    villages: int = 12, size: int = 20, *, friends: int = 3, seed: int = 0
) -> tuple[Exposure, pd.DataFrame]:
    """Villages of households that each name a few friends who live nearby.

    Parameters
    ----------
    villages, size
        The number of villages, and their mean number of households.
    friends
        The most friends that a household names.

    Returns
    -------
    exposure
        The share of its friends that are treated, for each household.
    households
        A table indexed by household, with ``village``, ``wealth``, ``x`` and ``y`` (its place).

    Examples
    --------
    >>> W, households = cd.village_network(villages=2, size=8)
    >>> W.shape, households.columns.tolist()
    ((16, 16), ['village', 'wealth', 'x', 'y'])
    """
    villages, size = check_count("villages", villages), check_count("size", size, 4)
    friends = check_count("friends", friends)
    random = np.random.RandomState(check_count("seed", seed, 0))  # NumPy has frozen this stream.
    sizes = random.randint(size - size // 4, size + size // 4 + 1, villages)
    village = np.repeat(np.arange(villages), sizes)
    first = (np.cumsum(sizes) - sizes)[village]
    ids = np.arange(len(village))

    # Households stand in a ring, and most friends live within a few doors.
    naming = np.repeat(ids, random.randint(1, friends + 1, len(ids)))
    ring = sizes[village][naming]
    doors = 1 + (random.geometric(0.35, len(naming)) - 1) % (ring - 1)
    doors *= random.choice([-1, 1], len(naming))
    named = first[naming] + (naming - first[naming] + doors) % ring
    edges = pd.DataFrame({"household": naming, "friend": named}).drop_duplicates()

    angle = 2 * np.pi * (ids - first) / sizes[village]
    across = int(np.ceil(np.sqrt(villages)))
    households = pd.DataFrame(
        {
            "village": village,
            "wealth": random.normal(size=villages)[village] + random.normal(size=len(ids)),
            "x": 3 * (village % across) + np.cos(angle),
            "y": 3 * (village // across) + np.sin(angle),
        }
    ).rename_axis("unit")
    return Exposure.from_edges(edges, ids, ids, normalize=True), households
