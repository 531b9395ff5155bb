"""The step of a build that finds p*, what P is like, and the whitening about p*."""

from dataclasses import replace

import numpy as np

from distmem._types import Array
from distmem.cluster.job import Job
from distmem.cluster.runner import Runner
from distmem.forms.dense.passes import Overview, StorePasses
from distmem.forms.dense.reflections import slacks
from distmem.forms.dense.stored import write_frame
from distmem.forms.dense.whitening import Frame, fit_frame
from distmem.geometry.flat import Flat
from distmem.geometry.locating import centre
from distmem.geometry.locating.before_index import chebyshev
from distmem.geometry.location import Location
from distmem.geometry.protocol import depths, merge
from distmem.store.contents import Contents
from distmem.store.receipts import Done


def _choose_centre(scans: StorePasses, choice: str | Array) -> tuple[centre.Found, Array, Overview, bool]:
    """What P is like, p*, the rows about p*, and whether p* is what was asked for."""
    start = np.zeros(scans.n_dims) if isinstance(choice, str) else choice
    ones = np.ones(scans.n_dims)
    overview = scans.overview(start)
    will_do = False
    bounded = False
    if not len(overview.impossible) and not len(overview.equalities.b):
        will_do, bounded = centre.well_inside(overview.sample, overview.nearest, start)
    if will_do:
        location = Location("full", start, scans.n_dims, overview.impossible, bounded or None)
        found = centre.Found(location, Flat(overview.equalities, ones), overview.rows)
    else:
        found = scans.locate(overview, start)
    point = found.location.point if isinstance(choice, str) else choice
    proved = True
    if isinstance(choice, str) and choice == "chebyshev":
        if (ball := chebyshev(found, scans)) is None:
            proved = False
        else:
            found = found._replace(rows=ball.rows)
            point = ball.location.point
    if point is not start:
        nearest = merge(found.rows, overview.nearest, scans.nearest(point, ones, 1, found.rows.numbers))
        overview = replace(overview, nearest=nearest.take(~nearest.equal))
    return found, point, overview, proved


def _depth(overview: Overview, point: Array) -> float | None:
    slack, off = (depths(rows, point, np.ones(len(point))) for rows in (overview.nearest, overview.equalities))
    depth = float(min(slack.min(initial=np.inf), (-np.abs(off)).min(initial=np.inf))) + 0.0
    return depth if np.isfinite(depth) and not len(overview.impossible) else None


def _fit(overview: Overview, found: centre.Found, point: Array) -> Frame:
    rows = overview.sample
    if found.location.shape == "flat":  # hidden equalities have a slack of rounding error, and would set the scale
        rows = rows.take(found.flat.reduce(rows, point).varying)
    slack, reflected = slacks(rows.A, rows.b, point)
    with np.errstate(over="ignore"):
        return fit_frame(point, rows.A[reflected] / slack[reflected, None])


def find_centre(contents: Contents, choice: str | Array, seed: int, runner: Runner) -> Done:
    """Its value is the manifest's fields about the centre, and whether that is the centre asked for."""
    with Job("find the centre", None, "", runner.client):
        found, point, overview, proved = _choose_centre(StorePasses(contents, runner, seed), choice)
    frame = _fit(overview, found, point)
    written = contents.fresh()
    write_frame(written, frame)
    fields = {
        "shape": found.location.shape,
        "dimension": found.location.dimension,
        "depth": _depth(overview, point),
        "unit": frame.unit,
        "stretch": frame.stretch,
        "location": found.location.to_json(),
    }
    return Done((fields, proved), written)
