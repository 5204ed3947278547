"""Pictures. Each function draws on ``ax``, or on new axes, and returns them.

They need the ``plot`` extra.
"""

from conicdesign.plots.graph import network
from conicdesign.plots.matrices import correlation, exposure
from conicdesign.plots.results import comparison, curve, frontier, power, randomization, variation

__all__ = [
    "comparison",
    "correlation",
    "curve",
    "exposure",
    "frontier",
    "network",
    "power",
    "randomization",
    "variation",
]
