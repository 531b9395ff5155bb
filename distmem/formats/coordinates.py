"""A polytope's coordinates: what they are called, and how a user's names and columns are matched to them."""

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

_STEM = re.compile(r"[^_]*_|[a-z]+(?=[A-Z])")  # the start of Ptdf_FR or of ptdfFR
_END_OF_STEM = re.compile(r"_|(?<=[a-z])(?=[A-Z])")
_WHOLE_FLOAT = re.compile(r"^([0-9]+)\.0$")
_MOST_DIGITS = 18  # of a number in a label that are compared, since `int` refuses a very long text


class Slack(NamedTuple):
    """A coordinate that the build dropped, because it is minus the sum of the others."""

    name: str
    place: int  # among the source's columns

    def substitute(self, A: Array) -> Array:
        """Rewrite coefficients over all the source's columns as coefficients over the other coordinates."""
        others = np.delete(A, self.place, axis=-1)
        with np.errstate(invalid="ignore", over="ignore"):
            substituted: Array = np.subtract(others, A[..., [self.place]], order="C")
        return substituted


def _common_stem(names: Sequence[str]) -> str:
    """Return the stem that all the names have before a letter, as Ptdf_FR and Ptdf_NL do, or else an empty text."""
    match = _STEM.match(names[0]) if len(names) > 1 else None
    if match is None:
        return ""
    stem = match[0]
    is_shared = all(name.startswith(stem) and name.removeprefix(stem)[:1].isalpha() for name in names)
    return stem if is_shared else ""


def _as_short(label: str) -> str:
    """Return a label as short names are spelt: in lower case, and 14 for the 14.0 that a column of floats gives."""
    return _WHOLE_FLOAT.sub(r"\1", label.strip().casefold())


def _are_numbered_out_of_order(labels: Sequence[str]) -> bool:
    """Tell whether the labels differ only in their numbers, and these do not ascend, as in p2, p1, p3."""
    patterns = {re.sub("[0-9]+", "0", label.casefold()) for label in labels}
    numbers = [[int(digits[:_MOST_DIGITS]) for digits in re.findall("[0-9]+", label)] for label in labels]
    return len(patterns) == 1 and numbers != sorted(numbers)


@dataclass(frozen=True)
class Coordinates:
    """The coordinates of a polytope, and what else its source said about its columns."""

    count: int  # without the slacks
    names: tuple[str, ...] | None = None
    slacks: tuple[Slack, ...] = ()  # in the order of their places. Only a grid with islands has several
    slack_is_known: bool = True  # old stores do not say whether they dropped a slack
    groups: tuple[int, ...] | None = None  # where there are several slacks: which one balances each coordinate
    slack_groups: tuple[int, ...] = ()  # where some slacks balance a group together: for each, the first of those
    shares: tuple[float, ...] = ()  # each coordinate's share of its group's mismatch, unless the slacks take it all
    stem: str = ""  # what a grid's names have before their numbers
    aliases: tuple[str, ...] = ()  # a second name for each coordinate and then each slack, where there is a stem
    dead: tuple[str, ...] = ()  # the names and aliases of things of the stem's kind that can only be 0
    objective: Objective | None = None
    # The names of fluxes, each with a sign: some row or the objective is right only while the flux has that sign.
    one_way: tuple[tuple[str, int], ...] = ()
    is_model: bool = False  # the source tells the coordinates' bounds from its constraints. Old stores do not say
    empty_columns: tuple[str, ...] = ()  # of the source: they had no value in any row, and stand for coordinates of 0

    @property
    def shown(self) -> list[str]:
        """The coordinates' names in results. They are x0, x1, ... if the source gave none."""
        return list(self.names or (f"x{axis}" for axis in range(self.count)))

    @property
    def shown_with_slack(self) -> list[str]:
        """The coordinates' names in results, followed by the slacks' names."""
        return self.shown + [slack.name for slack in self.slacks]

    @cached_property
    def balanced(self) -> Array:
        """A mask with a row for each slack, which marks the coordinates that this slack balances."""
        return np.arange(len(self.slacks))[:, None] == np.array(self.groups or [0] * self.count)

    @cached_property
    def is_undetermined(self) -> Array:
        """A mask of the slacks that balance a group together, so that the coordinates give only their sum."""
        groups = np.array(self.slack_groups or range(len(self.slacks)), np.int64)
        return np.asarray(np.bincount(groups)[groups] > 1)

    def _refuse_undetermined(self, is_asked: Any) -> None:
        for slack, is_wrong in zip(self.slacks, self.is_undetermined & is_asked, strict=True):
            if is_wrong:
                raise InputError(
                    f"{slack.name} takes the balance together with other references, and only their sum is known. "
                    "Leave them out, or give them all one weight"
                )

    @property
    def must_balance(self) -> bool:
        """Whether a slack's column has to balance the others. A grid's reference bus makes up any mismatch."""
        return bool(self.slacks) and not self.stem

    @cached_property
    def short_names(self) -> dict[str, str]:
        """The full name for each short one. A short name is in lower case and lacks the stem, as fr for Ptdf_FR."""
        names = self.shown_with_slack
        stem = self.stem or _common_stem(names)
        if not stem:
            return {}
        taken = {name.casefold() for name in names}
        if self.stem:
            pairs = zip(names, self.aliases or names, strict=True)
            spellings = {short: name for name, alias in pairs for short in self._spellings(alias)}
        else:
            spellings = {name[len(stem) :].casefold(): name for name in names}
        return {short: name for short, name in spellings.items() if short not in taken}

    def _spellings(self, name: str) -> list[str]:
        """Return a name in lower case, and its number if it is one behind the stem."""
        number = name.removeprefix("#").removeprefix(self.stem)  # as in #bus14, where another bus is called bus14
        return [name.casefold(), number] if number.lstrip("-").isdecimal() else [name.casefold()]

    @cached_property
    def dead_labels(self) -> frozenset[str]:
        """Every spelling of the names in `dead`, in lower case."""
        return frozenset(spelling for name in self.dead for spelling in self._spellings(name))

    @cached_property
    def _index(self) -> NameIndex:
        return NameIndex(self.shown_with_slack, "the polytope")

    def _full_name(self, label: str) -> str:
        """Return the name that a short name or an alias stands for, or else the label itself."""
        return self.short_names.get(_as_short(label), label)

    def find(self, label: str) -> int | None:
        """Return the place of a name or a short name among the coordinates and the slacks, or None if it is none."""
        return self._index.find(self._full_name(label))

    def is_dead(self, label: str) -> bool:
        """Tell whether a label names something in `dead`."""
        return _as_short(label) in self.dead_labels

    def looks_like_one(self, label: str) -> bool:
        """Tell whether a label is written as numbered coordinates are, such as 14 or "Bus 14" where the stem is bus."""
        return bool(self.stem and re.fullmatch(rf"({self.stem})?[ _]?-?[0-9]+(\.0)?", label.strip().casefold()))

    @property
    def has_free_names(self) -> bool:
        """Whether the user chose names for numbered things, so that any label could be meant as one."""
        return bool(self.aliases) and self.aliases != tuple(self.shown_with_slack)

    def are_positions(self, labels: Sequence[str]) -> bool:
        """Tell whether labels are only the 0, 1, 2, ... that pandas gives. They are not where 0 names something."""
        return counts_up(labels) and not (self.stem and (self.find("0") is not None or self.is_dead("0")))

    def in_full(self, labels: Sequence[str]) -> list[str]:
        """Return a table's labels with the stem put back where it was left out.

        The labels 0, 1, 2, ... stay as they are, if they could be the positions that pandas gives.
        """
        could_be_positions = self.are_positions(labels) and len(labels) - self.count in (0, len(self.slacks))
        if not self.short_names or could_be_positions:
            return list(labels)
        given = {label.strip().casefold() for label in labels}
        full_names = map(self._full_name, labels)
        return [label if name.casefold() in given else name for label, name in zip(labels, full_names, strict=True)]

    def with_slack(self, points: Array) -> Array:
        """Return the points with a further column for each slack, which holds the value that balances them.

        That is NaN for a slack that is undetermined.
        """
        if not self.slacks:
            return points
        slack_values = np.where(self.is_undetermined, np.nan, 0.0 - self.mismatches(points))
        return np.concatenate([points, slack_values], axis=-1)

    def mismatches(self, points: Array) -> Array:
        """Return for each slack the sum of its group's columns. The points may end with the slacks' own."""
        groups = np.array([*(self.groups or [0] * self.count), *(self.slack_groups or range(len(self.slacks)))])
        with np.errstate(invalid="ignore", over="ignore"):
            if len(self.slacks) == 1:
                return np.asarray(points.sum(axis=-1, keepdims=True, dtype=np.float64))
            members = (groups[: points.shape[-1]] == group for group in range(len(self.slacks)))
            return np.stack([points[..., mask].sum(axis=-1, dtype=np.float64) for mask in members], axis=-1)

    def settled(self, points: Array) -> Array:
        """Return the points without any columns of slacks. Each coordinate gives up its share of the mismatch."""
        if not self.shares or points.shape[-1] == self.count:
            return points[..., : self.count]
        mismatches = self.mismatches(points)
        if self.groups:
            mismatches = mismatches[..., list(self.groups)]
        with np.errstate(invalid="ignore", over="ignore"):
            return np.asarray(points[..., : self.count] - mismatches * np.array(self.shares))

    def without(self, key: str, where: str) -> "Coordinates":
        """Return the coordinates that remain when the one of this name or number becomes the slack."""
        place = int(self.places([key], f"{where}: --slack is {key!r}")[0])
        if self.count < 2:
            raise InputError(f"{where}: --slack is {key!r}, but that needs two or more coordinates")
        slack = Slack(self.names[place] if self.names else "slack", place)

        names = self.names
        if names:
            names = names[:place] + names[place + 1 :]
        objective = self.objective
        if objective is not None:
            objective = objective.along(slack.substitute(objective.vector(self.count)))
        return replace(self, count=self.count - 1, names=names, slacks=(slack,), objective=objective)

    def as_in(self, labels: Sequence[str] | None, width: int) -> "Coordinates":
        """Return the coordinates to look for in a table of these labels and this width.

        If the table has columns for the slacks, these are the source's coordinates, with the slacks in their places.
        """
        if not self.slacks or not self._has_slack_columns(labels, width):
            return self
        names = list(self.names or ())
        if names:
            for slack in self.slacks:
                names.insert(slack.place, slack.name)
        return Coordinates(self.count + len(self.slacks), tuple(names) or None)

    def _has_slack_columns(self, labels: Sequence[str] | None, width: int) -> bool:
        """Tell whether a table has columns for the slacks: by its labels if both sides have names, else by width."""
        if self.names and labels:
            index = NameIndex(labels, "the table")
            places = (index.find(slack.name) for slack in self.slacks)
            return any(place is not None and labels[place] not in self.names for place in places)
        return width == self.count + len(self.slacks) and self.slacks[0].name not in (labels or ())

    def select(self, columns: Sequence[int]) -> list[int]:
        """Reorder the columns that were matched to `as_in`: first the coordinates', then any of the slacks'."""
        slack_places = [slack.place for slack in self.slacks] if len(columns) > self.count else []
        slack_columns = [columns[place] for place in slack_places]
        return [*np.delete(columns, slack_places).tolist(), *slack_columns]

    def was_empty(self, label: str) -> bool:
        """Tell whether a label names one of `empty_columns`, with or without its stem."""
        without_stems = (_END_OF_STEM.split(name, maxsplit=1)[-1] for name in self.empty_columns)
        return label.strip().casefold() in map(str.casefold, (*self.empty_columns, *without_stems))

    def fold(self, values: Any) -> Any:
        """Turn weights on the coordinates and the slacks into weights on the coordinates alone.

        Weight on a slack is that much less on every coordinate that it balances.
        """
        if values.shape[-1] == self.count:
            return values
        slack_weights = values[..., self.count :]
        if self.slack_groups:  # the same weight on all of a group's slacks is one on their sum
            differs = slack_weights != slack_weights[..., list(self.slack_groups)]
            self._refuse_undetermined(np.asarray(differs.reshape(-1, len(self.slacks)).any(axis=0)))
        if self.groups:
            slack_weights = slack_weights[..., list(self.groups)]
        with np.errstate(invalid="ignore", over="ignore"):
            return values[..., : self.count].astype(np.float64) - slack_weights

    def match(self, labels: Sequence[str], where: str, remedy: str) -> list[int]:
        """Return each coordinate's place among the labels: by name, by labels such as 0, 1 or x0, x1, or in order."""
        if self.names or (set(self.shown) <= set(labels) and f"x{self.count}" not in labels):
            return match_names(labels, self.shown, where, remedy)
        order = numbered_order(labels)
        if order is not None:
            return order
        if _are_numbered_out_of_order(labels):
            raise InputError(
                f"{where}: {listing(labels)} could go by their numbers or by their places, since the polytope does "
                f"not name its coordinates. {remedy}"
            )
        return list(range(len(labels)))

    def are_among(self, labels: Sequence[Any]) -> bool:
        """Tell whether these labels name every coordinate. Bare numbers do not, as they could be those of rows."""
        folded = {str(label).casefold() for label in labels}
        if not self.stem:
            folded |= {name.casefold() for short, name in self.short_names.items() if short in folded}
        return not is_shuffled_count(self.shown) and all(name.casefold() in folded for name in self.shown)

    def places(self, keys: Sequence[Any], what: str) -> Array:
        """Return the place of each name or number among the coordinates, which the slacks follow.

        Where the names are numbers behind a stem, as in bus14, a number is never a position.
        `what` begins the message for a key that is not known.
        """
        return np.array([self._place(str(key), what) for key in keys], np.int64)

    def _place(self, key: str, what: str) -> int:
        place = self.find(key)
        if place is not None:
            return place
        if key.isdecimal() and int(key) < self.count and not self.stem.isalpha():
            return int(key)

        names = self.shown_with_slack
        spellings = {name.casefold(): name for name in names} | self.short_names
        nearest = difflib.get_close_matches(key.casefold(), spellings, n=1)
        hint = f"Did you mean {spellings[nearest[0]]!r}?" if nearest else f"It has {listing(names)}"
        raise InputError(f"{what}: the polytope has no coordinate {key!r}. {hint}")

    def check_one_way(self, columns: Array, limits: Array, where: str) -> None:
        """Refuse new lower and upper bounds on these columns that would let a flux in `one_way` turn round."""
        if not self.one_way:
            return
        sign_of = dict(self.one_way)
        signs = np.array([sign_of.get(name, 0) for name in self.shown])[columns]
        for column in columns[((signs > 0) & (limits[:, 0] < 0)) | ((signs < 0) & (limits[:, 1] > 0))]:
            raise InputError(
                f"{where}: {self.shown[column]!r} could then run the other way, but the model weighs its forward and "
                "its reverse flux separately. Split it into two reactions in cobrapy, and build again"
            )

    def listed(self, keys: Any) -> Any:
        """Split text at its commas, as a command would, unless it is one coordinate's name. Anything else stays."""
        if not isinstance(keys, str) or keys in self.shown_with_slack:
            return keys
        return [key.strip() for key in keys.split(",")]

    def named(self, keys: Any) -> list[str]:
        """Return the names in results for these names or numbers. None gives them all, with the slacks'."""
        names = self.shown_with_slack
        if keys is None:
            return names
        return [names[place] for place in self.places(np.atleast_1d(keys).tolist(), "columns")]

    def axes(self, keys: Sequence[Any], what: str) -> Array:
        """Return, for each name or number, the vector whose product with a point is that coordinate or slack."""
        vectors = np.zeros((len(keys), self.count))
        for vector, place in zip(vectors, self.places(keys, what), strict=True):
            if place < self.count:
                vector[place] = 1
            else:
                self._refuse_undetermined(np.arange(len(self.slacks)) == place - self.count)
                vector[self.balanced[place - self.count]] = -1
        return vectors

    def name_of(self, axis: Array) -> str:
        """Return a name for a vector of weights: that of a coordinate or a slack, or a sum such as "x - 2 y"."""
        for slack, balanced, is_undetermined in zip(self.slacks, self.balanced, self.is_undetermined, strict=True):
            if not is_undetermined and (axis == np.where(balanced, -1.0, 0.0)).all():
                return slack.name
        terms = [f"{axis[j]:g} {self.shown[j]}".removeprefix("1 ") for j in np.flatnonzero(axis)]
        return " + ".join(terms).replace("+ -", "- ")
