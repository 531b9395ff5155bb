"""The commands that write something about the polytope as a whole."""

import time
from typing import Any

import numpy as np

from distmem._errors import abridged
from distmem._progress import printable
from distmem._types import Array, Columns
from distmem.api.results import Summary
from distmem.coordinator.coordinator import Coordinator
from distmem.files.folder import Folder, check_apart
from distmem.files.paths import suffix
from distmem.formats.names import distinct_keys, plural
from distmem.formats.polytopes.writer import check_polytope_output, write_ext, write_polytope
from distmem.formats.tables.writer import check_whole_table, write_points, write_table, write_whole_table
from distmem.forms.form import Form, PointForm
from distmem.geometry.protocol import RowSet
from distmem.solving import planes, reduction, sampling
from distmem.solving.box import find_box
from distmem.solving.locating import find_location
from distmem.solving.vertices import find_vertices
from distmem.store.pieces import Pieces


def box(coordinator: Coordinator, *, output: str | None = None, columns: Any = None, fraction: Any = None) -> Summary:
    check_whole_table(output)
    start = time.monotonic()
    coordinates = coordinator.form.header.coordinates
    pieces = Pieces.beside(
        output, "box", coordinator.form.store.fingerprint, names := coordinates.named(columns), fraction
    )
    asked = [columns] if columns is not None else [None, *([each.name] for each in coordinates.slacks)]
    lower, upper = np.hstack([find_box(coordinator, each, fraction, pieces) for each in asked])
    write_whole_table(output, {"coordinate": names, "lower": lower, "upper": upper})
    pieces.discard()
    seconds = time.monotonic() - start
    n_open = int(np.isneginf(lower).sum() + np.isposinf(upper).sum())
    state = "the polytope is empty" if (lower > upper).any() else f"{plural(n_open, 'side')} unbounded"
    text = f"{plural(len(names), 'coordinate')} in {seconds:.1f} s: {state}"
    return Summary({"coordinates": len(names), "unbounded": n_open, "seconds": seconds}, text)


def corner_table(names: list[str], points: Array) -> Columns:
    return dict(zip(distinct_keys(names, (), False), np.ascontiguousarray(points.T), strict=True))


def shadow(coordinator: Coordinator, *, axes: Any = (0, 1), output: str | None = None) -> Summary:
    check_whole_table(output)
    vectors = planes.two_axes(coordinates := coordinator.form.header.coordinates, axes, "--axes")
    corners = planes.find_shadow(coordinator, vectors).corners
    write_points(output, [corners], corners.shape, list(map(coordinates.name_of, vectors)))
    return Summary(
        {"corners": len(corners)}, plural(len(corners), "corner") + ": the polytope is empty" * (not len(corners))
    )


def vertices(coordinator: Coordinator, *, output: str | None = None) -> Summary:
    check_whole_table(output)
    points = find_vertices(coordinator)
    write_points(output, [points], points.shape, coordinator.form.header.column_names)
    return Summary(
        {"vertices": len(points)}, f"{len(points):,} vertices" + ": the polytope is empty" * (not len(points))
    )


def row_table(form: Form, rows: RowSet, names: bool) -> Columns:
    """An equality is two rows."""
    picks = np.repeat(np.arange(len(rows.b)), 1 + rows.equal)
    rows = rows.take(picks)
    signs = np.where(np.diff(picks, prepend=-1) == 0, -1.0, 1.0)
    columns = distinct_keys(form.header.coordinates.shown, ("b", "constraint"), False)
    table = dict(zip(columns, rows.A.T * signs + 0.0, strict=True)) | {"b": rows.b * signs + 0.0}
    return ({"constraint": form.labels(rows.numbers)} if names else {}) | table


def _write_extreme(form: Form, rows: RowSet, output: str | None, names: bool) -> None:
    if output is not None and suffix(output) == ".ext":
        write_ext(output, rows.A)
    elif names:
        columns = distinct_keys(form.header.coordinates.shown, ("name",), False)
        write_table(output, [{"name": form.labels(rows.numbers)} | dict(zip(columns, rows.A.T, strict=True))])
    else:
        write_points(output, [rows.A], rows.A.shape, form.header.column_names)


def reduce(
    coordinator: Coordinator,
    *,
    output: str | None = None,
    store: str | None = None,
    overwrite: bool = False,
    names: bool = False,
) -> Summary:
    form = coordinator.form
    start = time.monotonic()
    root = reduction.destination(store, overwrite)
    check_apart(output, [Folder.at(store).url] if store else [])
    if not isinstance(form, PointForm):
        check_polytope_output(output)
    elif suffix(output or "") != ".ext":
        check_whole_table(output)
    rows = reduction.needed_rows(coordinator)
    lines = []
    if isinstance(form, PointForm):
        if output is not None or root is None:
            _write_extreme(form, rows, output, names)
    elif output is not None and suffix(output) != ".csv":
        write_polytope(output, reduction.as_source(form, rows))
    elif output is not None or root is None:
        write_table(output, [row_table(form, rows, names)])
        if rows.equal.any():
            lines.append("CSV cannot mark an equality, so each is written as two rows. The other formats can")
    if not isinstance(form, PointForm) and find_location(coordinator).shape == "empty":
        conflict = abridged(form.labels(rows.numbers[:11]), len(rows.b))
        lines.append(f"the polytope is empty. These rows conflict: {printable(conflict)}")
    if root is not None:  # last, since the new store may replace the one that is read
        reduction.index_rows(coordinator, rows, root, overwrite)
    seconds = time.monotonic() - start
    kept = f"kept {len(rows.b):,} of {plural(form.header.n_rows, 'row')} in {seconds:.1f} s"
    return Summary({"kept": len(rows.b), "seconds": seconds}, "\n".join([kept, *lines]))


def sample(coordinator: Coordinator, n: int, *, output: str | None = None, **settings: Any) -> Summary:
    check_whole_table(output)
    header = coordinator.form.header
    start = time.monotonic()
    drawing = sampling.Drawing(coordinator, n, sampling.SampleOptions.of(settings))
    write_points(output, drawing, (n, header.n_dims), header.column_names)
    drawing.warn()
    seconds = time.monotonic() - start
    report = drawing.report
    text = f"{plural(n, 'point')} in {plural(header.n_dims, 'dimension')}, in {seconds:.1f} s"
    text += f"\n{report.walk} walk, {plural(report.chains, 'chain')}: {drawing.figures()}" * (report.walk != "none")
    return Summary(
        {"points": n, "ess": float(report.ess.min()), "trusted": not report.doubts, "seconds": seconds}, text
    )
