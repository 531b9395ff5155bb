"""What the forms share whose parts are ranges of rows, each in a group of its own: sparse rows, and hulls."""

from typing import ClassVar

import numpy as np

from distmem._types import Array
from distmem.forms.form import SingleForm
from distmem.forms.header import NUMBERS
from distmem.store.opened import Store


class RangedForm(SingleForm):
    """The manifest's `counts` are the parts' numbers of rows. A part's `names` are in its group."""

    folder: ClassVar[str]  # that holds the groups

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self.contents = store.contents
        self.starts = np.cumsum([0, *store.manifest["counts"]])  # the place of each part's first row, and the end

    def numbers_in(self, part: int) -> Array:
        """Give the numbers of a part's rows."""
        start, stop = self.starts[part : part + 2]
        return self.contents.read(NUMBERS, start, stop) if NUMBERS in self.contents.arrays else np.arange(start, stop)

    def within(self, numbers: Array, part: int) -> Array:
        """Give the places within a part of those of these ascending rows that it has."""
        places = self.places_of(numbers)
        low, high = np.searchsorted(places, self.starts[part : part + 2])
        return np.asarray(places[low:high] - self.starts[part])

    def parts_with(self, numbers: Array) -> list[int]:
        """List the parts that hold any of these ascending rows."""
        counts = np.diff(np.searchsorted(self.places_of(numbers), self.starts))
        return [int(part) for part in np.flatnonzero(counts)]

    @property
    def has_names(self) -> bool:
        """Whether every row has a name."""
        return f"{self.folder}/0/names" in self.contents.arrays

    def names(self, numbers: Array) -> list[str] | None:
        if not self.has_names:
            return super().names(numbers)
        places = self.places_of(numbers)
        parts = np.searchsorted(self.starts, places, side="right") - 1
        names = np.empty(len(numbers), object)
        for part in np.unique(parts):
            stored = np.array(self.contents.read_text(f"{self.folder}/{part}/names"), object)
            names[parts == part] = stored[places[parts == part] - self.starts[part]]
        return list(names)

    def owner(self, file: str) -> str:
        words = file.split("/")
        if words[0] == self.folder and words[1].isdigit():
            return f"shard {words[1]}"
        return super().owner(file)
