"""Advice for a hull with one column in far larger units than the others."""

import numpy as np

from distmem._warnings import warn
from distmem.formats.coordinates import Coordinates
from distmem.forms.hull.geometry.extent import Extent

_DWARFS = 100  # times the others' median range: those then make up under a ten-thousandth of a squared distance


def warn_of_units(extent: Extent, coordinates: Coordinates) -> None:
    """Warn if one column would decide every distance."""
    ranges = np.sort(extent.ranges[extent.ranges > 0])
    if len(ranges) < 2:
        return
    usual = ranges[len(ranges) // 2 - 1]
    if ranges[-1] > _DWARFS * usual:
        warn(
            f"column {coordinates.shown[extent.ranges.argmax()]!r} has a range of {ranges[-1]:.3g}, where the others' "
            f"is typically {usual:.3g}. Distances mix the columns' units, so it will dominate them: scale the columns "
            "first. Whether a point is inside does not depend on that"
        )
