"""The step of a build that finds the centre p*, whether P is full, flat or empty, and the whitening about p*."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.cluster.job import Job
from distmem.cluster.runner import Runner
from distmem.forms.dense.passes import Overview, StorePasses
from distmem.forms.dense.reflections import slacks
from distmem.forms.dense.stored import write_frame
from distmem.forms.dense.whitening import Whitening, fit_frame
from distmem.geometry.flat import Flat
from distmem.geometry.locating import centre
from distmem.geometry.locating.before_index import chebyshev
from distmem.geometry.location import Location
from distmem.geometry.row_set import depths, merge
from distmem.store.contents import Contents
from distmem.store.receipts import Done


class _Centre(NamedTuple):
    """The centre of a build, and what was learned in finding it."""

    point: Array
    located: centre.Centred  # whether P is full, flat or empty
    overview: Overview  # its nearest rows are those about the point
    as_asked: bool  # false if the Chebyshev centre was asked for, and could not be proved


def _locate(passes: StorePasses, overview: Overview, start: Array) -> centre.Centred:
    """Find what P is like, and a point inside it. If `start` is well inside, it is that point, with no more passes."""
    if not len(overview.impossible) and not len(overview.equalities.b):
        is_well_inside, bounded = centre.well_inside(overview.sample, overview.nearest, start)
        if is_well_inside:
            location = Location(
                "full", point=start, dimension=passes.n_dims, rows=overview.impossible, bounded=bounded or None
            )
            return centre.Centred(location, Flat(overview.equalities, np.ones(passes.n_dims)), overview.rows)
    return passes.locate(overview, start)


def _choose_centre(passes: StorePasses, choice: str | Array) -> _Centre:
    """Return the centre for the user's choice, which is "auto", "chebyshev" or a point."""
    start = np.zeros(passes.n_dims) if isinstance(choice, str) else choice
    overview = passes.overview(start)
    located = _locate(passes, overview, start)
    point = located.location.point if isinstance(choice, str) else choice

    as_asked = True
    if isinstance(choice, str) and choice == "chebyshev":
        ball = chebyshev(located, passes)
        if ball is None:
            as_asked = False
        else:
            located = located._replace(rows=ball.rows)
            point = ball.location.point

    if point is not start:
        nearest_unknown = passes.nearest(point, np.ones(passes.n_dims), 1, located.rows.numbers)
        nearest = merge(located.rows, overview.nearest, nearest_unknown)
        overview = replace(overview, nearest=nearest.take(~nearest.equal))
    return _Centre(point=point, located=located, overview=overview, as_asked=as_asked)


def _depth(overview: Overview, point: Array) -> float | None:
    """Return the point's margin, or None where that is infinite."""
    axes = np.ones(len(point))
    to_inequalities = depths(overview.nearest, point, axes)
    to_equalities = -np.abs(depths(overview.equalities, point, axes))
    depth = float(min(to_inequalities.min(initial=np.inf), to_equalities.min(initial=np.inf))) + 0.0  # never -0.0
    return depth if np.isfinite(depth) and not len(overview.impossible) else None


def _fit_whitening(chosen: _Centre) -> Whitening:
    """Return a frame that is fitted to the reflections of the sample of rows."""
    point = chosen.point
    rows = chosen.overview.sample
    # Hidden equalities have a slack of rounding error, and would set the scale.
    if chosen.located.location.shape == "flat":
        rows = rows.take(chosen.located.flat.reduce(rows, point).varying)
    slack, reflected = slacks(rows.A, rows.b, point)
    with np.errstate(over="ignore"):
        return fit_frame(point, rows.A[reflected] / slack[reflected, None])


def find_centre(contents: Contents, choice: str | Array, seed: int, runner: Runner) -> Done:
    """Find the centre, and write its frame.

    The result's value is a pair: the manifest's fields about the centre, and whether it is the one that was asked for.
    """
    with Job("find the centre", None, "", runner.client):
        chosen = _choose_centre(StorePasses(contents, runner, seed), choice)
    frame = _fit_whitening(chosen)
    written = contents.fresh()
    write_frame(written, frame)

    location = chosen.located.location
    fields = {
        "shape": location.shape,
        "dimension": location.dimension,
        "depth": _depth(chosen.overview, chosen.point),
        "unit": frame.unit,
        "stretch": frame.stretch,
        "location": location.to_json(),
    }
    return Done((fields, chosen.as_asked), written)
