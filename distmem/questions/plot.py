"""`plot`: a picture of a slice through a polytope, or of its shadow, with the rows that bound it."""

import os
import textwrap
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError, require
from distmem._progress import printable
from distmem._summary import Summary
from distmem._types import TINY, Array
from distmem._warnings import warn
from distmem.files.atomic import replacing
from distmem.files.folder import check_apart
from distmem.files.paths import is_url, suffix
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import plural
from distmem.formats.sources import ReadOptions
from distmem.formats.tables.points import open_points
from distmem.forms.form import Form
from distmem.forms.subject import Subject
from distmem.forms.whole import Polygon, Whole
from distmem.geometry.polygons.section import WINDOW
from distmem.questions.views import two_axes

_MOST_LABELS = 16  # sides that a legend has room and colours for
_MOST_NAMED = 2  # rows in one side's label
_LEGEND_TEXT = textwrap.TextWrapper(width=72, max_lines=2, subsequent_indent="    ", placeholder=" ...")
_POINTS_AT_ONCE = 1 << 14
_DASHED = {"linestyle": "--", "linewidth": 1}


class _View(NamedTuple):
    """What is to be drawn of each polytope."""

    axes: Array
    at: Any  # a point that the slice goes through, or None for the centre
    shadow: bool  # or else the slice alone
    section: bool  # the slice too, within the shadow


def _is_real(rows: list[int]) -> bool:
    """Say whether a side is the polytope's, and not the edge at which an open slice is cut off."""
    return max(rows, default=0) < WINDOW


def _side_label(form: Form, rows: list[int]) -> str:
    named = np.array(rows[:_MOST_NAMED])
    labels = zip(named.tolist(), form.labels(named), strict=True)
    words = [f"row {number}" if label == str(number) else printable(label) for number, label in labels]
    if len(rows) > _MOST_NAMED:
        words.append(f"{len(rows) - _MOST_NAMED} more")
    return " + ".join(words)


def _side_labels(form: Form, polygon: Polygon) -> dict[int, str]:
    """Label the longest sides, by their places. A shadow's side can need several rows."""
    corners, sides = polygon
    steps = (np.roll(corners, -1, axis=0) - corners) / np.maximum(np.ptp(corners, axis=0), TINY)
    by_length = np.argsort(-np.linalg.norm(steps, axis=1), kind="stable").tolist()
    longest = [place for place in by_length if sides[place] and _is_real(sides[place])][:_MOST_LABELS]
    return {place: _side_label(form, sides[place]) for place in sorted(longest, key=sides.__getitem__)}


def _draw_labelled(canvas: Any, form: Form, polygon: Polygon) -> None:
    from matplotlib import colormaps

    ends = np.stack([polygon.corners, np.roll(polygon.corners, -1, axis=0)], axis=1)
    canvas.fill(*polygon.corners.T, color="#dfe8f3")
    canvas.plot(*ends[[_is_real(rows) for rows in polygon.sides]].T, color="#56626f", linewidth=1)
    colours = colormaps["tab20"]([*range(0, 20, 2), *range(1, 20, 2)])  # the dark ones first
    for number, (place, label) in enumerate(_side_labels(form, polygon).items(), 1):
        side = ends[place]
        colour = colours[number - 1]
        canvas.plot(*side.T, color=colour, linewidth=3, label=f"{number}: {label}")
        circle = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "edgecolor": colour}
        canvas.annotate(str(number), side.mean(axis=0), ha="center", va="center", fontsize=8, bbox=circle)


def _draw_outline(canvas: Any, corners: Array, **style: Any) -> Any:
    """Draw a polygon's sides, and give their line. One that has no area gets dots."""
    marker = "." if len(corners) < 3 else ""
    return canvas.plot(*np.vstack([corners, corners[:1]]).T, marker=marker, **style)[0]


def _draw_one(canvas: Any, polytope: Whole[Any], view: _View) -> tuple[str, list[Any]]:
    """Draw one polytope with its sides labelled. Give the title, and the rows of each side."""
    if polytope.location().shape == "empty":
        raise InputError(f"{polytope.form.store.name}: the polytope is empty, so there is nothing to draw")
    if view.shadow:
        polygon = polytope.shadow(view.axes, with_sides=True)
    if view.section or not view.shadow:
        cut, origin = polytope.slice(view.axes, view.at)
        canvas.plot(*origin, "k+", markersize=10, zorder=3, label="the slice's origin")
        if view.shadow:
            _draw_outline(canvas, cut.corners, color="black", zorder=3, label="the slice", **_DASHED)
        else:
            polygon = cut
    _draw_labelled(canvas, polytope.form, polygon)

    sides = [rows for rows in polygon.sides if _is_real(rows)]
    kind = "A slice" if len(sides) == len(polygon.sides) else "An unbounded slice"
    title = f"{'A shadow' if view.shadow else kind} with {plural(len(sides), 'side')}"
    if sum(map(bool, sides)) > _MOST_LABELS:
        title += f"; the {_MOST_LABELS} longest are labelled"
    return title, sides if view.shadow else [max(rows, default=-1) for rows in sides]


def _draw_several(canvas: Any, polytopes: dict[str, Whole[Any]], view: _View) -> str:
    """Draw an outline for each of some members of a family, and give the title."""
    for key, polytope in polytopes.items():
        try:
            if polytope.location().shape == "empty":
                raise InputError("it is empty")
            polygon = polytope.shadow(view.axes) if view.shadow else polytope.slice(view.axes, view.at)[0]
            line = _draw_outline(canvas, polygon.corners, label=printable(key))
            if view.section:
                cut, _ = polytope.slice(view.axes, view.at)
                _draw_outline(canvas, cut.corners, color=line.get_color(), **_DASHED)
        except InputError as error:
            warn(f"the member {key} is not drawn in full: {error.for_command}")
    return f"The {'shadows' if view.shadow else 'slices'} of {len(polytopes)} members"


def _add_legend(canvas: Any) -> None:
    handles, labels = canvas.get_legend_handles_labels()
    if handles:
        wrapped = [_LEGEND_TEXT.fill(label) for label in labels]
        canvas.legend(handles, wrapped, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False, fontsize=9)


def _places_of_points(path: str | Array, subject: Subject, axes: Array) -> Array:
    """Read a table of points, and place them in the picture. It needs only the two axes, if those are coordinates."""
    coordinates = subject.opened.form.header.coordinates
    if not isinstance(path, str):
        return np.reshape(path, (-1, coordinates.count)) @ axes.T
    try:
        source = open_points(path, coordinates, ReadOptions(), by=subject.key_names)
    except InputError as error:
        pair = Coordinates(2, tuple(map(coordinates.name_of, axes)), stem=coordinates.stem)
        try:
            source = open_points(path, pair, ReadOptions())
        except InputError:
            raise error from None
        axes = np.eye(2)
    return np.concatenate([np.empty((0, 2)), *(block.values @ axes.T for block in source.blocks(_POINTS_AT_ONCE))])


def _point_at(at: Any) -> Any:
    """Take a point that is written as the command's is, with commas between its numbers."""
    if not isinstance(at, str):
        return at
    try:
        return [float(part) for part in at.split(",")]
    except ValueError:
        raise InputError(f"--at is {at!r}: give numbers, with commas between") from None


def _check_picture_path(output: str) -> None:
    has_folder = is_url(output) or os.path.isdir(os.path.dirname(output) or ".")
    if suffix(output) not in (".png", ".svg", ".pdf") or not has_folder:
        raise InputError(f"-o is {output}: give a .png, .svg or .pdf path in a folder that exists")


def plot(
    subject: Subject,
    *,
    output: str | None = None,
    axes: Any = (0, 1),
    at: Any = None,
    shadow: bool = False,
    section: bool = False,
    points: str | Array | None = None,
    member: Any = None,
) -> Summary:
    """Do the command `plot`."""
    matplotlib = require("matplotlib", "plot", "distmem plot")
    from matplotlib.figure import Figure

    output = output or "slice.png"
    _check_picture_path(output)
    check_apart(output, [points] if isinstance(points, str) else [])
    coordinates = subject.opened.form.header.coordinates
    view = _View(two_axes(coordinates, axes), _point_at(at), shadow, section)
    polytopes = subject.chosen(member)
    x_name, y_name = (printable(coordinates.name_of(axis)) for axis in view.axes)

    with matplotlib.rc_context({"text.parse_math": False, "svg.fonttype": "none"}):  # users' text stays text
        figure = Figure(figsize=(7, 6.5))
        canvas = figure.add_subplot(xlabel=x_name, ylabel=y_name)
        if points is not None:
            places = _places_of_points(points, subject, view.axes)
            label = printable(os.path.basename(points)) if isinstance(points, str) else "points"
            canvas.plot(*places.T, ".", color="#b3261e", markersize=4, zorder=4, label=label)

        sides: list[Any] = []
        if len(polytopes) == 1:
            ((key, polytope),) = polytopes.items()
            title, sides = _draw_one(canvas, polytope, view)
            canvas.set_title(f"{printable(key)}: {title}" if key else title)
        else:
            title = _draw_several(canvas, polytopes, view)
            canvas.set_title(title)

        _add_legend(canvas)
        with replacing(output) as file:  # the picture grows to hold the legend, so the drawing keeps its size
            figure.savefig(file, format=suffix(output)[1:], dpi=110, bbox_inches="tight")
    return Summary({"sides": sides}, f"wrote {output}: {title[0].lower()}{title[1:]}")
