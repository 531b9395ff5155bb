"""How a dense store keeps its rows and its frame. `docs/store.md` gives the format."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distmem._types import Array
from distmem.forms.dense.whitening import Frame
from distmem.forms.header import NUMBERS, Header
from distmem.store.chunks import chunk_name
from distmem.store.contents import Contents

_FRAME_ARRAYS = {"center": "center", "forward": "forward", "backward": "backward"}
_FRAME_ARRAYS |= {"offset_error": "drift", "value_error": "grain"}  # by the code's names, and the format's


@dataclass(frozen=True, kw_only=True)
class Manifest(Header):
    shape: str  # as in `Location`
    dimension: int | None
    depth: float | None  # the margin of the centre; None where it is infinite
    bits: int
    tables: int
    probes: int | None
    unit: float
    stretch: float
    shards: list[dict[str, Any]]  # the fields of each `Summary`


def format_of(contents: Contents) -> int:
    """The oldest that can hold these arrays, so that more releases read them."""
    return 2 if NUMBERS in contents.arrays else 1


def write_frame(contents: Contents, frame: Frame) -> None:
    for name, stored in _FRAME_ARRAYS.items():
        contents.write(f"common/{stored}", getattr(frame, name))


def read_frame(contents: Contents, unit: float, stretch: float) -> tuple[Frame, Array]:
    """And the LSH planes."""
    arrays = {name: contents.read(f"common/{stored}") for name, stored in _FRAME_ARRAYS.items()}
    return Frame(**arrays, unit=unit, stretch=stretch), contents.read("common/planes")


def chunk_rows(contents: Contents) -> int:
    return int(contents.arrays["rows/b"]["chunk_rows"])


def of_rows(contents: Contents, start: int, stop: int) -> Contents:
    """Just what it takes to read these rows: small enough to send with a task."""
    numbers = range(start // chunk_rows(contents), -(-stop // chunk_rows(contents)))
    names = [chunk_name(path, k, rank) for path, rank in (("rows/A", 2), ("rows/b", 1)) for k in numbers]
    names += [chunk_name("rows/equalities", 0, 1), *(chunk_name(NUMBERS, k, 1) for k in numbers)]
    return contents.narrowed(names, "rows/")


def read_rows(contents: Contents, start: int, stop: int) -> tuple[Array, Array, Array]:
    """A, b, and a mask of the equalities."""
    places = contents.read("rows/equalities")
    mask = np.zeros(stop - start, bool)
    mask[places[(start <= places) & (places < stop)] - start] = True
    return contents.read("rows/A", start, stop), contents.read("rows/b", start, stop), mask
