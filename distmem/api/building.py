"""Making and opening an index or a family."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

from distmem._checks import check_optional_whole, check_whole
from distmem._errors import InputError
from distmem._progress import Stage
from distmem.api import arguments
from distmem.api.family import Family
from distmem.api.index import Index
from distmem.api.stored import as_rows_to_add
from distmem.cluster.runner import check_client
from distmem.files.folder import Folder, check_outside
from distmem.formats.sources import ReadOptions
from distmem.forms.opened import Opened
from distmem.forms.options import BuildOptions, LSHSettings
from distmem.forms.registry import build_store, open_members, open_store
from distmem.forms.whole import Whole
from distmem.store.record import is_store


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
    bounds: Any = None,
) -> Index:
    """Index the polytope `{x : A x <= b}`.

    `center`, `shards` and `seed` change the speed of exact queries, never their answers.

    Args:
        source: `(A, b)` as NumPy, Dask, Zarr, pandas or SciPy sparse arrays, or as two paths; `(A, b, S, h)`,
            which adds `S x = h`; a file's path; a `scipy.spatial.ConvexHull`; a `cobra.Model`; a `Grid`;
            a `Hull`; `Constraints`; or a store's path. The store of a family gives a `Family`.
        store: A path or an fsspec URL, which every worker can reach. With None, the index lives in this process's
            memory, and its queries run there.
        equalities: The numbers, from 0, of the rows that hold with `=`, beside any that the file marks.
        center: `"auto"`, `"chebyshev"` or a point.
        shards: How many ranges to cut the rows into. By default, the fewest that suit the workers' memory.
        seed: Fixes the build's random choices, such as the LSH tables' planes.
        overwrite: Replace a store at that path, once the new one is complete. Other folders never are.
        client: A Dask client. By default the current one, else Dask's threads in this process.
        lsh: The shape of the hash tables, or `"paper"` for the paper's settings.
        read: How to read a file whose layout it does not state itself.
        add: Further rows, as for `Index.edit`.
        drop: Rows to leave out, as for `Index.edit`.
        bounds: Bounds that replace some coordinates' own, as for `Index.edit`.

    Example:
        >>> index = distmem.build((A, b), "poly.zarr")  # doctest: +SKIP
    """
    from distmem.forms.sources import open_source  # the readers are slow to import

    if not (lsh is None or isinstance(lsh, LSHSettings) or lsh == "paper"):
        raise InputError(f'lsh is {lsh!r}: give a distmem.LSHSettings, or "paper"')
    options = BuildOptions(
        equalities=arguments.row_numbers("equalities", equalities),
        center=center,
        shards=check_optional_whole("shards", shards, 1),
        seed=check_whole("seed", seed, 0),
        overwrite=overwrite,
        lsh=lsh or LSHSettings(),
        add=as_rows_to_add(add),
        drop=drop,
        bounds=bounds,
    )
    read = _read_options(read)
    if is_store(source):
        return cast(Index, _public(_rebuild(open_store(source, client), store, options, read)))
    return Index(_build(source, lambda given: open_source(given, read, options.is_edit), store, options, client))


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
    bounds: Any = None,
) -> Family:
    """Index many polytopes over the same coordinates, such as a market's domain for each hour.

    The other arguments are as for `build`. `add` and `bounds` apply to every member, as do `sum_zero` and `slack`
    in `read`.

    Args:
        source: One table with the rows of all members, in any order: a file's path, or a data frame. With `keys`,
            any source of rows, such as `(A, b)`. With neither `by` nor `keys`, a family's store.
        by: The table's columns that tell the members apart.
        keys: Instead of `by`, a key for each row. A key of several columns is a tuple.

    Example:
        >>> hours = distmem.build_family("domains.csv", by="hour", read=ReadOptions(rhs="ram"))  # doctest: +SKIP
    """
    from distmem.forms.sources import open_family_source

    options = BuildOptions(
        equalities=arguments.row_numbers("equalities", equalities),
        seed=check_whole("seed", seed, 0),
        overwrite=overwrite,
        add=as_rows_to_add(add),
        drop=drop,
        bounds=bounds,
    )
    read = _read_options(read)
    if by is None and keys is None and is_store(source):
        return Family(_rebuild(open_members(source, client), store, options, read))
    return Family(_build(source, lambda given: open_family_source(given, by, keys, read), store, options, client))


def open(store: str | os.PathLike[str], *, client: Any = None) -> Index | Family:
    """Open any store. One that `build_family` wrote gives a `Family`.

    Shards are read, and checked, when a query first needs them.
    """
    return _public(open_store(store, client))


def open_family(store: str | os.PathLike[str], *, client: Any = None) -> Family:
    """Open a store that `build_family` wrote, and refuse any other."""
    return Family(open_members(store, client))


def _public(opened: Any) -> Any:
    """Give an `Index` for a single polytope, and a `Family` for many."""
    return Index(opened) if isinstance(opened, Whole) else Family(opened)


def _read_options(read: object) -> ReadOptions:
    if not (read is None or isinstance(read, ReadOptions)):
        raise InputError(f"read is {read!r}: give a distmem.ReadOptions")
    return read or ReadOptions()


def _build(given: Any, open_source: Callable[[Any], Any], store: Any, options: BuildOptions, client: Any) -> Any:
    """Build from a user's file or arrays, which `open_source` opens."""
    from distmem.forms import sources

    check_client(client)
    root = None if store is None else Folder.at(store)
    with Stage("build", store=os.fsdecode(store or "")), sources.without_pipes(given) as readable:
        with Stage("read the source"):
            source = open_source(readable)
        if readable is not given:
            source = sources.for_this_process(source)
        options = replace(options, center=arguments.centre_choice(options.center, source.coordinates))
        return build_store(source, sources.files_of(readable), root, options, client)


def _rebuild(old: Opened[Any], store: Any, options: BuildOptions, read: ReadOptions) -> Any:
    """Build from another store. An edit keeps the settings that were chosen for that one."""
    from distmem.formats.polytopes.by_suffix import refuse_options

    header = old.form.header
    root = None if store is None else Folder.at(store)
    refuse_options(read, old.form.store.name, "a store")
    check_outside(root, old.form.store.name)
    if options.is_edit:
        options = replace(options, seed=options.seed or header.seed).keeping(header.chosen, header.coordinates)
    options = replace(options, center=arguments.centre_choice(options.center, header.coordinates))
    with Stage("build", store=os.fsdecode(store or "")):
        source, options = old.edit_source(options)
        return build_store(source, [], root, options, old.coordinator.client)
