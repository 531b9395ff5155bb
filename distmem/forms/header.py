"""The fields that every form's manifest has."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Self

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coordinates import Coordinates, Slack
from distmem.formats.objective import Objective
from distmem.forms.options import BuildOptions

NUMBERS = "rows/numbers"  # the array of the user's number for each row, in a store that holds only some of their rows


@dataclass(frozen=True, kw_only=True)
class Header:
    """The common fields, by their stored names. One that has a default is absent from some stores."""

    n_facets: int
    n_dims: int
    n_equalities: int
    column_names: list[str] | None
    seed: int
    location: dict[str, Any] | None = None  # what the build proved of P, if anything
    slack: list[Any] | None = None  # each slack's name and place, in one list. None if the store does not say
    groups: list[int] | None = None  # as in `Coordinates`, like the next six
    slack_groups: list[int] = field(default_factory=list)
    shares: list[float] = field(default_factory=list)
    stem: str = ""
    aliases: list[str] = field(default_factory=list)
    dead: list[str] = field(default_factory=list)
    empty_columns: list[str] = field(default_factory=list)
    objective: list[list[Any]] | None = None  # its columns, and its entries
    objective_constant: float = 0.0  # of the objective that is maximised
    objective_minimizes: bool = False
    objective_is_linear: bool = True
    is_model: bool = False
    one_way: dict[str, int] = field(default_factory=dict)
    chosen: dict[str, Any] = field(default_factory=dict)  # as `BuildOptions.chosen` gives it
    few_names: dict[str, str] = field(default_factory=dict)  # by number, of rows that have one where the others do not
    n_numbers: int | None = None  # the number that the next added row gets. None if the store does not say

    @classmethod
    def of(cls, manifest: dict[str, Any]) -> Self:
        """Pick these fields out of a manifest."""
        names = (each.name for each in fields(cls))
        return cls(**{name: manifest[name] for name in names if name in manifest})

    @property
    def n_rows(self) -> int:
        """The number of rows that the store holds. A hull's rows are its points."""
        return self.n_facets

    @cached_property
    def coordinates(self) -> Coordinates:
        """The polytope's coordinates, with their names, slacks and objective."""
        slacks = self.slack or []
        return Coordinates(
            count=self.n_dims,
            names=tuple(self.column_names) if self.column_names else None,
            slacks=tuple(map(Slack, slacks[::2], slacks[1::2])),
            slack_is_known=self.slack is not None,
            groups=tuple(self.groups) if self.groups else None,
            slack_groups=tuple(self.slack_groups),
            shares=tuple(self.shares),
            stem=self.stem,
            aliases=tuple(self.aliases),
            dead=tuple(self.dead),
            objective=self._objective(),
            is_model=self.is_model,
            one_way=tuple(self.one_way.items()),
            empty_columns=tuple(self.empty_columns),
        )

    def _objective(self) -> Objective | None:
        if self.objective is None:
            return None if self.objective_is_linear else Objective(is_linear=False)
        columns, entries = self.objective
        return Objective(tuple(columns), tuple(entries), self.objective_constant, self.objective_minimizes)

    def objective_direction(self, need: str) -> Array:
        """Give the direction of the model's objective. `need` begins the error where there is none."""
        objective = self.coordinates.objective
        if objective is None:
            raise InputError(
                f"{need}, since the polytope has no objective: only SBML, COBRA, MPS and LP models give one"
            )
        if not objective.is_linear:
            raise InputError(f"{need}, since the model's objective is quadratic, and distmem maximises linear ones")
        return objective.vector(self.n_dims)

    def build_options(self, overwrite: bool, **edits: Any) -> BuildOptions:
        """Give the options for an index that is made from this one, with the settings that its user chose."""
        options = BuildOptions(seed=self.seed, overwrite=overwrite, **edits)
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
    """Give the manifest's fields from which `Header.coordinates` is made again."""
    slacks = [value for slack in coordinates.slacks for value in slack]
    return {
        "n_dims": coordinates.count,
        "column_names": list(coordinates.names) if coordinates.names else None,
        "slack": slacks if coordinates.slack_is_known else None,
        "groups": list(coordinates.groups) if coordinates.groups else None,
        "slack_groups": list(coordinates.slack_groups),
        "shares": list(coordinates.shares),
        "stem": coordinates.stem,
        "aliases": list(coordinates.aliases),
        "dead": list(coordinates.dead),
        "empty_columns": list(coordinates.empty_columns),
        "is_model": coordinates.is_model,
        "one_way": dict(coordinates.one_way),
    } | _objective_fields(coordinates.objective)
