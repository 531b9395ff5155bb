"""Why an answer may be unproved, in words for a warning or an error."""

import warnings
from typing import Any

import numpy as np

from distmem.coordinator.coordinator import Coordinator
from distmem.coordinator.oracles import Oracles
from distmem.forms.form import Members, PointForm
from distmem.geometry.noise import first_noise
from distmem.geometry.optima import UNPROVED
from distmem.geometry.scaling import real_sides
from distmem.solving.spreading import spread


def _first_noise(oracles: Oracles) -> str:
    """Such as "Row 2 has 1e-16 for x1", or "" if there is none."""
    outline = oracles.maximizer.outline
    rows = outline.sample or outline.rows
    found = first_noise(rows, outline.units)
    if found is not None:
        row, column, entry = found
        return f"Row {row} has {entry:.2g} for {oracles.form.header.coordinates.shown[column]}"
    faint = np.flatnonzero(real_sides(rows) != rows.b)
    return f"Row {rows.numbers[faint[0]]} has {rows.b[faint[0]]:.2g} as its b" if len(faint) else ""


def noise_note(coordinator: Coordinator) -> str:
    """A sentence that names noise in the rows, to follow another. It is empty if they show none."""
    if isinstance(coordinator.form, Members | PointForm):
        return ""
    found = next(spread(coordinator, "find-noise", [_first_noise]))
    return (
        found and f". {found}, which looks like noise in place of 0. That can decide the answer: set such entries to 0"
    )


def warn_of_noise(coordinator: Coordinator, status: Any) -> None:
    """Where some maxima in memory are unproved, and the rows hold noise."""
    count = np.count_nonzero(status == UNPROVED) if isinstance(status, np.ndarray | np.generic) else 0
    note = noise_note(coordinator) if count else ""
    if note:
        warnings.warn(f"float64 could not prove {count:,} of the maxima, whose values are nan{note}", stacklevel=3)
