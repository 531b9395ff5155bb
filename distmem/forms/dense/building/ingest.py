"""Copying the user's rows into a new store, a chunk at a time."""

import math
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem.cluster.job import Job
from distmem.cluster.on_threads import Threads, local_memory
from distmem.cluster.runner import Runner
from distmem.cluster.steps import Call, Chain, Step
from distmem.files.folder import Folder
from distmem.files.visibility import VisibleRead
from distmem.formats.polytopes.arrays import to_float
from distmem.formats.polytopes.dask_arrays import DaskSource
from distmem.formats.sources import PolytopeSource, SourceBlock, TextBlocks, UnparsedBlock
from distmem.forms.header import NUMBERS
from distmem.forms.rows.checking import check_rows, located
from distmem.store.chunks import checksum, put_chunk, raw
from distmem.store.contents import Contents
from distmem.store.receipts import Done, Receipts, name_of

CHUNK_BYTES = 16 << 20  # larger chunks mean fewer files and tasks, and more memory for each task
_LEAST_DIMS_COUNTED = 8  # shorter rows count as this long, since b and the names take room too
_HELD_BYTES_PER_ENTRY = 10  # of an index in memory: a float64, and its codes in tiles and row by row


def _put_block(folder: Folder, chunk_rows: int, number: int, block: SourceBlock) -> Done:
    """Write one chunk of A and of b, and its names. The result's value is its number of rows."""
    contents = Contents(folder)
    contents.files |= put_chunk(folder, "rows/A", number, block.A, chunk_rows)
    contents.files |= put_chunk(folder, "rows/b", number, block.b, chunk_rows)
    if block.names is not None:
        contents.write_text(f"names/{number}", block.names)
    return Done(len(block.b), contents)


def _identity(block: SourceBlock | UnparsedBlock) -> Any:
    """Return what tells a block from any other. Text is known without being parsed."""
    if isinstance(block, UnparsedBlock):
        return block.checksum
    return checksum(raw(block.A)), checksum(raw(block.b)), block.names


def _write(
    receipts: Receipts, label: str, chunk_rows: int, number: int, block: SourceBlock | UnparsedBlock
) -> Done | InputError:
    """Check a block of rows and write it as a chunk, unless an earlier run did. A fault in the rows is returned."""
    folder = receipts.folder
    assert folder is not None
    Contents(folder).check_seen()

    def work() -> Done:
        rows = block.parse() if isinstance(block, UnparsedBlock) else block
        check_rows(rows.A, rows.b, number * chunk_rows, label)
        return _put_block(folder, chunk_rows, number, rows)

    try:
        return receipts.once(name_of("rows", number, chunk_rows, _identity(block)), work)
    except InputError as error:
        return error  # raised in row order by the coordinator


def _write_arrays(write: Callable[..., Any], number: int, A: Any, b: Any) -> Any:
    """Pass one chunk of a pair of Dask arrays to `write`, as float64."""
    if np.ma.is_masked(A) or np.ma.is_masked(b):
        return InputError("(A, b) has masked values: fill them, or remove their rows")
    return write(number, SourceBlock(to_float(A, copy=False), to_float(b, copy=False)))


def _read_and_write(read: Callable[..., Any], write: Callable[..., Any], number: int, start: int, stop: int) -> Any:
    return write(number, read(start, stop))


def _as_declared(name: str, block: Any, block_info: Any = None) -> Any:
    """Return a Dask array's block, if it has the shape that the array declares.

    Rechunking goes by the declared shapes, and would cut a longer block short.
    """
    declared = tuple(stop - start for start, stop in block_info[0]["array-location"])
    if block.shape != declared:
        raise InputError(
            f"(A, b): a chunk of {name} has shape {block.shape}, but the Dask array declares {declared}: "
            "correct its chunks, with compute_chunk_sizes() for instance"
        )
    return block


def _copy_dask(source: DaskSource, write: Callable[..., Any], chunk_rows: int, runner: Runner, watch: Any) -> list[Any]:
    """Call `write(number, block)` on each chunk of a Dask source, in tasks, and return the results in order."""
    import dask

    token = uuid.uuid4().hex
    A, b = (
        part.map_blocks(partial(_as_declared, name), meta=part._meta, name=f"read-{name}-{token}")
        for name, part in (("A", source.A), ("b", source.b))
    )
    task = dask.delayed(Call(partial(_write_arrays, write)), name=f"write-rows-{token}")
    pairs = zip(A.rechunk((chunk_rows, -1)).to_delayed().ravel(), b.rechunk(chunk_rows).to_delayed(), strict=True)
    tasks = [
        task(k, A_chunk, b_chunk, dask_key_name=(f"write-rows-{token}", k))
        for k, (A_chunk, b_chunk) in enumerate(pairs)
    ]
    return runner.compute(tasks, watch)


def _chunk_rows(n: int | None, d: int) -> int:
    """Return the rows to a chunk. If n is known the chunks are even, since the last is stored at full size."""
    most = max(1, CHUNK_BYTES // (8 * max(d, _LEAST_DIMS_COUNTED)))
    if not n:
        return most
    n_chunks = math.ceil(n / most)
    return math.ceil(n / n_chunks)


def _check_count(source: PolytopeSource | DaskSource, n_rows: int) -> None:
    """Raise if a source declared another number of rows than were read."""
    if source.n_rows not in (None, n_rows):
        raise InputError(f"{source.label}: declares {source.n_rows:,} rows, but {n_rows:,} were read. Has it changed?")


def _as_block(number: int, block: SourceBlock) -> SourceBlock:
    """Return the block itself. It stands in for writing where the rows stay in memory."""
    return block


def hold(source: PolytopeSource | DaskSource, contents: Contents, runner: Runner) -> None:
    """Put A, b and any names into an index in memory. They are copied, so that the user may change theirs."""
    n = source.n_rows
    d = source.n_dims
    chunk_rows = _chunk_rows(n, d)
    if n and _HELD_BYTES_PER_ENTRY * n * d > local_memory():
        raise InputError(
            f"{source.label}: {n:,} rows in {d} dimensions do not fit in this process's memory: give a store"
        )

    blocks: Iterable[SourceBlock | InputError]
    if isinstance(source, PolytopeSource):
        blocks = source.blocks(chunk_rows)
    else:
        blocks = _copy_dask(source, _as_block, chunk_rows, runner, lambda _: None) if n else []
    if n is None:
        blocks = list(blocks)
        n = sum(len(block.b) for block in blocks if isinstance(block, SourceBlock))

    A = np.empty((n, d))
    b = np.empty(n)
    start = 0
    with Job(f"copy rows of {source.label}", n, "rows", None) as job:
        for number, block in enumerate(blocks):
            if isinstance(block, InputError):
                raise block
            try:
                check_rows(block.A, block.b, start, source.label)
            except InputError as error:
                raise located(error, source) from None
            stop = start + len(block.b)
            if stop <= n:  # a source with more rows than it declared is refused below
                A[start:stop] = block.A
                b[start:stop] = block.b
            if block.names is not None:
                contents.write_text(f"names/{number}", block.names)
            start = stop
            job.advance(len(block.b))

    _check_count(source, start)
    contents.write("rows/A", A, chunk_rows)
    contents.write("rows/b", b, chunk_rows)
    if source.numbering is not None:
        contents.write(NUMBERS, source.numbering.numbers.astype(np.int64), chunk_rows)


def _stream(source: PolytopeSource, chunk_rows: int) -> tuple[Iterator[SourceBlock | UnparsedBlock], int]:
    """Return the blocks of a source that is read from start to end, and the rows to a chunk, which the first sets."""
    read = source.blocks.unparsed if isinstance(source.blocks, TextBlocks) else source.blocks
    blocks = (block for block in read(chunk_rows) if block.n_rows)
    first = next(blocks, None)
    if first is None:
        return blocks, chunk_rows
    return chain([first], blocks), first.n_rows


def _range_chains(source: PolytopeSource, paths: list[str], write: Callable[..., Any], step: int) -> Iterator[Chain]:
    """Yield a task for each chunk of a source that can be read anywhere. It reads its own rows, and writes them."""
    read = VisibleRead(source.read, paths)
    n = source.n_rows or 0
    for number, start in enumerate(range(0, n, step)):
        yield [Step("write-rows", partial(_read_and_write, read, write, number, start, min(start + step, n)))]


def _collect(
    results: Iterable[Done | InputError], source: PolytopeSource | DaskSource, chunk_rows: int, contents: Contents
) -> int:
    """Add the written chunks to the contents, and return their number of rows. Raise the first fault in the rows."""
    n_rows = 0
    for number, result in enumerate(results):
        if isinstance(result, InputError):
            if isinstance(results, Generator):
                results.close()  # lets the other writes end before the build is cleared away
            raise located(result, source)
        if n_rows != number * chunk_rows or result.value > chunk_rows:  # a short chunk would be padded with zeros
            raise InputError(f"{source.label}: rows are missing or repeated near row {n_rows:,}. Has it changed?")
        n_rows += result.value
        contents.add(result.written)
    return n_rows


def ingest(
    source: PolytopeSource | DaskSource, paths: list[str], contents: Contents, receipts: Receipts, runner: Runner
) -> None:
    """Write `rows/A`, `rows/b` and any names to a store. `paths` are the source's files."""
    n = source.n_rows
    d = source.n_dims
    chunk_rows = _chunk_rows(n, d)
    stream = None
    if isinstance(source, PolytopeSource) and (source.read is None or n is None):
        stream, chunk_rows = _stream(source, chunk_rows)
    write = partial(_write, receipts, source.label, chunk_rows)

    with Job(f"copy rows of {source.label}", n, "rows", runner.client) as job:

        def watch(result: Done | InputError) -> None:
            if not isinstance(result, InputError):
                job.advance(result.value, result.resumed)

        results: Iterable[Done | InputError]
        if isinstance(source, DaskSource):
            results = _copy_dask(source, write, chunk_rows, runner, watch) if n else []
        elif stream is not None:  # the rows are in this process, so it writes them
            chains = ([Step("write-rows", partial(write, number, block))] for number, block in enumerate(stream))
            results = Threads(wave_chains=1).run(chains, watch)  # each chain holds a chunk
        else:
            results = runner.run(_range_chains(source, paths, write, chunk_rows), watch)
        n_rows = _collect(results, source, chunk_rows, contents)

    _check_count(source, n_rows)
    contents.declare("rows/A", (n_rows, d), "float64", chunk_rows if n_rows else 1)
    contents.declare("rows/b", (n_rows,), "float64", chunk_rows if n_rows else 1)
    if source.numbering is not None:
        contents.write(NUMBERS, source.numbering.numbers.astype(np.int64), chunk_rows)
