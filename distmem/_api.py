"""Making and opening an index."""

import os
from dataclasses import replace
from typing import Any

from distmem import _arguments
from distmem._errors import InputError
from distmem._index import Index
from distmem._progress import Stage
from distmem.engine.runner import check_client, runner_for
from distmem.files.folder import Folder
from distmem.files.pipes import spooled
from distmem.formats.sources import PolytopeSource, ReadOptions
from distmem.forms.options import BuildOptions, LSHSettings
from distmem.forms.registry import build_form, open_form
from distmem.queries.query import optional_whole, whole
from distmem.store.opened import Store
from distmem.store.record import read_record


def build(
    source: Any,
    store: str | os.PathLike[str] | None = None,
    *,
    equalities: Any = None,
    center: Any = "auto",
    shards: int | None = None,
    seed: int = 0,
    overwrite: bool = False,
    client: Any = None,
    lsh: LSHSettings | str | None = None,
    read: ReadOptions | None = None,
) -> Index:
    """Index the polytope `{x : A x <= b}`.

    `center`, `shards` and `seed` change the speed of exact queries, never their answers.

    Args:
        source: `(A, b)` as NumPy, Dask, Zarr, pandas or SciPy sparse arrays, or as two paths; `(A, b, S, h)`,
            which adds `S x = h`; a file's path; a `scipy.spatial.ConvexHull`; or a `Grid`.
        store: A path or an fsspec URL, which every worker can reach. With None, the index lives in this process's
            memory, and its queries run there.
        equalities: The numbers, from 0, of the rows that hold with `=`, beside any that the file marks.
        center: `"auto"`, `"chebyshev"` or a point.
        shards: How many ranges to cut the rows into. By default, the fewest that suit the workers' memory.
        overwrite: Replace a store at that path, once the new one is complete. Other folders never are.
        client: A Dask client. By default the current one, else Dask's threads in this process.
        lsh: The shape of the hash tables, or `"paper"` for the paper's settings.
        read: How to read a file whose layout it does not state itself.

    Example:
        >>> index = distmem.build((A, b), "poly.zarr")  # doctest: +SKIP
    """
    from distmem.files.visibility import paths_of
    from distmem.forms.sources import open_source

    if not (lsh is None or isinstance(lsh, LSHSettings) or lsh == "paper"):
        raise InputError(f'lsh is {lsh!r}: give a distmem.LSHSettings, or "paper"')
    if not (read is None or isinstance(read, ReadOptions)):
        raise InputError(f"read is {read!r}: give a distmem.ReadOptions")
    root, runner = None if store is None else Folder.at(store), runner_for(client)
    read = read or ReadOptions()
    parts = source if isinstance(source, tuple | list) and len(source) <= 4 else [source]
    with Stage("build"), spooled(parts) as copies:
        piped = any(copy is not part for copy, part in zip(copies, parts, strict=True))
        source = source if not piped else copies if parts is source else copies[0]
        with Stage("read the source"):
            rows = open_source(source, read)
        if piped and isinstance(rows, PolytopeSource):
            rows = replace(rows, read=None)
        options = BuildOptions(
            equalities=_arguments.row_numbers(equalities),
            center=_arguments.centre_choice(center, rows.coordinates),
            shards=optional_whole("shards", shards, 1),
            seed=whole("seed", seed, 0),
            overwrite=overwrite,
            lsh=lsh or LSHSettings(),
        )
        return Index(build_form(rows, paths_of(source), root, options, runner), client)


def open(store: str | os.PathLike[str], *, client: Any = None) -> Index:
    """Open a store that `build` wrote. Shards are read, and checked, when a query first needs them."""
    check_client(client)
    return Index(open_form(Store(read_record(Folder.at(store)))), client)
