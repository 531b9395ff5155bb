"""What forms share whose parts are ranges of rows, each in a group of its own."""

from typing import ClassVar

import numpy as np

from distmem._types import Array
from distmem.forms.form import Form
from distmem.forms.header import NUMBERS
from distmem.store.opened import Store


class RangedForm(Form):
    """The manifest's `counts` are the parts' numbers of rows. A part's `names` are in its group."""

    folder: ClassVar[str]  # of the groups

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self.contents = store.contents
        self.starts = np.cumsum([0, *store.manifest["counts"]])

    def numbers_in(self, number: int) -> Array:
        start, stop = self.starts[number : number + 2]
        return self.contents.read(NUMBERS, start, stop) if NUMBERS in self.contents.arrays else np.arange(start, stop)

    def within(self, numbers: Array, number: int) -> Array:
        """The places in a part of those of these ascending rows that it has."""
        low, high = np.searchsorted(places := self.places_of(numbers), self.starts[number : number + 2])
        return np.asarray(places[low:high] - self.starts[number])

    def parts_with(self, numbers: Array) -> list[int]:
        return list(map(int, np.flatnonzero(np.diff(np.searchsorted(self.places_of(numbers), self.starts)))))

    @property
    def has_names(self) -> bool:
        return f"{self.folder}/0/names" in self.contents.arrays

    def names(self, numbers: Array) -> list[str] | None:
        if not self.has_names:
            return super().names(numbers)
        names = np.empty(len(numbers), object)
        places = self.places_of(numbers)
        for part in np.unique(parts := np.searchsorted(self.starts, places, side="right") - 1):
            own = np.array(self.contents.read_text(f"{self.folder}/{part}/names"), object)
            names[parts == part] = own[places[parts == part] - self.starts[part]]
        return list(names)

    def owner(self, file: str) -> str:
        words = file.split("/")
        return f"shard {words[1]}" if words[0] == self.folder and words[1].isdigit() else super().owner(file)
