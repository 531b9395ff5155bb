"""The rows that `reduce` has kept, as a new index's source, a file, or a table."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import abridged
from distmem._progress import printable
from distmem._summary import Summary
from distmem._types import Columns
from distmem._warnings import warn
from distmem.files.paths import suffix
from distmem.formats.names import distinct_keys, plural
from distmem.formats.polytopes.arrays import blocks_of
from distmem.formats.polytopes.writer import write_polytope
from distmem.formats.sources import PolytopeSource, SourceBlock
from distmem.formats.tables.writer import write_table
from distmem.forms.form import Form
from distmem.forms.opened import Reduced
from distmem.forms.rows.located import Located
from distmem.forms.rows.reduction import Needed
from distmem.geometry.row_set import RowSet


def row_table(form: Form, rows: RowSet, names: bool) -> Columns:
    """Make a table of dense rows, with a column for each coordinate and one for b. An equality is two lines."""
    picks = np.repeat(np.arange(len(rows.b)), 1 + rows.equal)
    is_repeat = np.diff(picks, prepend=-1) == 0
    signs = np.where(is_repeat, -1.0, 1.0)
    rows = rows.take(picks)

    table: Columns = {"constraint": form.labels(rows.numbers)} if names else {}
    columns = distinct_keys(form.header.coordinates.shown, ("b", "constraint"), False)
    table |= dict(zip(columns, rows.A.T * signs + 0.0, strict=True))  # adding 0.0 turns -0.0 into 0.0
    return table | {"b": rows.b * signs + 0.0}


class ReducedRows(Reduced):
    """The needed rows of one polytope."""

    def __init__(self, polytope: Located[Any], needed: Needed) -> None:
        warn(needed.doubt)
        self._form = polytope.form
        self._rows = needed.rows
        self._remarks: list[str] = []
        if polytope.location().shape == "empty":
            conflict = abridged(self._form.labels(self._rows.numbers[:11]), len(self._rows.b))
            self._remarks.append(f"the polytope is empty. These rows conflict: {printable(conflict)}")

    def source(self) -> PolytopeSource:
        rows = self._rows
        names = self._form.names(rows.numbers)

        def read(start: int, stop: int) -> SourceBlock:
            return SourceBlock(rows.A[start:stop], rows.b[start:stop], None if names is None else names[start:stop])

        source = self._form.as_source(rows.numbers, partial(blocks_of, read, len(rows.b)), np.flatnonzero(rows.equal))
        return replace(source, label=f"the rows that {self._form.store.name} needs")

    def table(self, names: bool) -> Columns:
        return row_table(self._form, self._rows, names)

    def write(self, output: str | None, names: bool) -> None:
        if output is not None and suffix(output) != ".csv":
            write_polytope(output, self.source())
            return
        write_table(output, [self.table(names)])
        if self._rows.equal.any():
            self._remarks.insert(
                0, "CSV cannot mark an equality, so each is written as two rows. The other formats can"
            )

    def summary(self, seconds: float) -> Summary:
        count = len(self._rows.b)
        kept = f"kept {count:,} of {plural(self._form.n_rows, 'row')} in {seconds:.1f} s"
        return Summary({"kept": count, "seconds": seconds}, "\n".join([kept, *self._remarks]))
