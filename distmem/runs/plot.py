"""A picture of a slice through the polytope."""

import os
import warnings
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError, require
from distmem._progress import printable
from distmem._types import TINY, Array
from distmem.api.results import Summary
from distmem.coordinator.coordinator import Coordinator
from distmem.files.atomic import replacing
from distmem.files.folder import check_apart
from distmem.files.paths import is_url, suffix
from distmem.formats.coded import Coded
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import listing, plural
from distmem.formats.sources import ReadOptions
from distmem.formats.tables.keys import shown
from distmem.formats.tables.points import open_points
from distmem.forms.form import Form, Members
from distmem.geometry.polygons.section import WINDOW, UnboundedError
from distmem.queries.contains import Contains
from distmem.queries.shoot import Shoot
from distmem.solving.hulls import with_facets
from distmem.solving.locating import find_center, find_location
from distmem.solving.planes import Shadow, facet_blur, find_shadow, section_through, two_axes

_MOST_LABELS = 16
_MOST_NAMED = 2
_TYPED = 1e-9  # how far outside a point may be that a person has typed
_FARTHEST = 1e5  # times its width at the origin: an open slice's corners are looked for within that


def _origin(coordinator: Coordinator, at: Any) -> Array:
    d = coordinator.form.header.n_dims
    center = find_center(coordinator)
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


def _slice(coordinator: Coordinator, origin: Array, plane: Array, blur: Array | float) -> tuple[Array, Array]:
    """Its corners about the origin, and its sides' rows. An open slice is cut off beyond its last corner."""
    outline = coordinator.oracles().outline
    cut = partial(section_through, coordinator, origin, plane, blur=blur)
    try:
        section = cut()
        corners = section.corners(outline)
    except UnboundedError:
        rays = np.broadcast_to(origin, (4, len(origin))), np.vstack([plane, -plane])
        t = coordinator.answer(Shoot(assume_inside=True), *rays)[0]["t"].reshape(2, 2)
        widths = np.where(np.isfinite(t), t, 0).sum(axis=0)
        widths = np.where(widths > 0, widths, widths.max() or 1.0)
        far = np.abs(cut(_FARTHEST * widths).corners(outline) / widths).max(1)
        window = widths * max(1.5, 1.25 * far[far < 0.99 * _FARTHEST].max(initial=0))
        section = cut(window)
        corners = section.corners(outline)
    if len(corners) < 3:
        raise InputError("this slice only touches the polytope: give a point further inside with --at")
    return corners, section.sides(corners)


def _section(coordinator: Coordinator, axes: Array, at: Any) -> tuple[Shadow, Array]:
    """And its origin's place in the picture."""
    origin = _origin(listed := with_facets(coordinator), at)
    corners, sides = _slice(listed, origin, _plane(listed, axes), facet_blur(coordinator.form))
    return Shadow(corners + axes @ origin, [[side] * (listed is coordinator) for side in sides.tolist()]), axes @ origin


def _labels(form: Form, polygon: Shadow) -> dict[int, str]:
    """Of the longest sides, by their places. A shadow's side can need several rows."""
    corners, sides = polygon
    lengths = np.linalg.norm(
        (np.roll(corners, -1, axis=0) - corners) / np.maximum(np.ptp(corners, axis=0), TINY), axis=1
    )
    longest = [k for k in np.argsort(-lengths, kind="stable").tolist() if sides[k] and sides[k][0] < WINDOW]
    labels = {}
    for place in sorted(longest[:_MOST_LABELS], key=sides.__getitem__):
        rows = np.array(sides[place][:_MOST_NAMED])
        more = len(sides[place]) - _MOST_NAMED
        names = (
            f"row {k}" if name == str(k) else printable(name) for k, name in zip(rows, form.labels(rows), strict=True)
        )
        labels[place] = " + ".join(names) + f" + {more} more" * (more > 0)
    return labels


def _draw(view: Any, polygon: Shadow, labels: dict[int, str]) -> None:
    from matplotlib import colormaps

    ends = np.stack([polygon.corners, np.roll(polygon.corners, -1, axis=0)], axis=1)
    view.fill(*polygon.corners.T, color="#dfe8f3")
    view.plot(*ends[[max(rows, default=0) < WINDOW for rows in polygon.sides]].T, color="#56626f", linewidth=1)
    colours = colormaps["tab20"]([*range(0, 20, 2), *range(1, 20, 2)])
    for number, (place, label) in enumerate(labels.items(), 1):
        side = ends[place]
        colour = colours[number - 1]
        view.plot(*side.T, color=colour, linewidth=3, label=f"{number}: {label}")
        box = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "edgecolor": colour}
        view.annotate(str(number), side.mean(axis=0), ha="center", va="center", fontsize=8, bbox=box)


def _outline(view: Any, corners: Array, **style: Any) -> Any:
    return view.plot(*np.vstack([corners, corners[:1]]).T, marker="." * (len(corners) < 3), **style)[0]


def _draw_one(
    view: Any, coordinator: Coordinator, axes: Array, at: Any, shadow: bool, section: bool
) -> tuple[str, list[Any]]:
    """Gives the title, and the rows of the sides."""
    if find_location(coordinator).shape == "empty":
        raise InputError(f"{coordinator.form.store.name}: the polytope is empty, so there is nothing to draw")
    polygon = find_shadow(coordinator, axes, True) if shadow else None
    if section or polygon is None:
        cut, origin = _section(coordinator, axes, at)
        view.plot(*origin, "k+", markersize=10, zorder=3, label="the slice's origin")
        if polygon:
            _outline(view, cut.corners, color="black", linestyle="--", linewidth=1, zorder=3, label="the slice")
    _draw(view, polygon := polygon or cut, _labels(coordinator.form, polygon))
    sides = [rows for rows in polygon.sides if max(rows, default=0) < WINDOW]
    kind = "A shadow" if shadow else "A slice" if len(sides) == len(polygon.sides) else "An unbounded slice"
    title = f"{kind} with {plural(len(sides), 'side')}"
    return title + f"; the {_MOST_LABELS} longest are labelled" * (
        sum(map(bool, sides)) > _MOST_LABELS
    ), sides if shadow else [max(rows, default=-1) for rows in sides]


def _draw_several(view: Any, members: dict[str, Coordinator], axes: Array, at: Any, shadow: bool, section: bool) -> str:
    for key, member in members.items():
        try:
            if find_location(member).shape == "empty":
                raise InputError("it is empty")
            corners = (find_shadow(member, axes) if shadow else _section(member, axes, at)[0]).corners
            line = _outline(view, corners, label=printable(key))
            if section:
                _outline(
                    view, _section(member, axes, at)[0].corners, color=line.get_color(), linestyle="--", linewidth=1
                )
        except InputError as error:
            warnings.warn(f"the member {key} is not drawn in full: {error}", stacklevel=2)
    return f"The {'shadows' if shadow else 'slices'} of {len(members)} members"


def _chosen(coordinator: Coordinator, given: Any) -> dict[str, Coordinator]:
    """The members to draw, by their keys."""
    form = coordinator.form
    given = [given] if isinstance(given, str | int) else list(given or ())
    if not isinstance(form, Members):
        if given:
            raise InputError(f"--member has no effect on {form.store.name}, which is no family: leave it out")
        return {"": coordinator}
    keys = form.keys.keys
    width = len(form.keys.names)
    if not given and len(keys) > _MOST_LABELS:
        raise InputError(
            f"the family has {len(keys):,} members: choose some, as in --member '{','.join(map(str, keys[0]))}'"
        )
    given = [
        key if isinstance(key, tuple) else tuple(key.split(",", width - 1)) if isinstance(key, str) else (key,)
        for key in given
    ]
    if any(len(key) != width for key in given):
        raise InputError(f"--member needs a value for each of {listing(form.keys.names)}, with commas between")
    found = (
        form.keys.find([Coded.of_text(column) for column in zip(*given, strict=True)]) if given else range(len(keys))
    )
    return {shown(keys[member]): Coordinator(form.member(member), None) for member in found}


def _points(path: str, form: Form, axes: Array) -> Array:
    """Their places in the picture. The table needs only the two axes, if those are coordinates."""
    own = form.header.coordinates
    pair = Coordinates(2, tuple(map(own.name_of, axes)), stem=own.stem)
    by = form.keys.names if isinstance(form, Members) else ()
    try:
        source = open_points(path, own, ReadOptions(), by=by)
    except InputError as error:
        try:
            source = open_points(path, pair, ReadOptions())
            axes = np.eye(2)
        except InputError:
            raise error from None
    return np.concatenate([np.empty((0, 2)), *(block.values @ axes.T for block in source.blocks(1 << 14))])


def plot(
    coordinator: Coordinator,
    *,
    output: str | None = None,
    axes: Any = (0, 1),
    at: Any = None,
    shadow: bool = False,
    section: bool = False,
    points: str | None = None,
    member: Any = None,
) -> Summary:
    matplotlib = require("matplotlib", "plot", "distmem plot")
    form = coordinator.form
    output = output or "slice.png"
    from matplotlib.figure import Figure

    if suffix(output) not in (".png", ".svg", ".pdf") or not (
        is_url(output) or os.path.isdir(os.path.dirname(output) or ".")
    ):
        raise InputError(f"-o is {output}: give a .png, .svg or .pdf path in a folder that exists")
    check_apart(output, [points] if points else [])
    vectors = two_axes(form.header.coordinates, axes, "--axes")
    members = _chosen(coordinator, member)
    x, y = (printable(form.header.coordinates.name_of(vector)) for vector in vectors)
    with matplotlib.rc_context({"text.parse_math": False, "svg.fonttype": "none"}):
        view = (figure := Figure(figsize=(8, 5), layout="constrained")).add_subplot(xlabel=x, ylabel=y)
        sides = list[Any]()
        if points is not None:
            places = _points(points, form, vectors)
            view.plot(
                *places.T, ".", color="#b3261e", markersize=4, zorder=4, label=printable(os.path.basename(points))
            )
        if len(members) == 1:
            title, sides = _draw_one(view, *members.values(), vectors, at, shadow, section)  # type: ignore[call-arg,arg-type]
        else:
            title = _draw_several(view, members, vectors, at, shadow, section)
        view.set_title("".join(f"{printable(key)}: " for key in members if key and len(members) == 1) + title)
        if view.get_legend_handles_labels()[0]:
            view.legend(loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)
        with replacing(output) as file:
            figure.savefig(file, format=suffix(output)[1:], dpi=110)
    return Summary({"sides": sides}, f"wrote {output}: {title[0].lower()}{title[1:]}")
