"""A grid's arrays in its store."""

from typing import Any, TypeVar

import numpy as np

from distmem.store.contents import Contents

FORMAT = 3
_Arrays = TypeVar("_Arrays", bound=tuple[Any, ...])


def write_arrays(contents: Contents, group: str, arrays: Any) -> None:
    """Those of a named tuple."""
    for name, array in arrays._asdict().items():
        contents.write(f"{group}/{name}", np.ascontiguousarray(array))


def read_arrays(contents: Contents, group: str, kind: type[_Arrays]) -> _Arrays:
    return kind(*(contents.read(f"{group}/{name}") for name in kind._fields))  # type: ignore[attr-defined]
