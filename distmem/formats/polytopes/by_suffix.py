"""Choose the reader for whatever the user passed as a polytope."""

from collections.abc import Callable
from dataclasses import fields, replace
from itertools import islice
from typing import Any

from distmem._errors import InputError
from distmem.files.paths import is_url, suffix
from distmem.formats.polytopes.archives import polyround
from distmem.formats.polytopes.archives.matlab import read_matlab
from distmem.formats.polytopes.archives.npz import read_npz
from distmem.formats.polytopes.archives.other_fields import INTEGER_FIELDS
from distmem.formats.polytopes.archives.zarr_group import from_group, from_zarr_arrays
from distmem.formats.polytopes.arrays import from_arrays
from distmem.formats.polytopes.combine import summing_to_zero, with_rows, without_slack
from distmem.formats.polytopes.listings.free_format import is_count, words_of
from distmem.formats.polytopes.listings.ine import read_ine, vertices_error
from distmem.formats.polytopes.listings.qhull import read_qhull
from distmem.formats.polytopes.models.cobra_json import read_cobra_json
from distmem.formats.polytopes.models.mps import read_model
from distmem.formats.polytopes.models.sbml import read_sbml
from distmem.formats.polytopes.tabular import read_pair, read_table
from distmem.formats.sources import PolytopeSource, ReadOptions, kind_of, path_of
from distmem.formats.tables.by_suffix import TEXT_SUFFIXES, table_kind
from distmem.formats.tables.readers import parquet, workbook
from distmem.formats.tables.readers.frames import as_frame, is_instance
from distmem.formats.tables.readers.zarr_values import open_node
from distmem.formats.text.lines import open_lines

_TEXT_READERS: dict[str, Callable[[str, str | None], PolytopeSource]] = {
    ".ine": read_ine,
    ".qhull": read_qhull,
    ".xml": read_sbml,
    ".sbml": read_sbml,
    ".json": read_cobra_json,
}
_TABLES = (".csv", ".tsv", ".npy", *parquet.SUFFIXES, *workbook.SUFFIXES)
_KNOWN = (*_TEXT_READERS, ".ext", ".mps", ".lp", ".mat", ".npz", ".zarr", *_TABLES)


def open_polytope(source: object, options: ReadOptions) -> PolytopeSource:
    """Check what can be checked at once, and return the rows unread.

    `source` is `(A, b)` or `(A, b, S, h)` as arrays or as paths, a path, a Zarr group or a `scipy.spatial.ConvexHull`.
    """
    rows = _open(source, replace(options, sum_zero=None, slack=None))
    if options.slack is not None:
        return without_slack(rows, options.slack)
    return summing_to_zero(rows) if options.sum_zero else rows


def _open(source: object, options: ReadOptions) -> PolytopeSource:
    path = path_of(source)
    if path is not None:
        return _open_path(path, options)
    if isinstance(source, tuple | list) and len(source) in (2, 4):
        if path_of(source[0]):
            options = polyround.check_beside(list(filter(None, map(path_of, source))), options)
        rows = _open_pair(source[0], source[1], options)
        if all(part is None for part in source[2:]):  # as PolyRound has them where there are no equalities
            return rows
        return with_rows(rows, _open_pair(source[2], source[3], options, "(S, h)"))
    if is_instance(source, "scipy.spatial", "ConvexHull"):
        refuse_options(options, "ConvexHull", "a ConvexHull")
        equations = source.equations  # type: ignore[attr-defined]
        return from_arrays(equations[:, :-1], 0.0 - equations[:, -1], "ConvexHull")
    if is_instance(source, "zarr", "Group"):
        refuse_options(options, "Zarr group", "a Zarr group", but="ignore")
        return from_group(source, "Zarr group", options.ignore or ())
    if (frame := as_frame(source)) is not None and len(frame.shape) == 2:
        return read_table(frame, options)
    found = type(source).__name__ + (f" of {len(source)}" if isinstance(source, tuple | list) else "")
    raise InputError(f"source: got {found}, but a polytope is (A, b), a file's path or a ConvexHull")


def _open_pair(A: Any, b: Any, options: ReadOptions, label: str = "(A, b)") -> PolytopeSource:
    paths = list(filter(None, map(path_of, (A, b))))
    if len(paths) == 2:
        return read_pair(paths[0], paths[1], options)
    if paths:
        raise InputError(f"{label}: one is a path and the other is not. Give two arrays or two paths")
    in_zarr = any(is_instance(part, "zarr", "Array") for part in (A, b))
    refuse_options(options, label, "arrays", but="ignore" if in_zarr else "")
    return from_zarr_arrays(A, b, label, options.ignore or ()) if in_zarr else from_arrays(A, b, label)


def _open_path(path: str, options: ReadOptions) -> PolytopeSource:
    if not suffix(path).endswith(".zarr") and not is_url(path) and (files := polyround.files_in(path)):
        return _open(files, options)
    kind = _kind(path, options)
    if kind == ".ext":
        raise vertices_error(path)
    if kind in (".mps", ".lp"):
        refuse_options(options, path, f"{kind[1:]} files", but="encoding relax")
        return read_model(path, kind, options)
    if kind in _TEXT_READERS:
        refuse_options(options, path, f"{kind[1:]} files", but="encoding")
        return _TEXT_READERS[kind](path, options.encoding)
    if kind in (".npz", ".mat"):
        refuse_options(options, path, f"{kind} files", but="ignore relax")
        if suffix(path).endswith(".gz"):
            raise InputError(f"{path}: a {kind} file cannot be read through gzip. Unpack it first")
        ignored = (*(options.ignore or ()), *(INTEGER_FIELDS if options.relax else ()))
        return (read_npz if kind == ".npz" else read_matlab)(path, ignored)
    if kind == ".zarr" and is_instance(node := open_node(path), "zarr", "Group"):
        refuse_options(options, path, "a Zarr group", but="ignore")
        return from_group(node, path, options.ignore or ())
    return read_table(path, polyround.check_beside([path], options))


def _kind(path: str, options: ReadOptions) -> str:
    """The format's usual suffix. Content decides only where the name says nothing."""
    kind = kind_of(path) or ""
    if kind not in _KNOWN:
        kind = table_kind(path).removesuffix(".gz")
    if kind in _KNOWN or options.layout is not None or options.rhs is not None:
        return kind
    head = [words[:2] for words in map(words_of, islice(open_lines(path, options.encoding), 200)) if words]
    if ["begin"] in head:
        return ".ine"
    # No table of a polytope has one value on each of its first two lines.
    if len(head) > 2 and all(is_count(words[0]) for words in head[:2]) and len(head[1]) == 1 < len(head[2]):
        return ".qhull"
    if kind not in TEXT_SUFFIXES:
        raise InputError(f"{path}: cannot read a polytope from a {kind} file. Use one of {', '.join(_KNOWN)}, .m")
    return kind


def refuse_options(options: ReadOptions, label: str, what: str, but: str = "") -> None:
    for option in fields(options):
        if option.name not in but.split() and getattr(options, option.name) is not None:
            raise InputError(
                f"{label}: the option {option.name.replace('_', '-')} does not apply to {what}. Leave it out"
            )
