"""A build of sparse rows: check them, and copy them into shards. All else is found when it is first needed."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from distmem._errors import InputError, NotFiniteError
from distmem._types import Array
from distmem.cluster.job import Job
from distmem.files.folder import Folder
from distmem.formats.sources import PolytopeSource, SourceBlock
from distmem.forms.header import NUMBERS, header_fields
from distmem.forms.options import BuildOptions
from distmem.forms.rows.checking import check_rows, located, place_equalities
from distmem.forms.sparse.form import EQUALITIES
from distmem.forms.sparse.shard import StoredShard
from distmem.store.attempt import write_store
from distmem.store.chunks import checksum, raw
from distmem.store.contents import Contents
from distmem.store.opened import Store
from distmem.store.receipts import Done, Receipts, name_of
from distmem.store.record import OTHER_FORMS

SHARD_ENTRIES = 1 << 22  # about 50 MB, which is what a build holds at once, and what a worker loads at once
_ENTRIES_PER_ROW = 2  # what a row counts for in a shard's size, besides its own entries
_DENSE_VALUES = 1 << 21  # that are read at once, from a source that has its zeros: 16 MB
_NUMBERS_PER_CHUNK = 1 << 20  # so that a shard can read its rows' numbers without reading all


def _first_bad_rows(A: Any, b: Array) -> Array:
    """Return the first row with an entry that is not finite, and the first whose b is NaN, in order, if they exist."""
    bad_entries = np.flatnonzero(~np.isfinite(A.data))[:1]
    with_bad_entry = np.searchsorted(A.indptr, bad_entries, side="right") - 1
    return np.sort(np.append(with_bad_entry, np.flatnonzero(np.isnan(b))[:1]))


def _checked_blocks(source: PolytopeSource) -> Iterator[SourceBlock]:
    """Yield the source's rows with A as a CSR array, and refuse any that is not finite."""
    blocks = source.entries() if source.entries else source.blocks(_DENSE_VALUES // source.n_dims + 1)
    start = 0
    for block in blocks:
        A = sparse.csr_array(block.A)
        for row in _first_bad_rows(A, block.b):
            try:
                check_rows(A[[row]].toarray(), block.b[[row]], start + int(row), source.label)
            except NotFiniteError as error:
                raise located(error, source) from None
        yield block._replace(A=A)
        start += len(block.b)


def _joined(blocks: list[SourceBlock], n_dims: int) -> SourceBlock:
    """Return these blocks as one. There may be none."""
    blocks = [SourceBlock(sparse.csr_array((0, n_dims)), np.empty(0)), *blocks]
    A = sparse.vstack([block.A for block in blocks], format="csr")
    names = [name for block in blocks for name in block.names or ()]
    return SourceBlock(A, np.concatenate([block.b for block in blocks]), names or None)


def _rows_to_fill(pending: list[SourceBlock], block: SourceBlock, first: int) -> int:
    """Return how many of a block's rows, from `first` on, fill the shard that has begun with `pending`.

    That is at least one. If all of them would not fill it, it is more than there are.
    """
    room = SHARD_ENTRIES - sum(piece.A.nnz + _ENTRIES_PER_ROW * len(piece.b) for piece in pending)
    starts = block.A.indptr[first:]
    sizes = starts - starts[0] + _ENTRIES_PER_ROW * np.arange(len(starts))
    return max(int(np.searchsorted(sizes, room)), 1)


def _shards(source: PolytopeSource, count: int | None) -> Iterator[SourceBlock]:
    """Yield the rows in `count` shards of equally many, or else in as few as their size allows. There is always one."""
    n = source.n_rows or 0
    count = min(count or 0, n)
    stops = [n * k // count for k in range(1, count)]  # of the shards to come, but the last
    pending: list[SourceBlock] = []
    n_read = 0
    for block in _checked_blocks(source):
        first = 0
        while first < len(block.b):
            if not count:
                n_wanted = _rows_to_fill(pending, block, first)
            elif stops:
                n_wanted = stops[0] - n_read
            else:
                n_wanted = len(block.b) + 1  # the last shard takes all that comes

            n_taken = min(n_wanted, len(block.b) - first)
            taken = slice(first, first + n_taken)
            pending.append(SourceBlock(block.A[taken], block.b[taken], block.names[taken] if block.names else None))
            first += n_taken
            n_read += n_taken

            if n_taken == n_wanted and n_read < n:
                yield _joined(pending, source.n_dims)
                pending = []
                stops = stops[1:]
    if n_read != n:
        raise InputError(f"{source.label}: declares {n:,} rows, but {n_read:,} were read. Has it changed?")
    yield _joined(pending, source.n_dims)


def write_shard(contents: Contents, number: int, stored: StoredShard, names: list[str] | None) -> Done:
    """Write one shard."""
    group = f"shards/{number}"
    written = contents.fresh()
    written.write_group(group)
    written.write_tuple(group, stored)
    if names is not None:
        written.write_text(f"{group}/names", names)
    return Done(None, written)


def _write_shards(
    source: PolytopeSource, count: int | None, contents: Contents, receipts: Receipts, client: Any
) -> list[int]:
    """Write every shard that an earlier build has not, and return how many rows each has."""
    counts = []
    with Job(f"copy rows of {source.label}", source.n_rows or 0, "rows", client) as job:
        for number, (A, b, names) in enumerate(_shards(source, count)):
            A.sum_duplicates()
            A.eliminate_zeros()
            stored = StoredShard(
                starts=A.indptr.astype(np.int64), columns=A.indices.astype(np.int32), values=A.data, b=b
            )
            receipt = ""  # a build in memory keeps none, and so needs no checksums
            if receipts.folder:
                receipt = name_of("entries", number, [checksum(raw(array)) for array in stored], names)
            done = receipts.once(receipt, partial(write_shard, contents, number, stored, names))
            contents.add(done.written)
            counts.append(len(b))
            job.advance(len(b), done.resumed)
    return counts


def build_sparse(source: PolytopeSource, root: Folder | None, options: BuildOptions, client: Any) -> Store:
    """Build a store of sparse rows in the folder `root`, or in memory if that is None, and return it opened.

    The rows are in this process, so it writes them itself. A `client` only gets the progress, for its dashboard.
    """
    options.refuse(f"a polytope of {source.n_dims:,} dimensions", "center", "lsh")
    n = source.n_rows or 0
    given_equalities = place_equalities(options.equalities, n, source)

    def fill(contents: Contents, receipts: Receipts) -> tuple[dict[str, Any], int]:
        counts = _write_shards(source, options.shards, contents, receipts, client)
        equalities = np.union1d(given_equalities, np.array(source.equalities(), np.int64))
        contents.write(EQUALITIES, equalities)
        if source.numbering is not None:
            contents.write(NUMBERS, source.numbering.numbers.astype(np.int64), min(n, _NUMBERS_PER_CHUNK))
        manifest = {
            "form": "sparse",
            "seed": options.seed,
            "chosen": options.chosen,
            **header_fields(source.coordinates),
            "n_facets": n,
            "n_equalities": len(equalities),
            "n_numbers": source.numbering.total if source.numbering else n,
            "few_names": {str(number): name for number, name in source.few_names.items()},
            "counts": counts,
        }
        return manifest, OTHER_FORMS

    return write_store(root, options.overwrite, fill)
