"""What is known of a polytope as a whole."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distmem._types import Array


@dataclass(frozen=True, eq=False)
class Location:
    """Where a polytope lies, and whether it is full-dimensional, flat or empty."""

    shape: str  # "full", "flat", "empty", or "unknown" where float64 cannot tell
    point: Array  # of P's relative interior; or where the search stopped
    dimension: int | None  # of P itself
    rows: Array  # of a flat P, hidden equalities that span its flat with the stated ones; of an empty one, a conflict
    bounded: bool | None = None  # None until it is proved either way
    repeats: tuple[int, ...] = ()  # equalities that differ from others by noise, which is too faint to narrow P

    @property
    def has_points(self) -> bool:
        """Whether P is proved not to be empty."""
        return self.shape in ("full", "flat")

    def to_json(self) -> dict[str, Any]:
        """The fields as plain lists and numbers, for a store."""
        return vars(self) | {"point": self.point.tolist(), "rows": self.rows.tolist(), "repeats": list(self.repeats)}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Location":
        """The location that `to_json` wrote."""
        return cls(
            shape=fields["shape"],
            point=np.array(fields["point"], float),
            dimension=fields["dimension"],
            rows=np.array(fields["rows"], np.int64),
            bounded=fields["bounded"],
            repeats=tuple(fields["repeats"]),
        )

    @classmethod
    def unknown(cls, point: Array) -> "Location":
        """The location of a polytope of which nothing could be proved. `point` is where the search stopped."""
        return cls(shape="unknown", point=point, dimension=None, rows=np.empty(0, np.int64))
