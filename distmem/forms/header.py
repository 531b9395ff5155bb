"""The fields that every form's manifest has."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Self

from distmem.formats.coordinates import Coordinates, Slack
from distmem.formats.objective import Objective
from distmem.forms.options import BuildOptions

NUMBERS = "rows/numbers"  # the user's number for each row, in a store that holds only some of their rows


@dataclass(frozen=True, kw_only=True)
class Header:
    """What every form's manifest has."""

    n_facets: int
    n_dims: int
    n_equalities: int
    column_names: list[str] | None
    seed: int
    location: dict[str, Any] | None = None  # what the build proved of P, if anything
    slack: list[Any] | None = None  # its name and place, then any other's; [] for none. Earlier releases do not say
    groups: list[int] | None = None  # as `Coordinates` has them
    stem: str = ""
    empty_columns: list[str] = field(default_factory=list)  # as `Coordinates` has them
    objective: list[list[Any]] | None = None  # its columns, and its entries
    objective_constant: float = 0.0  # of the objective that is maximised
    objective_minimizes: bool = False
    objective_is_linear: bool = True
    chosen: dict[str, Any] = field(default_factory=dict)  # as `BuildOptions.chosen` gives it
    few_names: dict[str, str] = field(default_factory=dict)  # by number, of rows that have one where the others do not
    n_numbers: int | None = None  # a row that is added gets this number. Earlier releases do not say

    @classmethod
    def of(cls, manifest: dict[str, Any]) -> Self:
        return cls(**{each.name: manifest[each.name] for each in fields(cls) if each.name in manifest})

    @property
    def n_rows(self) -> int:
        return self.n_facets

    @cached_property
    def coordinates(self) -> Coordinates:
        names = tuple(self.column_names or ()) or None
        flat = self.slack or []
        slacks = tuple(map(Slack, flat[::2], flat[1::2]))
        groups = tuple(self.groups or ()) or None
        return Coordinates(
            self.n_dims,
            names,
            slacks,
            self.slack is not None,
            groups,
            self.stem,
            objective=self._objective(),
            empty_columns=tuple(self.empty_columns),
        )

    def _objective(self) -> Objective | None:
        if self.objective is None:
            return None if self.objective_is_linear else Objective(is_linear=False)
        columns, entries = self.objective
        return Objective(tuple(columns), tuple(entries), self.objective_constant, self.objective_minimizes)

    def build_options(self, overwrite: bool, add: Any = None, drop: Any = None) -> BuildOptions:
        """For an index that is made from this one: with the settings that its user chose."""
        options = BuildOptions(seed=self.seed, overwrite=overwrite, add=add, drop=drop)
        return options.keeping(self.chosen, self.coordinates)


def _objective_fields(objective: Objective | None) -> dict[str, Any]:
    if objective is None or not objective.is_linear:
        return {"objective": None, "objective_is_linear": objective is None}
    return {
        "objective": [list(objective.columns), list(objective.entries)],
        "objective_constant": objective.constant,
        "objective_minimizes": objective.minimizes,
    }


def header_fields(coordinates: Coordinates) -> dict[str, Any]:
    """Those from which `Header.coordinates` is made."""
    return {
        "n_dims": coordinates.count,
        "column_names": coordinates.names and list(coordinates.names),
        "slack": [part for slack in coordinates.slacks for part in slack] if coordinates.slack_is_known else None,
        "groups": coordinates.groups and list(coordinates.groups),
        "stem": coordinates.stem,
        "empty_columns": list(coordinates.empty_columns),
    } | _objective_fields(coordinates.objective)
