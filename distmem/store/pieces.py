"""The finished pieces of a long job that is no batch, kept beside its output until that is written."""

import io
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.files.folder import Folder
from distmem.store.receipts import FOLDER, Receipts, name_of, unseal

_PIECE = re.compile(r"[0-9a-f]{32}-[-0-9a-f]+")  # a job's checksum, and what tells its pieces apart


@dataclass(frozen=True)
class Pieces:
    """Keeps a job's finished pieces, so that a rerun can resume. With no folder, nothing is kept.

    A piece of another `job` has another name, and so is never taken.
    """

    folder: Folder | None = None
    job: str = ""

    @classmethod
    def beside(cls, output: Any, *job: Any) -> "Pieces":
        """Return the pieces kept beside `output`. `job` is all that a run must share with this one to resume it."""
        if output is None:
            return cls()
        folder = Folder.at(f"{Folder.at(output, 'output').url}.unfinished", "output")
        if folder.is_file() or (folder / FOLDER).is_file():
            raise InputError(
                f"{folder.url} is in the way of this job's unfinished work: remove it, or choose another output"
            )
        return cls(folder, name_of(*job))

    def once(self, number: int, work: Callable[[], list[Array]]) -> tuple[list[Array], bool]:
        """Return the arrays of piece `number`, and whether an earlier run made them. If none did, `work` makes them."""
        if self.folder is None:
            return work(), False

        name = f"{self.job}-{number}"
        body = unseal(self.folder.read(name))
        if body is not None:
            return list(np.load(io.BytesIO(body)).values()), True

        arrays = work()
        archive = io.BytesIO()
        np.savez(archive, *arrays)
        Receipts(self.folder).keep(name, archive.getvalue())
        return arrays, False

    def discard(self) -> None:
        """Remove the pieces, also those of earlier jobs for this output. Whatever else lies there stays."""
        if self.folder is None:
            return
        kept = self.folder / FOLDER
        with suppress(OSError):
            for name in filter(_PIECE.fullmatch, kept.names()):
                kept.remove(name)
            kept.remove_partial_files()
        kept.remove_if_empty()
        self.folder.remove_if_empty()
