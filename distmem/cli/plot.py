"""A picture of a slice through the polytope."""

import os
from typing import Any

import click

from distmem._errors import InputError, require
from distmem._progress import printable
from distmem.cli import options
from distmem.cli.terminal import counted, say, working

_MOST_LABELS = 16


def _axes(text: str, coordinates: Any) -> tuple[Any, list[str]]:
    """The two vectors that give a point's place in the picture, and their names."""
    if coordinates.count < 2:
        raise InputError("the polytope has 1 dimension, so it has no two-dimensional slice")
    axes = coordinates.axes([part.strip() for part in text.split(",")], "--axes")
    if len(axes) != 2 or (axes[0] == axes[1]).all():
        raise InputError(f"--axes is {text!r}: give two different coordinates, by name or by number from 0")
    return axes, [coordinates.shown_with_slack[axis.argmax() if axis.max() > 0 else -1] for axis in axes]


def _origin(index: Any, at: str | None) -> Any:
    import numpy as np

    origin = index.center if at is None else np.array(options.numbers("--at", at))
    if len(origin) != index.n_dims or not np.isfinite(origin).all():
        raise InputError(f"--at is {at!r}: give {index.n_dims} finite numbers, one for each dimension")
    violated = index.separate(origin, atol=1e-9, rtol=1e-9)
    if violated < 0:
        return origin
    if at is None:  # the user chose a centre outside
        return index._coordinator.location.point
    raise InputError(f"--at {at} violates row {violated}: give a point inside")


def _plane(index: Any, axes: Any) -> Any:
    """Two directions, each of which moves one coordinate by 1 and not the other."""
    import numpy as np

    from distmem.coordinator.spreading import AcrossWorkers

    location = index._coordinator.location
    if location.shape != "flat":
        return np.linalg.solve(axes @ axes.T, axes)
    # The other coordinates move as little as the equalities allow.
    basis = AcrossWorkers(index._coordinator).flat(location).orthonormal
    if basis is None or np.linalg.matrix_rank(axes @ basis, tol=1e-9) < 2:
        raise InputError("the equalities fix one of these coordinates, or tie the two together: choose other --axes")
    return (basis @ np.linalg.pinv(axes @ basis)).T


def _draw(figure: Any, points: Any, facets: Any, origin: Any, labels: dict[int, str]) -> None:
    import numpy as np
    from matplotlib import colormaps

    view = figure.add_subplot()
    view.fill(*points.T, color="#dfe8f3")
    view.plot(*np.where(facets[:, None] >= 0, points, np.nan).T, color="#56626f", linewidth=1)
    view.plot(*origin, "k+", markersize=10, zorder=3, label="the slice's origin")
    colours = colormaps["tab20"]([*range(0, 20, 2), *range(1, 20, 2)])
    for number, (facet, label) in enumerate(labels.items(), 1):
        side = np.where(facets[:, None] == facet, points, np.nan)
        view.plot(*side.T, color=colours[number - 1], linewidth=3, label=f"{number}: {label}")
        box = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "edgecolor": colours[number - 1]}
        middle = (np.nanmin(side, axis=0) + np.nanmax(side, axis=0)) / 2
        view.annotate(str(number), middle, ha="center", va="center", fontsize=8, bbox=box)
    view.legend(loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)


@click.command()
@click.argument("store")
@click.option(
    "-o", "--output", default="slice.png", show_default=True, metavar="OUT", help="A .png, .svg or .pdf path."
)
@click.option("--axes", default="0,1", show_default=True, metavar="X,Y", help="Two coordinates: names, or numbers.")
@click.option("--at", metavar="X0,X1,...", help="A point inside that the slice goes through. [default: the centre]")
@options.cluster
def plot(store: str, output: str, axes: str, at: str | None, **given: Any) -> None:
    """Draw a two-dimensional slice, and label the constraints that bound it."""
    matplotlib = require("matplotlib", "plot", "distmem plot")
    import numpy as np
    from matplotlib.figure import Figure

    import distmem
    from distmem.files.atomic import replacing
    from distmem.files.paths import suffix
    from distmem.geometry.section import trace

    if suffix(output) not in (".png", ".svg", ".pdf") or (
        "://" not in output and not os.path.isdir(os.path.dirname(output) or ".")
    ):
        raise InputError(f"-o is {output}: give a .png, .svg or .pdf path in a folder that exists")
    with working(given) as client:
        index = distmem.open(store, client=client)
        chosen, names = _axes(axes, index._manifest.coordinates)
        if index._manifest.shape == "empty":
            raise InputError(f"{store}: the polytope is empty, so there is nothing to draw")
        origin = _origin(index, at)
        plane = _plane(index, chosen)

        def shoot(start: Any, directions: Any) -> tuple[Any, Any]:
            hits = index.shoot(origin + start @ plane, directions @ plane, assume_inside=True)
            return hits.t, hits.facet

        section = trace(shoot)

    if not np.ptp(section.points, axis=0).any():
        raise InputError("this slice only touches the polytope: give a point further inside with --at")
    sides = section.sides()
    labelled = np.sort(sides[:_MOST_LABELS])
    texts = index.facet_names(labelled) if index._store.has_names else [f"row {row}" for row in labelled]
    labels = {row: printable(text) for row, text in zip(labelled, texts, strict=True)}

    with matplotlib.rc_context({"text.parse_math": False, "svg.fonttype": "none"}), replacing(output) as file:
        figure = Figure(figsize=(8, 5), layout="constrained")
        _draw(figure, section.points + chosen @ origin, section.facets, chosen @ origin, labels)
        title = f"{'A' if section.closed else 'An unbounded'} slice with {counted(len(sides), 'side')}"
        title += f"; the {_MOST_LABELS} longest are labelled" if len(sides) > _MOST_LABELS else ""
        figure.axes[0].set(xlabel=printable(names[0]), ylabel=printable(names[1]), title=title)
        figure.savefig(file, format=suffix(output)[1:], dpi=110)
    say(f"wrote {output}: {title[0].lower()}{title[1:]}")
