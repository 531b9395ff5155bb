"""A build of sparse rows: check them, and copy them into shards. All else is found when it is first needed."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from distmem._errors import InputError, NotFiniteError
from distmem.cluster.job import Job
from distmem.files.folder import Folder
from distmem.formats.sources import PolytopeSource, SourceBlock
from distmem.forms.header import NUMBERS, header_fields
from distmem.forms.options import BuildOptions
from distmem.forms.rows.checking import check_rows, located, place_equalities
from distmem.forms.sparse.form import EQUALITIES
from distmem.forms.sparse.shard import Stored
from distmem.store.attempt import write_store
from distmem.store.chunks import checksum, raw
from distmem.store.contents import Contents
from distmem.store.opened import Store
from distmem.store.receipts import Done, Receipts, name_of
from distmem.store.record import OTHER_FORMS

_SHARD_ENTRIES = 1 << 22  # with two for each row
_DENSE_VALUES = 1 << 21  # that are read at once, from a source that has its zeros


def _checked(source: PolytopeSource) -> Iterator[SourceBlock]:
    start = 0
    for A, b, names in source.entries() if source.entries else source.blocks(_DENSE_VALUES // source.n_dims + 1):
        A = sparse.csr_array(A)
        owners = np.searchsorted(A.indptr, np.flatnonzero(~np.isfinite(A.data))[:1], side="right") - 1
        for row in np.sort(np.append(owners, np.flatnonzero(np.isnan(b))[:1])):
            try:
                check_rows(A[[row]].toarray(), b[[row]], start + int(row), source.label)
            except NotFiniteError as error:
                raise located(error, source) from None
        yield SourceBlock(A, b, names)
        start += len(b)


def _joined(blocks: list[SourceBlock]) -> SourceBlock:
    names = [name for block in blocks for name in block.names or ()] or None
    A = sparse.vstack([block.A for block in blocks], format="csr")
    return SourceBlock(A, np.concatenate([block.b for block in blocks]), names)


def _shards(source: PolytopeSource, count: int | None) -> Iterator[SourceBlock]:
    """So many, of equally many rows; or else as few as their size allows. There is always one."""
    held = [SourceBlock(sparse.csr_array((0, source.n_dims)), np.empty(0))]
    n = source.n_rows or 0
    start = 0
    count = min(count, n) if count else 0
    ends = [n * k // count for k in range(count - 1, 0, -1)]
    for A, b, names in _checked(source):
        low = 0
        while low < len(b):
            if count:
                high = low + ends[-1] - start if ends else np.inf
            else:
                room = _SHARD_ENTRIES - sum(each.A.nnz + 2 * len(each.b) for each in held)
                sizes = A.indptr[low:] - A.indptr[low] + 2 * np.arange(len(b) - low + 1)
                high = low + max(int(np.searchsorted(sizes, room)), 1)
            some = np.s_[low : (stop := int(min(high, len(b))))]
            held.append(SourceBlock(A[some], b[some], names and names[some]))
            start = start + stop - low
            low = stop
            if high == stop and start < n:
                yield _joined(held)
                held = held[:1]
                ends = ends[:-1]
    if start != n:
        raise InputError(f"{source.label}: declares {n:,} rows, but {start:,} were read. Has it changed?")
    yield _joined(held)


def _put(contents: Contents, number: int, stored: Stored, names: list[str] | None) -> Done:
    (written := contents.fresh()).write_group(group := f"shards/{number}")
    written.write_tuple(group, stored)
    if names is not None:
        written.write_text(f"{group}/names", names)
    return Done(None, written)


def build_sparse(source: PolytopeSource, root: Folder | None, options: BuildOptions) -> Store:
    """The rows are in this process, so it writes them."""
    options.refuse(f"a polytope of {source.n_dims:,} dimensions", "center", "lsh")
    n = source.n_rows or 0
    given = place_equalities(options.equalities, n, source)

    def fill(contents: Contents, receipts: Receipts) -> tuple[dict[str, Any], int]:
        counts = []
        with Job(f"copy rows of {source.label}", n, "rows", None) as job:
            for number, (A, b, names) in enumerate(_shards(source, options.shards)):
                A.sum_duplicates()
                A.eliminate_zeros()
                stored = Stored(A.indptr.astype(np.int64), A.indices.astype(np.int32), A.data, b)
                name = name_of("entries", number, [checksum(raw(each)) for each in stored], names) if root else ""
                done = receipts.once(name, partial(_put, contents, number, stored, names))
                contents.add(done.written)
                counts.append(len(b))
                job.advance(len(b), done.resumed)
        contents.write(EQUALITIES, equalities := np.union1d(given, np.array(source.equalities(), np.int64)))
        if source.numbering is not None:
            contents.write(NUMBERS, source.numbering.numbers.astype(np.int64), 1 << 20 if n > 1 << 20 else None)
        sizes = {
            "n_facets": n,
            "n_equalities": len(equalities),
            "n_numbers": source.numbering.total if source.numbering else n,
        }
        header = {"form": "sparse", "seed": options.seed, "chosen": options.chosen}
        header |= header_fields(source.coordinates) | sizes
        return header | {
            "few_names": {str(k): name for k, name in source.few_names.items()},
            "counts": counts,
        }, OTHER_FORMS

    return write_store(root, options.overwrite, fill)
