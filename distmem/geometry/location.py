"""What is known of a polytope as a whole."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distmem._types import Array


@dataclass(frozen=True, eq=False)
class Location:
    shape: str  # "full", "flat", "empty", or "unknown" where float64 cannot tell
    point: Array  # of P's relative interior; or where the search stopped
    dimension: int | None  # of P itself
    rows: Array  # of a flat P, hidden equalities that span its flat with the stated ones; of an empty one, a conflict
    bounded: bool | None = None  # None until it is proved either way
    repeats: tuple[int, ...] = ()  # equalities that differ from others by noise, which is too faint to narrow P

    @property
    def has_points(self) -> bool:
        return self.shape in ("full", "flat")

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"point": self.point.tolist(), "rows": self.rows.tolist(), "repeats": list(self.repeats)}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Location":
        point = np.array(fields["point"], float)
        rows = np.array(fields["rows"], np.int64)
        return cls(fields["shape"], point, fields["dimension"], rows, fields["bounded"], tuple(fields["repeats"]))
