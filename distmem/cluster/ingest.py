"""Copying the user's rows into a new store, a chunk at a time."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.cluster.progress import Job
from distmem.cluster.runner import Call, Chain, Runner, Step, Threads
from distmem.cluster.visibility import VisibleRead
from distmem.formats.arrays import check_dtype, check_shapes, to_float
from distmem.formats.sources import PolytopeSource, RowBlock
from distmem.geometry.reflections import check_rows
from distmem.store.chunks import put_chunk
from distmem.store.contents import Contents
from distmem.store.folder import Folder

_CHUNK_BYTES = 16 << 20


@dataclass(frozen=True)
class DaskRows:
    """`(A, b)` where either is a Dask array."""

    A: Any
    b: Any
    label = "(A, b)"
    column_names = None

    @classmethod
    def of(cls, source: object) -> "DaskRows | None":
        if not (isinstance(source, tuple | list) and len(source) == 2 and any(map(is_dask_array, source))):
            return None
        import dask.array as da

        A, b = (da.asarray(part) for part in source)
        A, b = (part.copy().compute_chunk_sizes() if np.isnan(part.size) else part for part in (A, b))
        check_shapes(A.shape, b.shape, cls.label)
        check_dtype(A.dtype, "A")
        check_dtype(b.dtype, "b")
        return cls(A, b[:, 0] if b.ndim == 2 else b)

    @property
    def n_rows(self) -> int:
        return int(self.A.shape[0])

    @property
    def n_dims(self) -> int:
        return int(self.A.shape[1])

    def equalities(self) -> list[int]:
        return []


def is_dask_array(value: object) -> bool:
    return type(value).__module__.startswith("dask.array")


def _write(
    folder: Folder, label: str, chunk_rows: int, number: int, block: RowBlock
) -> tuple[int, Contents] | InputError:
    try:
        check_rows(block.A, block.b, number * chunk_rows, label)
    except InputError as error:
        return error  # raised in row order by the coordinator
    contents = Contents(folder)
    contents.check_seen()
    contents.files |= put_chunk(folder, "rows/A", number, block.A, chunk_rows)
    contents.files |= put_chunk(folder, "rows/b", number, block.b, chunk_rows)
    if block.names is not None:
        contents.write_text(f"names/{number}", block.names)
    return len(block.b), contents


def _write_arrays(write: Callable[..., Any], number: int, A: Any, b: Any) -> Any:
    if np.ma.is_masked(A) or np.ma.is_masked(b):
        return InputError("(A, b) has masked values: fill them, or remove their rows")
    return write(number, RowBlock(to_float(A, "A", copy=False), to_float(b, "b", copy=False)))


def _read_and_write(read: Callable[..., Any], write: Callable[..., Any], number: int, start: int, stop: int) -> Any:
    return write(number, read(start, stop))


def _copy_dask(source: DaskRows, write: Callable[..., Any], chunk_rows: int, runner: Runner, job: Job) -> list[Any]:
    import dask

    results: dict[int, Any] = {}

    def watch(numbered: tuple[int, Any]) -> None:
        results[numbered[0]] = numbered[1]
        job.advance(0 if isinstance(numbered[1], InputError) else numbered[1][0])

    def numbered(number: int, A: Array, b: Array) -> tuple[int, Any]:
        return number, _write_arrays(write, number, A, b)

    task = dask.delayed(Call(numbered), name="write-rows")
    parts = (
        source.A.rechunk((chunk_rows, -1)).to_delayed().ravel(),
        source.b.rechunk(chunk_rows).to_delayed(),
    )
    runner.compute([task(number, A, b) for number, (A, b) in enumerate(zip(*parts, strict=True))], watch)
    return [results[number] for number in sorted(results)]


def ingest(source: PolytopeSource | DaskRows, paths: list[str], contents: Contents, runner: Runner) -> int:
    """Write `rows/A`, `rows/b` and any names. Return the number of rows. `paths` are the source's files."""
    n, d = source.n_rows, source.n_dims
    chunk_rows = max(1, _CHUNK_BYTES // (8 * max(d, 8)))
    if n:
        chunk_rows = -(-n // -(-n // chunk_rows))  # even chunks, since the last is stored at full size
    streamed = isinstance(source, PolytopeSource) and (source.read is None or n is None)
    blocks: Iterator[RowBlock] = iter(())
    if isinstance(source, PolytopeSource) and streamed:
        blocks = (block for block in source.blocks(chunk_rows) if len(block.b))
        if (first := next(blocks, None)) is not None:
            blocks, chunk_rows = chain([first], blocks), len(first.b)
    write = partial(_write, contents.folder, source.label, chunk_rows)

    with Job(f"copy rows of {source.label}", n, "rows", runner.client) as job:

        def watch(result: Any) -> None:
            job.advance(0 if isinstance(result, InputError) else result[0])

        results: Any
        if isinstance(source, DaskRows):
            results = _copy_dask(source, write, chunk_rows, runner, job) if n else []
        elif streamed:  # the rows are in this process, so it writes them
            chains: Iterator[Chain] = ([Step("write-rows", partial(write, *each))] for each in enumerate(blocks))
            results = Threads().run(chains, watch)
        else:
            read = VisibleRead(source.read, paths)
            spans = enumerate((start, min(start + chunk_rows, n or 0)) for start in range(0, n or 0, chunk_rows))
            chains = ([Step("write-rows", partial(_read_and_write, read, write, k, *span))] for k, span in spans)
            results = runner.run(chains, watch)
        n_rows = 0
        for result in results:
            if isinstance(result, InputError):
                if isinstance(results, Generator):
                    results.close()  # lets the other writes end before the build is cleared away
                raise result
            n_rows += result[0]
            contents.add(result[1])
    contents.declare("rows/A", (n_rows, d), "float64", chunk_rows if n_rows else 1)
    contents.declare("rows/b", (n_rows,), "float64", chunk_rows if n_rows else 1)
    return n_rows
