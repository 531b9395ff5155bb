"""A polytope's coordinates, and finding them among the columns of a user's table."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.names import NameIndex, counts_up, is_shuffled_count, listing, match_names, numbered_order
from distmem.formats.objective import Objective


class Slack(NamedTuple):
    """A coordinate that the build dropped. It is minus the sum of the others."""

    name: str
    place: int  # among the source's columns

    def substitute(self, A: Array) -> Array:
        """The same coefficients over the other coordinates."""
        with np.errstate(invalid="ignore", over="ignore"):
            return np.subtract(np.delete(A, self.place, axis=-1), A[..., [self.place]], order="C")  # type: ignore[no-any-return]


def _common_stem(names: Sequence[str]) -> str:
    """As in Ptdf_FR and ptdfFR, if all the names have it before a letter."""
    found = len(names) > 1 and re.match(r"[^_]*_|[a-z]+(?=[A-Z])", names[0])
    stem = found[0] if found else ""
    return stem if all(name.startswith(stem) and name[len(stem) :][:1].isalpha() for name in names) else ""


@dataclass(frozen=True)
class Coordinates:
    count: int
    names: tuple[str, ...] | None = None
    slacks: tuple[Slack, ...] = ()  # by their places. Only a grid with islands has several
    slack_is_known: bool = True  # stores of earlier releases do not say whether they dropped one
    groups: tuple[int, ...] | None = None  # where there are several: which of them balances each coordinate
    stem: str = ""  # what a grid's names have before their numbers
    objective: Objective | None = None
    empty_columns: tuple[str, ...] = ()  # of the source: they had no value in any row, and stand for coordinates of 0

    @property
    def shown(self) -> list[str]:
        """As results name them: x0, x1, ... if the source gave no names."""
        return list(self.names or (f"x{axis}" for axis in range(self.count)))

    @property
    def shown_with_slack(self) -> list[str]:
        return self.shown + [slack.name for slack in self.slacks]

    @cached_property
    def balanced(self) -> Array:
        """A row for each slack, which marks the coordinates that it balances."""
        return np.arange(len(self.slacks))[:, None] == np.array(self.groups or [0] * self.count)

    @cached_property
    def short_names(self) -> dict[str, str]:
        """The names, by their spellings without the stem, in lower case."""
        names = self.shown_with_slack
        stem = self.stem or _common_stem(names)
        taken = {name.casefold() for name in names}
        spellings = {name[len(stem) :].casefold(): name for name in names if stem}
        return {short: name for short, name in spellings.items() if short not in taken}

    @cached_property
    def _index(self) -> NameIndex:
        return NameIndex(self.shown_with_slack, "the polytope")

    def in_full(self, labels: Sequence[str]) -> list[str]:
        """With the stem where it was left out. 0, 1, 2 stay, if they can be the positions that pandas gives."""
        if not self.short_names or (counts_up(labels) and len(labels) - self.count in (0, len(self.slacks))):
            return list(labels)
        given = {label.strip().casefold() for label in labels}
        full = (self.short_names.get(label.strip().casefold(), label) for label in labels)
        return [label if name.casefold() in given else name for label, name in zip(labels, full, strict=True)]

    def with_slack(self, points: Array) -> Array:
        """With a last column for each slack."""
        sums = (0.0 - points[..., balanced].sum(axis=-1, keepdims=True) for balanced in self.balanced)
        return np.concatenate([points, *sums], axis=-1) if self.slacks else points

    def without(self, key: str, where: str) -> "Coordinates":
        """The others, once the one of this name or number is minus their sum."""
        place = int(self.places([key], f"{where}: --slack is {key!r}")[0])
        if self.count < 2:
            raise InputError(f"{where}: --slack is {key!r}, but that needs two or more coordinates")
        slack = Slack(self.names[place] if self.names else "slack", place)
        names = self.names and self.names[:place] + self.names[place + 1 :]
        objective = self.objective and self.objective.along(slack.substitute(self.objective.vector(self.count)))
        return replace(self, count=self.count - 1, names=names, slacks=(slack,), objective=objective)

    def as_in(self, labels: Sequence[str] | None, width: int) -> "Coordinates":
        """The source's own coordinates, if a table of this width and these labels has columns for the slacks."""
        if not self.slacks:
            return self
        if self.names and labels:
            index = NameIndex(labels, "the table")
            names = list(self.names)
            places = (index.find(slack.name) for slack in self.slacks)
            present = any(place is not None and labels[place] not in names for place in places)
        else:
            present = width == self.count + len(self.slacks) and self.slacks[0].name not in (labels or ())
        names = list(self.names or ())
        for name, place in self.slacks if names else ():
            names.insert(place, name)
        return Coordinates(self.count + len(self.slacks), tuple(names) or None) if present else self

    def select(self, columns: Sequence[int]) -> list[int]:
        """Of the columns that were found for `as_in`, those of the coordinates; then any of the slacks."""
        places = [slack.place for slack in self.slacks] if len(columns) > self.count else []
        return [*np.delete(columns, places).tolist(), *(columns[place] for place in places)]

    @property
    def must_balance(self) -> bool:
        """Whether a slack's column has to balance the others. A grid's reference bus makes up any mismatch."""
        return bool(self.slacks) and not self.stem

    def was_empty(self, label: str) -> bool:
        """Whether this is one of `empty_columns`, with or without the stem that their names share with the others."""
        ends = (re.split(r"_|(?<=[a-z])(?=[A-Z])", name, maxsplit=1)[-1] for name in self.empty_columns)
        return label.strip().casefold() in map(str.casefold, (*self.empty_columns, *ends))

    def fold(self, values: Any) -> Any:
        """Weight on a slack is that much less on every coordinate that it balances."""
        if values.shape[-1] == self.count:
            return values
        with np.errstate(invalid="ignore", over="ignore"):
            slacks = values[..., self.count :]
            return values[..., : self.count].astype(np.float64) - (
                slacks[..., list(self.groups)] if self.groups else slacks
            )

    def match(self, labels: Sequence[str], where: str, remedy: str) -> list[int]:
        """The column of each coordinate: by its name, or by labels such as 0, 1 or x0, x1, or else by position."""
        if self.names or (set(self.shown) <= set(labels) and f"x{self.count}" not in labels):
            return match_names(labels, self.shown, where, remedy)
        order = numbered_order(labels)
        if order is not None:
            return order
        numbers = [[int(digits[:18]) for digits in re.findall("[0-9]+", label)] for label in labels]
        if len({re.sub("[0-9]+", "0", label.casefold()) for label in labels}) == 1 and numbers != sorted(numbers):
            raise InputError(
                f"{where}: {listing(labels)} could go by their numbers or by their places, since the polytope does "
                f"not name its coordinates. {remedy}"
            )
        return list(range(len(labels)))

    def are_among(self, labels: Sequence[Any]) -> bool:
        """Whether these labels name every coordinate. Bare numbers could as well be those of rows."""
        folded = {str(label).casefold() for label in labels}
        folded |= {name.casefold() for short, name in self.short_names.items() if short in folded and not self.stem}
        return not is_shuffled_count(self.shown) and all(name.casefold() in folded for name in self.shown)

    def places(self, keys: Sequence[Any], what: str) -> Array:
        """Of each name or number, among the coordinates and then the slacks.

        Where the names are numbers behind a stem, as in bus14, a number is never a position.
        """
        names = self.shown_with_slack
        places = []
        for key in map(str, keys):
            place = self._index.find(self.short_names.get(key.casefold(), key))
            if place is None and key.isdecimal() and int(key) < self.count and not self.stem.isalpha():
                place = int(key)
            if place is None:
                spellings = {name.casefold(): name for name in names} | self.short_names
                near = difflib.get_close_matches(key.casefold(), spellings, 1)
                hint = f"Did you mean {spellings[near[0]]!r}?" if near else f"It has {listing(names)}"
                raise InputError(f"{what}: the polytope has no coordinate {key!r}. {hint}")
            places.append(place)
        return np.array(places, np.int64)

    def named(self, keys: Any) -> list[str]:
        """As results call these, or all with the slacks."""
        names = self.shown_with_slack
        return names if keys is None else [names[k] for k in self.places(np.atleast_1d(keys).tolist(), "--columns")]

    def axes(self, keys: Sequence[Any], what: str) -> Array:
        """For each name or number, the vector whose product with a point is that coordinate."""
        vectors = np.zeros((len(keys), self.count))
        for vector, place in zip(vectors, self.places(keys, what), strict=True):
            if place < self.count:
                vector[place] = 1
            else:
                vector[self.balanced[place - self.count]] = -1
        return vectors

    def name_of(self, axis: Array) -> str:
        """Of a vector such as `axes` gives."""
        for slack, balanced in zip(self.slacks, self.balanced, strict=True):
            if (axis == -1.0 * balanced).all():
                return slack.name
        terms = [f"{axis[j]:g} {self.shown[j]}".removeprefix("1 ") for j in np.flatnonzero(axis)]
        return " + ".join(terms).replace("+ -", "- ")
