"""A polytope's coordinates, and finding them among the columns of a user's table."""

import difflib
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.names import NameIndex, is_shuffled_count, listing, match_names, numbered_order


class Slack(NamedTuple):
    """A coordinate that the build dropped. It is minus the sum of the others."""

    name: str
    place: int  # among the source's columns


@dataclass(frozen=True)
class Coordinates:
    count: int
    names: tuple[str, ...] | None = None
    slack: Slack | None = None
    slack_is_known: bool = True  # stores of earlier releases do not say whether they dropped one

    @property
    def shown(self) -> list[str]:
        """As results name them: x0, x1, ... if the source gave no names."""
        return list(self.names or (f"x{axis}" for axis in range(self.count)))

    @property
    def shown_with_slack(self) -> list[str]:
        return self.shown + ([self.slack.name] if self.slack else [])

    def with_slack(self, points: Array) -> Array:
        """With a last column for the slack, if there is one."""
        if self.slack is None:
            return points
        return np.concatenate([points, 0.0 - points.sum(axis=-1, keepdims=True)], axis=-1)

    def as_in(self, labels: Sequence[str] | None, width: int) -> "Coordinates":
        """The source's own coordinates, if a table of this width and these labels has a column for the slack."""
        if self.slack is None:
            return self
        name, place = self.slack
        if self.names and labels:
            found = NameIndex(labels, "the table").find(name)
            present = found is not None and labels[found] not in self.names
        else:
            present = width == self.count + 1 and name not in (labels or ())
        names = self.names and (*self.names[:place], name, *self.names[place:])
        return Coordinates(self.count + 1, names) if present else self

    def select(self, columns: list[int], are_weights: bool) -> list[int]:
        """Of the columns that were found for `as_in`, those to read. The slack's comes last, where it counts."""
        if self.slack is None or len(columns) == self.count:
            return columns
        place = self.slack.place
        return [*columns[:place], *columns[place + 1 :], *columns[place : place + are_weights]]

    def fold(self, values: Any) -> Any:
        """Weight on the slack is that much less on every other coordinate."""
        if values.shape[-1] == self.count:
            return values
        with np.errstate(invalid="ignore", over="ignore"):
            return values[..., :-1].astype(np.float64) - values[..., -1:]

    def match(self, labels: Sequence[str], where: str, remedy: str) -> list[int]:
        """The column of each coordinate, by its name or else by its number."""
        if self.names:
            return match_names(labels, self.names, where, remedy)
        if (order := numbered_order(labels)) is not None:
            return order
        if set(self.shown) <= set(labels) and f"x{self.count}" not in labels:
            return match_names(labels, self.shown, where, remedy)
        parts = [re.fullmatch(r"(\D*)(\d{1,9})", label) for label in labels]
        numbers = [int(part[2]) for part in parts if part]
        if len(numbers) == len(labels) and len({part[1] for part in parts if part}) == 1 and numbers != sorted(numbers):
            warnings.warn(
                f"{where}: {listing(labels)} are taken in that order, since the polytope does not name its "
                "coordinates. Sort them if it has another",
                stacklevel=2,
            )
        return list(range(len(labels)))

    def are_among(self, labels: Sequence[Any]) -> bool:
        """Whether these labels name every coordinate. Bare numbers could as well be those of rows."""
        folded = {str(label).casefold() for label in labels}
        return not is_shuffled_count(self.shown) and all(name.casefold() in folded for name in self.shown)

    def warn_of_unused(self, where: str, labels: Sequence[str]) -> None:
        """For the columns of numbers that a table of directions has besides the coordinates."""
        if labels and not self.slack_is_known:
            warnings.warn(
                f"{where}: no coordinate is called {listing(labels)}, so that column is not used. If it is the "
                "polytope's slack, its weight is lost: build the store again, and it will count",
                stacklevel=2,
            )

    def axes(self, keys: Sequence[Any], what: str) -> Array:
        """For each name or number, the vector whose product with a point is that coordinate."""
        names, vectors = self.shown_with_slack, np.zeros((len(keys), self.count))
        index = NameIndex(names, "the polytope")
        for vector, key in zip(vectors, map(str, keys), strict=True):
            place = index.find(key)
            if place is None and key.isdecimal() and int(key) < self.count:
                place = int(key)
            if place is None:
                near = difflib.get_close_matches(key, names, 1)
                hint = f"Did you mean {near[0]!r}?" if near else f"It has {listing(names)}"
                raise InputError(f"{what}: the polytope has no coordinate {key!r}. {hint}")
            if place < self.count:
                vector[place] = 1
            else:
                vector[:] = -1
        return vectors

    def name_of(self, axis: Array) -> str:
        """Of a vector such as `axes` gives."""
        if self.slack and (axis == -1).all():
            return self.slack.name
        terms = [f"{axis[j]:g} {self.shown[j]}".removeprefix("1 ") for j in np.flatnonzero(axis)]
        return " + ".join(terms).replace("+ -", "- ")
