"""Why an answer may be unproved, in words for a warning or an error."""

import warnings
from typing import Any

import numpy as np

from distmem.coordinator.coordinator import Coordinator
from distmem.coordinator.oracles import Oracles
from distmem.forms.form import Members, PointForm
from distmem.geometry.noise import first_noise
from distmem.geometry.optima import UNPROVED
from distmem.solving.spreading import spread


def _first_noise(oracles: Oracles) -> tuple[int, int, float] | None:
    outline = oracles.maximizer.outline
    return first_noise(outline.sample or outline.rows, outline.units)


def noise_note(coordinator: Coordinator) -> str:
    """A sentence that names noise in the rows, to follow another. It is empty if they show none."""
    if isinstance(coordinator.form, Members | PointForm):
        return ""
    found = next(spread(coordinator, "find-noise", [_first_noise]))
    if found is None:
        return ""
    row, column, entry = found
    return (
        f". Row {row} has {entry:.2g} for {coordinator.form.header.coordinates.shown[column]}, which looks like noise "
        "in place of 0. Such noise can decide the answer: set those entries to 0"
    )


def warn_of_noise(coordinator: Coordinator, status: Any) -> None:
    """Where some maxima in memory are unproved, and the rows hold noise."""
    count = np.count_nonzero(status == UNPROVED) if isinstance(status, np.ndarray | np.generic) else 0
    note = noise_note(coordinator) if count else ""
    if note:
        warnings.warn(f"float64 could not prove {count:,} of the maxima, whose values are nan{note}", stacklevel=3)
