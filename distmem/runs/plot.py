"""A picture of a slice through the polytope."""

import os
from typing import Any

import numpy as np

from distmem._errors import InputError, require
from distmem._progress import printable
from distmem._results import Summary
from distmem._types import Array
from distmem.coordinator.coordinator import Coordinator
from distmem.files.atomic import replacing
from distmem.files.paths import is_url, suffix
from distmem.formats.names import plural
from distmem.geometry.section import WINDOW, UnboundedError
from distmem.queries.contains import Contains
from distmem.queries.shoot import Shoot
from distmem.solving.locating import find_center, find_location
from distmem.solving.planes import section_through, two_axes

_MOST_LABELS = 16
_TYPED = 1e-9  # how far outside a point may be that a person has typed
_FARTHEST = 1e5  # times its width at the origin: an open slice's corners are looked for within that


def _origin(coordinator: Coordinator, at: Any) -> Array:
    d, center = coordinator.form.header.n_dims, find_center(coordinator)
    origin = center if at is None else np.array(at, float)
    if origin.shape != (d,) or not np.isfinite(origin).all():
        raise InputError(f"--at is {at!r}: give {d} finite numbers, one for each dimension")
    if (violated := coordinator.answer(Contains(_TYPED, _TYPED), origin[None])[0]["facet"][0]) < 0:
        return origin
    if at is None:  # the user chose a centre outside
        return find_location(coordinator).point
    raise InputError(f"--at {at} violates row {violated}: give a point inside")


def _plane(coordinator: Coordinator, axes: Array) -> Array:
    """Two directions, each of which moves one axis by 1. The other coordinates move as little as equalities allow."""
    location = find_location(coordinator)
    if location.shape != "flat":
        return np.linalg.solve(axes @ axes.T, axes)
    basis = coordinator.oracles().flat(location).orthonormal
    if basis is None or np.linalg.matrix_rank(axes @ basis, tol=_TYPED) < 2:
        raise InputError("the equalities fix one of these coordinates, or tie the two together: choose other --axes")
    plane = (basis @ np.linalg.pinv(axes @ basis)).T
    return plane * (np.abs(plane) > 1e-14 * np.abs(plane).max(axis=1, keepdims=True))  # the rest is rounding


def _slice(coordinator: Coordinator, origin: Array, plane: Array) -> tuple[Array, Array]:
    """Its corners about the origin, and its sides' rows. An open slice is cut off beyond its last corner."""
    outline = coordinator.oracles().outline
    try:
        corners = (section := section_through(coordinator, origin, plane)).corners(outline)
    except UnboundedError:
        rays = np.broadcast_to(origin, (4, len(origin))), np.vstack([plane, -plane])
        t = coordinator.answer(Shoot(assume_inside=True), *rays)[0]["t"].reshape(2, 2)
        widths = np.where(np.isfinite(t), t, 0).sum(axis=0)
        widths = np.where(widths > 0, widths, widths.max() or 1.0)
        far = np.abs(section_through(coordinator, origin, plane, _FARTHEST * widths).corners(outline) / widths).max(1)
        window = widths * max(1.5, 1.25 * far[far < 0.99 * _FARTHEST].max(initial=0))
        corners = (section := section_through(coordinator, origin, plane, window)).corners(outline)
    if len(corners) < 3:
        raise InputError("this slice only touches the polytope: give a point further inside with --at")
    return corners, section.sides(corners)


def _draw(view: Any, corners: Array, sides: Array, labels: dict[int, str]) -> None:
    from matplotlib import colormaps

    ends = np.stack([corners, np.roll(corners, -1, axis=0)], axis=1)
    view.fill(*corners.T, color="#dfe8f3")
    view.plot(*ends[sides < WINDOW].T, color="#56626f", linewidth=1)
    colours = colormaps["tab20"]([*range(0, 20, 2), *range(1, 20, 2)])
    for number, (facet, label) in enumerate(labels.items(), 1):
        side, colour = ends[sides == facet][0], colours[number - 1]
        view.plot(*side.T, color=colour, linewidth=3, label=f"{number}: {label}")
        box = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "edgecolor": colour}
        view.annotate(str(number), side.mean(axis=0), ha="center", va="center", fontsize=8, bbox=box)


def plot(coordinator: Coordinator, *, output: str | None = None, axes: Any = (0, 1), at: Any = None) -> Summary:
    matplotlib, form, output = require("matplotlib", "plot", "distmem plot"), coordinator.form, output or "slice.png"
    from matplotlib.figure import Figure

    if suffix(output) not in (".png", ".svg", ".pdf") or not (
        is_url(output) or os.path.isdir(os.path.dirname(output) or ".")
    ):
        raise InputError(f"-o is {output}: give a .png, .svg or .pdf path in a folder that exists")
    vectors = two_axes(form.header.coordinates, axes, "--axes")
    if find_location(coordinator).shape == "empty":
        raise InputError(f"{form.store.name}: the polytope is empty, so there is nothing to draw")
    origin = _origin(coordinator, at)
    corners, sides = _slice(coordinator, origin, _plane(coordinator, vectors))

    lengths = np.linalg.norm((np.roll(corners, -1, axis=0) - corners) / np.ptp(corners, axis=0), axis=1)
    rows = sides[np.argsort(-lengths, kind="stable")]
    labelled = np.sort((rows := rows[rows < WINDOW])[:_MOST_LABELS])
    labels = dict(zip(labelled, map(printable, form.names(labelled) or (f"row {k}" for k in labelled)), strict=True))
    title = f"{'A' if len(rows) == len(sides) else 'An unbounded'} slice with {plural(len(rows), 'side')}"
    title += f"; the {_MOST_LABELS} longest are labelled" if len(rows) > _MOST_LABELS else ""
    x, y = (printable(form.header.coordinates.name_of(vector)) for vector in vectors)
    with matplotlib.rc_context({"text.parse_math": False, "svg.fonttype": "none"}), replacing(output) as file:
        view = (figure := Figure(figsize=(8, 5), layout="constrained")).add_subplot(xlabel=x, ylabel=y, title=title)
        view.plot(*vectors @ origin, "k+", markersize=10, zorder=3, label="the slice's origin")
        _draw(view, corners + vectors @ origin, sides, labels)
        view.legend(loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)
        figure.savefig(file, format=suffix(output)[1:], dpi=110)
    return Summary({"sides": rows.tolist()}, f"wrote {output}: {title[0].lower()}{title[1:]}")
