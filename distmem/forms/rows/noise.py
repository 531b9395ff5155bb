"""Naming an entry that looks like noise in place of 0, as the likely reason why an answer is unproved."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from distmem._errors import InputError
from distmem.forms.rows.oracles import Oracles
from distmem.geometry.noise import first_noise
from distmem.geometry.polygons.section import UnprovedError
from distmem.geometry.scaling import real_sides

_ADVICE = "which looks like noise in place of 0. That can decide the answer: set such entries to 0"


def noise_note(oracles: Oracles) -> str:
    """Give a sentence to follow another, such as ". Row 2 has 1e-16 for x1, which ...". With no noise it is empty."""
    outline = oracles.maximizer.outline
    rows = outline.sample or outline.rows
    noise = first_noise(rows, outline.units)
    if noise is not None:
        row, column, entry = noise
        return f". Row {row} has {entry:.2g} for {oracles.form.header.coordinates.shown[column]}, {_ADVICE}"
    faint = np.flatnonzero(real_sides(rows) != rows.b)
    if len(faint):
        return f". Row {rows.numbers[faint[0]]} has {rows.b[faint[0]]:.2g} as its b, {_ADVICE}"
    return ""


@contextmanager
def naming_noise(oracles: Oracles) -> Iterator[None]:
    """Surround the search for a polygon's corners, so that a refusal names any noise."""
    try:
        yield
    except UnprovedError as error:
        raise InputError(error.for_command + noise_note(oracles)) from None
