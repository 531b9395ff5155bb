"""Some of an index's rows, as the source of another."""

from functools import partial

import numpy as np

from distmem.formats.polytopes.arrays import blocks_of
from distmem.formats.sources import Numbering, PolytopeSource, RowBlock
from distmem.geometry.protocol import RowSet
from distmem.store.index import Store


def as_source(store: Store, rows: RowSet) -> PolytopeSource:
    """They keep their numbers and names."""
    names, columns = store.row_names(rows.numbers) if store.has_names else None, store.manifest.column_names

    def read(start: int, stop: int) -> RowBlock:
        return RowBlock(rows.A[start:stop], rows.b[start:stop], names and names[start:stop])

    in_place = np.array_equal(rows.numbers, np.arange(len(rows.b)))
    return PolytopeSource(
        label=f"the rows that {store.name} needs",
        n_dims=store.manifest.n_dims,
        n_rows=len(rows.b),
        blocks=partial(blocks_of, read, len(rows.b)),
        equalities=np.flatnonzero(rows.equal).tolist,
        column_names=None if columns is None else tuple(columns),
        slack=store.manifest.coordinates.slack,
        slack_is_known=store.manifest.coordinates.slack_is_known,
        numbering=None if in_place else Numbering(rows.numbers, int(rows.numbers[-1]) + 1),
    )
