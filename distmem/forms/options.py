"""What users can say of a build."""

from dataclasses import asdict, dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coordinates import Coordinates
from distmem.formats.polytopes.edits import Added
from distmem.formats.polytopes.new_bounds import NewBounds

MAX_BITS = 16  # a row's bucket is stored in two bytes
MAX_TABLES = 64  # each takes memory for every row


@dataclass(frozen=True)
class LSHSettings:
    """The shape of each shard's hash tables. What is left as None is chosen from the polytope's size.

    Attributes:
        bits: The number of random hyperplanes in each table, up to 16.
        tables: The number of tables, up to 64.
        probes: The number of buckets that a query in LSH mode looks at, over all tables. Fixing it replaces
            calibration, and the promise of `recall` with it.
    """

    bits: int | None = None
    tables: int | None = None
    probes: int | None = None

    def __post_init__(self) -> None:
        for name, most in (("bits", MAX_BITS), ("tables", MAX_TABLES), ("probes", MAX_TABLES << MAX_BITS)):
            value = getattr(self, name)
            if value is None:
                continue
            if not (isinstance(value, Integral) and 1 <= int(value) <= most):
                raise InputError(f"{name} is {value!r}: give a whole number from 1 to {most}")
            object.__setattr__(self, name, int(value))  # JSON takes no NumPy integer


@dataclass(frozen=True)
class BuildOptions:
    """The arguments of `distmem.build` that every form's build must apply or refuse."""

    equalities: Array = field(default_factory=lambda: np.empty(0, np.int64))
    center: str | Array = "auto"
    shards: int | None = None
    seed: int = 0
    overwrite: bool = False
    lsh: LSHSettings | str = field(default_factory=LSHSettings)
    add: Any = None
    drop: Any = None
    bounds: Any = None

    @property
    def is_edit(self) -> bool:
        """Whether rows are added, dropped or replaced."""
        return self.add is not None or self.drop is not None or self.bounds is not None

    @property
    def adds_rows(self) -> bool:
        """Whether `add` is more than None or an empty list."""
        return self.add is not None and not (isinstance(self.add, list | tuple) and not self.add)

    @property
    def given(self) -> set[str]:
        """The names of the options that the user set, among those that not every form takes."""
        is_set = {
            "equalities": len(self.equalities) > 0,
            "center": not isinstance(self.center, str) or self.center != "auto",
            "shards": self.shards is not None,
            "lsh": self.lsh != LSHSettings(),
        }
        return {name for name in is_set if is_set[name]}

    @property
    def chosen(self) -> dict[str, Any]:
        """The settings that the user chose, as a manifest keeps them for `edit` and `reduce`."""
        settings = {
            "center": self.center if isinstance(self.center, str) else self.center.tolist(),
            "shards": self.shards,
            "lsh": self.lsh if isinstance(self.lsh, str) else asdict(self.lsh),
        }
        return {name: value for name, value in settings.items() if name in self.given}

    def keeping(self, chosen: dict[str, Any], coordinates: Coordinates) -> "BuildOptions":
        """Take an earlier build's `chosen` settings, wherever these options choose none.

        A point that was given as the centre stays, unless the added rows or the new bounds cut it off.
        """
        kept = {name: value for name, value in chosen.items() if name not in self.given}
        if isinstance(kept.get("center"), list):
            point = np.array(kept["center"])
            added = Added.of(self.add, coordinates)
            room = added.b - added.A @ point
            stays = np.where(added.equal, room == 0, room > 0).all()
            kept["center"] = point if stays and NewBounds.of(self.bounds, coordinates).have_room_for(point) else "auto"
        if isinstance(kept.get("lsh"), dict):
            kept["lsh"] = LSHSettings(**kept["lsh"])
        return replace(self, **kept)

    def refuse(self, form: str, *names: str) -> None:
        """Stop if one of the named options was set, since it does not apply to the form of this description."""
        for name in names:
            if name in self.given:
                raise InputError(f"{name} does not apply to {form}: leave it out")
