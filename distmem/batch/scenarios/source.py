"""What users say of a batch's scenarios."""

from dataclasses import dataclass
from typing import Any

from distmem._errors import InputError
from distmem.formats.sources import ReadOptions

KINDS = ("bounds", "ratings", "loads")


@dataclass(frozen=True, eq=False)
class Scenarios:
    """A batch of changes to one polytope, each undone before the next. Each table is in memory, or is a file's path.

    Query i goes with scenario i, by label where both have labels, and one query serves them all. Answers come in the
    scenarios' order.

    Attributes:
        bounds: The columns `scenario`, `coordinate`, `lower` and `upper`. They replace that coordinate's own bounds,
            and an empty cell keeps one. Scenarios come in order of first appearance.
        ratings: A row for each scenario, and a column for each of a grid's branches that changes, in MW.
        loads: A row for each scenario, and a column for each of a grid's buses whose load changes, in MW.
        read: How to read these files, where they do not say.

    Example:
        >>> knock_outs = {"scenario": ["a", "b"], "coordinate": ["PGI", "PFK"], "lower": 0, "upper": 0}
        >>> best = index.maximize(scenarios=Scenarios(bounds=knock_outs), points=False)  # doctest: +SKIP
    """

    bounds: Any = None
    ratings: Any = None
    loads: Any = None
    read: ReadOptions | None = None

    def __post_init__(self) -> None:
        if not self.tables:
            raise InputError("Scenarios has no table: give bounds, ratings or loads")

    @property
    def tables(self) -> dict[str, Any]:
        """The tables that are given, by their kinds."""
        return {kind: getattr(self, kind) for kind in KINDS if getattr(self, kind) is not None}


def checked(given: Any) -> Scenarios:
    """Refuse an argument `scenarios` that is anything else."""
    if not isinstance(given, Scenarios):
        raise InputError(f"scenarios is a {type(given).__name__}: give distmem.Scenarios(bounds=...), or the like")
    return given
