"""`box`: the least and the greatest value of each coordinate."""

import time
from typing import TYPE_CHECKING, Any

import numpy as np

from distmem._checks import check_number
from distmem._progress import Stage
from distmem._summary import Summary
from distmem._types import Array, Columns
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import plural
from distmem.formats.tables.writer import check_whole_table, write_whole_table
from distmem.forms.subject import TabledQuestion, VertexQuestion
from distmem.forms.whole import Answer, Whole
from distmem.store.pieces import Pieces

if TYPE_CHECKING:
    from distmem.geometry.vertices.stacks import Simple


class BoxQuestion(TabledQuestion, VertexQuestion):
    """Its answer is the lower sides and the upper, shaped (2, count). The settings are `Index.bounding_box`'s."""

    name = "box"

    def __init__(self, coordinates: Coordinates, columns: Any, fraction: Any, with_slacks: bool = False) -> None:
        """Where no `columns` are named, `with_slacks` adds the coordinates that the build dropped."""
        if fraction is not None and fraction != 1:
            check_number("fraction", fraction, "a share from 0 to 1", high=1, closed=True)
        self._fraction = None if fraction is None else float(fraction)
        self._groups: list[list[str] | None] = [None]  # of columns that are solved together. None is all
        if columns is not None:
            keys = [str(key) for key in ([columns] if np.ndim(columns) == 0 else columns)]
            coordinates.places(keys, "columns")
            self._groups = [keys]
        elif with_slacks:
            slacks = zip(coordinates.slacks, coordinates.is_undetermined, strict=True)
            self._groups += [[slack.name] for slack, is_undetermined in slacks if not is_undetermined]
        self._names = [
            name for keys in self._groups for name in (coordinates.named(keys) if keys else coordinates.shown)
        ]

    def answer(self, polytope: Whole[Any], pieces: Pieces | None = None) -> Answer:
        with Stage("box"):
            answers = [polytope.box(columns, self._fraction, pieces or Pieces()) for columns in self._groups]
        doubts = [answer.doubt for answer in answers if answer.doubt]
        return Answer(np.hstack([answer.value for answer in answers]), ". ".join(doubts))

    def read_off(self, simple: "Simple", coordinates: Coordinates) -> Array | None:
        if self._fraction is not None:
            return None
        points = simple.vertices
        groups = [points if keys is None else points @ coordinates.axes(keys, "columns").T for keys in self._groups]
        values = np.concatenate(groups, axis=1)
        return np.array([values.min(axis=0), values.max(axis=0)])

    def table(self, value: Array | None) -> Columns:
        lower, upper = np.full((2, len(self._names)), np.nan) if value is None else value
        return {"coordinate": self._names, "lower": lower, "upper": upper}

    def write(self, polytope: Whole[Any], output: str | None) -> Summary:
        check_whole_table(output)
        start = time.monotonic()
        pieces = Pieces.beside(output, "box", polytope.form.store.fingerprint, self._names, self._fraction)
        box = self.answer(polytope, pieces).warned()
        write_whole_table(output, self.table(box))
        pieces.discard()

        seconds = time.monotonic() - start
        n_unbounded = _count_unbounded(box)
        state = "the polytope is empty" if _is_empty(box) else f"{plural(n_unbounded, 'side')} unbounded"
        text = f"{plural(len(self._names), 'coordinate')} in {seconds:.1f} s: {state}"
        return Summary({"coordinates": len(self._names), "unbounded": n_unbounded, "seconds": seconds}, text)

    def counts(self, values: list[Array | None]) -> dict[str, int]:
        boxes = [box for box in values if box is not None]
        return {"empty": sum(map(_is_empty, boxes)), "unbounded": sum(_count_unbounded(box) > 0 for box in boxes)}


def _is_empty(box: Array) -> bool:
    lower, upper = box
    return bool((lower > upper).any())


def _count_unbounded(box: Array) -> int:
    lower, upper = box
    return int(np.isneginf(lower).sum() + np.isposinf(upper).sum())


def box(coordinates: Coordinates, *, columns: Any = None, fraction: Any = None) -> BoxQuestion:
    """Make the question of the command `box`."""
    return BoxQuestion(
        coordinates, None if columns is None else coordinates.listed(columns), fraction, with_slacks=True
    )
