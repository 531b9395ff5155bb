"""Making and opening an index."""

import os
from dataclasses import replace
from typing import Any

from distmem._errors import InputError
from distmem._progress import Stage
from distmem.api import arguments
from distmem.api.family import Family
from distmem.api.index import Index
from distmem.cluster.runner import check_client, runner_for
from distmem.files.folder import Folder, check_outside
from distmem.files.pipes import spooled
from distmem.formats.sources import PolytopeSource, ReadOptions
from distmem.forms.form import Members
from distmem.forms.options import BuildOptions, LSHSettings
from distmem.forms.registry import build_form, open_form
from distmem.queries.query import optional_whole, whole
from distmem.store.opened import Store
from distmem.store.record import is_store, read_record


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
    add: Any = None,
    drop: Any = None,
) -> Index:
    """Index the polytope `{x : A x <= b}`.

    `center`, `shards` and `seed` change the speed of exact queries, never their answers.

    Args:
        source: `(A, b)` as NumPy, Dask, Zarr, pandas or SciPy sparse arrays, or as two paths; `(A, b, S, h)`,
            which adds `S x = h`; a file's path; a `scipy.spatial.ConvexHull`; a `Grid`; a `Hull`; or a
            store's path.
        store: A path or an fsspec URL, which every worker can reach. With None, the index lives in this process's
            memory, and its queries run there.
        equalities: The numbers, from 0, of the rows that hold with `=`, beside any that the file marks.
        center: `"auto"`, `"chebyshev"` or a point.
        shards: How many ranges to cut the rows into. By default, the fewest that suit the workers' memory.
        overwrite: Replace a store at that path, once the new one is complete. Other folders never are.
        client: A Dask client. By default the current one, else Dask's threads in this process.
        lsh: The shape of the hash tables, or `"paper"` for the paper's settings.
        read: How to read a file whose layout it does not state itself.
        add: Further rows, as for `Index.edit`.
        drop: Rows to leave out, likewise.

    Example:
        >>> index = distmem.build((A, b), "poly.zarr")  # doctest: +SKIP
    """
    if not (lsh is None or isinstance(lsh, LSHSettings) or lsh == "paper"):
        raise InputError(f'lsh is {lsh!r}: give a distmem.LSHSettings, or "paper"')
    options = BuildOptions(
        arguments.row_numbers(equalities),
        center,
        optional_whole("shards", shards, 1),
        whole("seed", seed, 0),
        overwrite,
        lsh or LSHSettings(),
        add,
        drop,
    )
    return Index(_build(source, store, options, client, read, None, None, False), client)


def build_family(
    source: Any,
    store: str | os.PathLike[str] | None = None,
    *,
    by: Any = None,
    keys: Any = None,
    equalities: Any = None,
    seed: int = 0,
    overwrite: bool = False,
    client: Any = None,
    read: ReadOptions | None = None,
    add: Any = None,
    drop: Any = None,
) -> Family:
    """Index many polytopes over the same coordinates, such as a market's domain for each hour.

    The other arguments are as for `build`. `add`, and `sum_zero` and `slack` in `read`, apply to every member.

    Args:
        source: One table with the rows of all members, in any order: a file's path, or a data frame. With `keys`,
            any source of rows, such as `(A, b)`. With neither `by` nor `keys`, a family's store.
        by: The table's columns that tell the members apart.
        keys: Instead, a key for each row. A key of several columns is a tuple.

    Example:
        >>> hours = distmem.build_family("domains.csv", by="hour", read=ReadOptions(rhs="ram"))  # doctest: +SKIP
    """
    options = BuildOptions(
        arguments.row_numbers(equalities), seed=whole("seed", seed, 0), overwrite=overwrite, add=add, drop=drop
    )
    return Family(_build(source, store, options, client, read, by, keys, True), client)


def _opened(store: Any, is_family: bool) -> Any:
    form = open_form(Store(read_record(Folder.at(store))))
    if isinstance(form, Members) != is_family:
        holds, calls = ("one polytope", "open or build") if is_family else ("a family", "open_family or build_family")
        raise InputError(f"{form.store.name} holds {holds}: use {calls}")
    return form


def _build(
    source: Any, store: Any, options: BuildOptions, client: Any, read: Any, by: Any, keys: Any, is_family: bool
) -> Any:
    from distmem.files.visibility import paths_of
    from distmem.formats.polytopes.by_suffix import refuse_options
    from distmem.forms.family.source import KeyedSource, open_keyed
    from distmem.forms.hull.source import Hull, HullSource
    from distmem.forms.sources import open_source

    if not (read is None or isinstance(read, ReadOptions)):
        raise InputError(f"read is {read!r}: give a distmem.ReadOptions")
    if is_family and isinstance(source, Hull):
        raise InputError("the members of a family are given by rows of A x <= b, not by points: build each hull alone")
    root = None if store is None else Folder.at(store)
    runner = runner_for(client)
    read = read or ReadOptions()
    is_hull = isinstance(source, Hull)
    source = source.points if isinstance(source, Hull) else source
    parts = source if isinstance(source, tuple | list) and len(source) <= 4 and not is_hull else [source]
    is_edited = options.add is not None or options.drop is not None
    with Stage("build"), spooled(parts) as copies:
        piped = any(copy is not part for copy, part in zip(copies, parts, strict=True))
        source = source if not piped else copies if parts is source else copies[0]
        with Stage("read the source"):
            if by is None and keys is None and is_store(source):
                refuse_options(read, os.fsdecode(source), "a store")
                form = _opened(source, is_family)
                check_outside(root, form.store.name)
                rows = form.source()
                if is_edited:
                    options = replace(options, seed=options.seed or form.header.seed)
                    options = options.keeping(form.header.chosen, form.header.coordinates)
            elif is_hull:
                rows = open_source(Hull(source), read)
            elif is_family:
                rows = open_keyed(os.fsdecode(source) if isinstance(source, os.PathLike) else source, by, keys, read)
            else:
                rows = open_source(source, read, is_edited)
        if piped and isinstance(rows, PolytopeSource | KeyedSource):
            rows = replace(rows, read=None) if isinstance(rows, PolytopeSource) else replace(rows, is_ranged=False)
        elif piped and isinstance(rows, HullSource):
            rows = HullSource(replace(rows.rows, read=None))
        options = replace(options, center=arguments.centre_choice(options.center, rows.coordinates))
        return build_form(rows, paths_of(source), root, options, runner)


def open(store: str | os.PathLike[str], *, client: Any = None) -> Index:
    """Open a store that `build` wrote. Shards are read, and checked, when a query first needs them."""
    check_client(client)
    return Index(_opened(store, False), client)


def open_family(store: str | os.PathLike[str], *, client: Any = None) -> Family:
    """Open a store that `build_family` wrote."""
    check_client(client)
    return Family(_opened(store, True), client)
