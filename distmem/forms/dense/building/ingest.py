"""Copying the user's rows into a new store, a chunk at a time."""

import uuid
from collections.abc import Callable, Generator, Iterator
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
from distmem.formats.sources import PolytopeSource, SourceBlock
from distmem.forms.header import NUMBERS
from distmem.forms.rows.checking import check_rows, located
from distmem.store.chunks import checksum, put_chunk, raw
from distmem.store.contents import Contents
from distmem.store.receipts import Done, Receipts, name_of

_CHUNK_BYTES = 16 << 20


def _put_block(folder: Folder, chunk_rows: int, number: int, block: SourceBlock) -> Done:
    contents = Contents(folder)
    contents.files |= put_chunk(folder, "rows/A", number, block.A, chunk_rows)
    contents.files |= put_chunk(folder, "rows/b", number, block.b, chunk_rows)
    if block.names is not None:
        contents.write_text(f"names/{number}", block.names)
    return Done(len(block.b), contents)


def _write(receipts: Receipts, label: str, chunk_rows: int, number: int, block: SourceBlock) -> Done | InputError:
    try:
        check_rows(block.A, block.b, number * chunk_rows, label)
    except InputError as error:
        return error  # raised in row order by the coordinator
    assert receipts.folder is not None
    Contents(receipts.folder).check_seen()
    name = name_of("rows", number, chunk_rows, checksum(raw(block.A)), checksum(raw(block.b)), block.names)
    return receipts.once(name, partial(_put_block, receipts.folder, chunk_rows, number, block))


def _write_arrays(write: Callable[..., Any], number: int, A: Any, b: Any) -> Any:
    if np.ma.is_masked(A) or np.ma.is_masked(b):
        return InputError("(A, b) has masked values: fill them, or remove their rows")
    return write(number, SourceBlock(to_float(A, copy=False), to_float(b, copy=False)))


def _read_and_write(read: Callable[..., Any], write: Callable[..., Any], number: int, start: int, stop: int) -> Any:
    return write(number, read(start, stop))


def _as_declared(name: str, block: Any, block_info: Any = None) -> Any:
    """Rechunking goes by the declared shapes, and would cut a longer block short."""
    declared = tuple(stop - start for start, stop in block_info[0]["array-location"])
    if block.shape != declared:
        raise InputError(
            f"(A, b): a chunk of {name} has shape {block.shape}, but the Dask array declares {declared}: "
            "correct its chunks, with compute_chunk_sizes() for instance"
        )
    return block


def _copy_dask(source: DaskSource, write: Callable[..., Any], chunk_rows: int, runner: Runner, watch: Any) -> list[Any]:
    import dask

    token = uuid.uuid4().hex
    A, b = (
        part.map_blocks(partial(_as_declared, name), meta=part._meta, name=f"read-{name}-{token}")
        for name, part in (("A", source.A), ("b", source.b))
    )
    task = dask.delayed(Call(partial(_write_arrays, write)), name=f"write-rows-{token}")
    pairs = zip(A.rechunk((chunk_rows, -1)).to_delayed().ravel(), b.rechunk(chunk_rows).to_delayed(), strict=True)
    return runner.compute(
        [task(k, *pair, dask_key_name=(f"write-rows-{token}", k)) for k, pair in enumerate(pairs)], watch
    )


def _chunk_rows(n: int | None, d: int) -> int:
    most = max(1, _CHUNK_BYTES // (8 * max(d, 8)))
    return -(-n // -(-n // most)) if n else most  # even chunks, since the last is stored at full size


def _check_count(source: PolytopeSource | DaskSource, n_rows: int) -> None:
    if source.n_rows not in (None, n_rows):
        raise InputError(f"{source.label}: declares {source.n_rows:,} rows, but {n_rows:,} were read. Has it changed?")


def _as_block(number: int, block: SourceBlock) -> SourceBlock:
    return block


def hold(source: PolytopeSource | DaskSource, contents: Contents, runner: Runner) -> None:
    """As `ingest`, for an index in memory. It copies the rows, so that the user may change theirs."""
    n = source.n_rows
    d = source.n_dims
    step = _chunk_rows(source.n_rows, source.n_dims)
    if n and 10 * n * d > local_memory():
        raise InputError(
            f"{source.label}: {n:,} rows in {d} dimensions do not fit in this process's memory: give a store"
        )
    blocks: Any = source.blocks(step) if isinstance(source, PolytopeSource) else []
    if isinstance(source, DaskSource) and n:
        blocks = _copy_dask(source, _as_block, step, runner, lambda _: None)
    if n is None:
        blocks = list(blocks)
        n = sum(len(block.b) for block in blocks)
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
            if start + len(block.b) <= n:
                A[start : start + len(block.b)] = block.A
                b[start : start + len(block.b)] = block.b
            if block.names is not None:
                contents.write_text(f"names/{number}", block.names)
            start += len(block.b)
            job.advance(len(block.b))
    _check_count(source, start)
    contents.write("rows/A", A, step)
    contents.write("rows/b", b, step)
    if source.numbering is not None:
        contents.write(NUMBERS, source.numbering.numbers.astype(np.int64), step)


def ingest(
    source: PolytopeSource | DaskSource, paths: list[str], contents: Contents, receipts: Receipts, runner: Runner
) -> None:
    """Write `rows/A`, `rows/b` and any names. `paths` are the source's files."""
    n = source.n_rows
    d = source.n_dims
    chunk_rows = _chunk_rows(n, d)
    streamed = isinstance(source, PolytopeSource) and (source.read is None or n is None)
    blocks: Iterator[SourceBlock] = iter(())
    if isinstance(source, PolytopeSource) and streamed:
        blocks = (block for block in source.blocks(chunk_rows) if len(block.b))
        if (first := next(blocks, None)) is not None:
            blocks = chain([first], blocks)
            chunk_rows = len(first.b)
    write = partial(_write, receipts, source.label, chunk_rows)

    with Job(f"copy rows of {source.label}", n, "rows", runner.client) as job:

        def watch(result: Any) -> None:
            if not isinstance(result, InputError):
                job.advance(result.value, result.resumed)

        results: Any
        if isinstance(source, DaskSource):
            results = _copy_dask(source, write, chunk_rows, runner, watch) if n else []
        elif streamed:  # the rows are in this process, so it writes them
            chains: Iterator[Chain] = ([Step("write-rows", partial(write, *each))] for each in enumerate(blocks))
            results = Threads().run(chains, watch)
        else:
            read = VisibleRead(source.read, paths)
            spans = enumerate((start, min(start + chunk_rows, n or 0)) for start in range(0, n or 0, chunk_rows))
            chains = ([Step("write-rows", partial(_read_and_write, read, write, k, *span))] for k, span in spans)
            results = runner.run(chains, watch)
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
    _check_count(source, n_rows)
    contents.declare("rows/A", (n_rows, d), "float64", chunk_rows if n_rows else 1)
    contents.declare("rows/b", (n_rows,), "float64", chunk_rows if n_rows else 1)
    if source.numbering is not None:
        contents.write(NUMBERS, source.numbering.numbers.astype(np.int64), chunk_rows)
