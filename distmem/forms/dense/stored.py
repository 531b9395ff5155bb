"""How a dense store keeps its rows and its frame. `docs/store.md` gives the format."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from distmem._types import Array
from distmem.forms.dense.whitening import Whitening
from distmem.forms.header import NUMBERS, Header
from distmem.store.chunks import chunk_name
from distmem.store.contents import Contents

# The format's name for each of a frame's arrays.
_FRAME_ARRAYS = {
    "center": "center",
    "forward": "forward",
    "backward": "backward",
    "offset_error": "drift",
    "value_error": "grain",
}


@dataclass(frozen=True, kw_only=True)
class Manifest(Header):
    """What a dense store records of itself, beyond the fields that every form has."""

    shape: str  # as in `Location`
    dimension: int | None  # of P itself
    depth: float | None  # the margin of the centre; None where it is infinite
    bits: int  # this and the next two are the `LSHSettings`
    tables: int
    probes: int | None
    unit: float  # this and the next are the `Whitening`'s
    stretch: float
    shards: list[dict[str, Any]]  # the fields of each `Summary`


def format_of(contents: Contents) -> int:
    """Return the oldest format that can hold these arrays, so that more releases read them."""
    return 2 if NUMBERS in contents.arrays else 1


def write_frame(contents: Contents, frame: Whitening) -> None:
    """Write the frame's arrays. Its two plain numbers go in the manifest."""
    for name, stored in _FRAME_ARRAYS.items():
        contents.write(f"common/{stored}", getattr(frame, name))


def read_frame(contents: Contents, unit: float, stretch: float) -> tuple[Whitening, Array]:
    """Return the store's frame, given its two numbers from the manifest, and the LSH tables' hyperplanes."""
    arrays = {name: contents.read(f"common/{stored}") for name, stored in _FRAME_ARRAYS.items()}
    return Whitening(**arrays, unit=unit, stretch=stretch), contents.read("common/planes")


def chunk_rows(contents: Contents) -> int:
    """Return the number of rows in each chunk of A and b."""
    return int(contents.arrays["rows/b"]["chunk_rows"])


def of_rows(contents: Contents, start: int, stop: int) -> Contents:
    """Return just the contents that it takes to read these rows, which are small enough to send with a task."""
    chunks = range(start // chunk_rows(contents), math.ceil(stop / chunk_rows(contents)))
    names = [chunk_name(path, k, rank) for path, rank in (("rows/A", 2), ("rows/b", 1)) for k in chunks]
    names += [chunk_name("rows/equalities", 0, 1), *(chunk_name(NUMBERS, k, 1) for k in chunks)]
    return contents.narrowed(names, "rows/")


def read_rows(contents: Contents, start: int, stop: int) -> tuple[Array, Array, Array]:
    """Return A and b from `start` to `stop`, and a mask of the equalities among them."""
    places = contents.read("rows/equalities")
    mask = np.zeros(stop - start, bool)
    mask[places[(start <= places) & (places < stop)] - start] = True
    return contents.read("rows/A", start, stop), contents.read("rows/b", start, stop), mask
