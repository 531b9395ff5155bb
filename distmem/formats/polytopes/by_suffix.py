"""Choose the reader for whatever the user passed as a polytope."""

from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from itertools import islice
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem.files.paths import is_url, suffix
from distmem.formats.polytopes.archives import polyround
from distmem.formats.polytopes.archives.matlab import read_matlab
from distmem.formats.polytopes.archives.npz import read_npz
from distmem.formats.polytopes.archives.other_fields import INTEGER_FIELDS
from distmem.formats.polytopes.archives.zarr_group import from_group, from_zarr_arrays
from distmem.formats.polytopes.arrays import ArrayReader, from_arrays, of_reader
from distmem.formats.polytopes.combine import summing_to_zero, with_rows, without_slack
from distmem.formats.polytopes.constraints import Constraints
from distmem.formats.polytopes.listings.free_format import is_count, words_of
from distmem.formats.polytopes.listings.ine import read_ine, vertices_error
from distmem.formats.polytopes.listings.qhull import read_qhull
from distmem.formats.polytopes.models.cobra_json import read_cobra_json
from distmem.formats.polytopes.models.cobra_model import read_cobra_model
from distmem.formats.polytopes.models.mps import read_model
from distmem.formats.polytopes.models.sbml import read_sbml
from distmem.formats.polytopes.tabular import read_table
from distmem.formats.polytopes.two_tables import read_pair
from distmem.formats.sources import PolytopeSource, ReadOptions, kind_of, path_of
from distmem.formats.tables.by_suffix import TEXT_SUFFIXES, table_kind
from distmem.formats.tables.readers import parquet, workbook
from distmem.formats.tables.readers.frames import as_frame, is_instance
from distmem.formats.tables.readers.zarr_values import open_node
from distmem.formats.text.lines import open_lines

# Each of these takes a path and an encoding.
_TEXT_READERS: dict[str, Callable[[str, str | None], PolytopeSource]] = {
    ".ine": read_ine,
    ".qhull": read_qhull,
    ".xml": read_sbml,
    ".sbml": read_sbml,
    ".json": read_cobra_json,
}
_TABLE_SUFFIXES = (".csv", ".tsv", ".npy", *parquet.SUFFIXES, *workbook.SUFFIXES)
_KNOWN_SUFFIXES = (*_TEXT_READERS, ".ext", ".mps", ".lp", ".mat", ".npz", ".zarr", *_TABLE_SUFFIXES)
_SNIFFED_LINES = 200  # that are read to tell a format by its content. More would see past a longer opening comment


def open_polytope(source: object, options: ReadOptions) -> PolytopeSource:
    """Check what can be checked at once, and return the rows unread.

    `source` is `(A, b)` or `(A, b, S, h)` as arrays or as paths, a path, a Zarr group, a `cobra.Model` or a
    `scipy.spatial.ConvexHull`.
    """
    rows = _open_as_given(source, replace(options, sum_zero=None, slack=None))
    if options.slack is not None:
        return without_slack(rows, options.slack)
    return summing_to_zero(rows) if options.sum_zero else rows


def refuse_options(options: ReadOptions, label: str, what: str, but: str = "") -> None:
    """Refuse any option that is set, as not applying to `what`. `but` names those that do, with spaces between."""
    for option in fields(options):
        if option.name not in but.split() and getattr(options, option.name) is not None:
            raise InputError(
                f"{label}: the option --{option.name.replace('_', '-')} does not apply to {what}. Leave it out"
            )


def _open_as_given(source: Any, options: ReadOptions) -> PolytopeSource:
    """Choose a reader by the source's type."""
    path = path_of(source)
    if path is not None:
        return _open_path(path, options)
    if isinstance(source, tuple | list) and len(source) in (2, 4):
        return _open_parts(source, options)
    if isinstance(source, Constraints):
        refuse_options(options, "the constraints", "Constraints")
        return _from_constraints(source)
    if is_instance(source, "scipy.spatial", "ConvexHull"):
        refuse_options(options, "ConvexHull", "a ConvexHull")
        return from_arrays(source.equations[:, :-1], 0.0 - source.equations[:, -1], "ConvexHull")
    if is_instance(source, "cobra", "Model"):
        refuse_options(options, "the cobra.Model", "a model in memory", but="relax")
        return read_cobra_model(source, options.relax)
    if is_instance(source, "zarr", "Group"):
        return _open_group(source, "Zarr group", options)

    frame = as_frame(source)
    if frame is not None and len(frame.shape) == 2:
        return read_table(frame, options)

    description = type(source).__name__
    if isinstance(source, tuple | list):
        description += f" of {len(source)}"
    raise InputError(
        f"source: got {description}, but a polytope is (A, b), a file's path or a ConvexHull. "
        "For the convex hull of some points, pass distmem.Hull(points)"
    )


def _from_constraints(given: Constraints) -> PolytopeSource:
    """Make a source of rows that an index wrote out. They keep their names and coordinates, and are numbered afresh."""
    names = given.own_names
    index = np.array([name or str(place) for place, name in enumerate(names)], object) if any(names) else None
    source = of_reader(ArrayReader(given.A, given.b, index), "the constraints", given.coordinates.names)
    return replace(source, equalities=np.flatnonzero(given.equal).tolist, inherited=given.coordinates)


def _paths_among(parts: Iterable[Any]) -> list[str]:
    return [path for path in map(path_of, parts) if path]


def _open_parts(parts: tuple[Any, ...] | list[Any], options: ReadOptions) -> PolytopeSource:
    """Open `(A, b)` or `(A, b, S, h)`."""
    if path_of(parts[0]):
        options = polyround.check_beside(_paths_among(parts), options)
    inequalities = _open_pair(parts[0], parts[1], options, "(A, b)")
    if all(part is None for part in parts[2:]):  # PolyRound's S and h are None where there are no equalities
        return inequalities
    return with_rows(inequalities, _open_pair(parts[2], parts[3], options, "(S, h)"))


def _open_pair(A: Any, b: Any, options: ReadOptions, label: str) -> PolytopeSource:
    """Open a matrix and its right-hand side, given as two paths or as two arrays."""
    paths = _paths_among([A, b])
    if len(paths) == 2:
        return read_pair(paths[0], paths[1], options)
    if paths:
        raise InputError(f"{label}: one is a path and the other is not. Give two arrays or two paths")
    if is_instance(A, "zarr", "Array") or is_instance(b, "zarr", "Array"):
        refuse_options(options, label, "arrays", but="ignore")
        return from_zarr_arrays(A, b, label, options.ignore or ())
    refuse_options(options, label, "arrays")
    return from_arrays(A, b, label)


def _open_group(group: Any, label: str, options: ReadOptions) -> PolytopeSource:
    refuse_options(options, label, "a Zarr group", but="ignore")
    return from_group(group, label, options.ignore or ())


def _open_path(path: str, options: ReadOptions) -> PolytopeSource:
    """Choose a reader by the format of the file or folder."""
    if not suffix(path).endswith(".zarr") and not is_url(path):
        exported_files = polyround.files_in(path)
        if exported_files:
            return _open_parts(exported_files, options)

    kind = _format_of(path, options)
    if kind == ".ext":
        raise vertices_error(path)
    if kind in (".mps", ".lp"):
        refuse_options(options, path, f"{kind[1:]} files", but="encoding relax")
        return read_model(path, kind, options)
    if kind in _TEXT_READERS:
        refuse_options(options, path, f"{kind[1:]} files", but="encoding")
        return _TEXT_READERS[kind](path, options.encoding)
    if kind in (".npz", ".mat"):
        return _open_archive(path, kind, options)
    if kind == ".zarr":
        node = open_node(path)
        if is_instance(node, "zarr", "Group"):
            return _open_group(node, path, options)
    return read_table(path, polyround.check_beside([path], options))


def _open_archive(path: str, kind: str, options: ReadOptions) -> PolytopeSource:
    """Open an .npz or a .mat file, as `kind` says."""
    refuse_options(options, path, f"{kind} files", but="ignore relax")
    if suffix(path).endswith(".gz"):
        raise InputError(f"{path}: a {kind} file cannot be read through gzip. Unpack it first")
    ignored = options.ignore or ()
    if options.relax:
        ignored += INTEGER_FIELDS
    return read_npz(path, ignored) if kind == ".npz" else read_matlab(path, ignored)


def _format_of(path: str, options: ReadOptions) -> str:
    """The usual suffix of a file's format. Its content decides only where its name says nothing."""
    kind = kind_of(path) or ""
    if kind not in _KNOWN_SUFFIXES:
        kind = table_kind(path).removesuffix(".gz")
    if kind in _KNOWN_SUFFIXES or options.layout is not None or options.rhs is not None:
        return kind

    first_lines = islice(open_lines(path, options.encoding), _SNIFFED_LINES)
    head = [words for words in map(words_of, first_lines) if words]
    if ["begin"] in head:
        return ".ine"
    if _looks_like_qhull(head):
        return ".qhull"
    if kind not in TEXT_SUFFIXES:
        raise InputError(
            f"{path}: cannot read a polytope from a {kind} file. Use one of {', '.join(_KNOWN_SUFFIXES)}, .m, .nc"
        )
    return kind


def _looks_like_qhull(head: list[list[str]]) -> bool:
    """Whether the words of a file's first lines are two counts and then a row. No table of a polytope begins so."""
    if len(head) < 3:
        return False
    width_line, count_line, first_row = head[:3]
    return is_count(width_line[0]) and is_count(count_line[0]) and len(count_line) == 1 and len(first_row) > 1
