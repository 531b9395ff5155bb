"""The finished pieces of a long job that is no batch, kept beside its output until that is written."""

import io
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.files.folder import Folder
from distmem.store.receipts import FOLDER, Receipts, name_of, unseal


@dataclass(frozen=True)
class Pieces:
    """With no folder, nothing is kept. A piece of another `job` has another name, and so is never taken."""

    folder: Folder | None = None
    job: str = ""

    @classmethod
    def beside(cls, output: Any, *job: Any) -> "Pieces":
        if output is None:
            return cls()
        folder = Folder.at(f"{Folder.at(output, 'output').url}.unfinished", "output")
        if folder.is_file() or set(folder.names()) - {FOLDER}:
            raise InputError(
                f"{folder.url} is in the way of this job's unfinished work: remove it, or choose another output"
            )
        return cls(folder, name_of(*job))

    def once(self, number: int, work: Callable[[], list[Array]]) -> tuple[list[Array], bool]:
        """Its arrays, and whether an earlier run made them."""
        if self.folder is None:
            return work(), False
        if (body := unseal(self.folder.read(name := f"{self.job}-{number}"))) is not None:
            return list(np.load(io.BytesIO(body)).values()), True
        np.savez(data := io.BytesIO(), *(arrays := work()))
        Receipts(self.folder).keep(name, data.getvalue())
        return arrays, False

    def discard(self) -> None:
        if self.folder is not None:
            with suppress(OSError):
                self.folder.remove("")
