"""A hull as a whole: its extreme points, with the work spread over the workers; and its facets, where they are few."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError, abridged
from distmem._types import Array
from distmem.cluster.job import Job
from distmem.cluster.runner import HERE, runner_for
from distmem.coordinator.coordinator import Coordinator
from distmem.coordinator.oracles import Oracles
from distmem.formats.polytopes.arrays import from_arrays
from distmem.forms.form import PointForm
from distmem.forms.hull.geometry import extremes, facets
from distmem.forms.hull.geometry.extent import inverse
from distmem.forms.hull.geometry.membership import INSIDE, UNPROVED
from distmem.forms.options import BuildOptions
from distmem.forms.registry import build_form
from distmem.queries.maximize import Maximize
from distmem.solving.locating import prepared, settle_center
from distmem.solving.spreading import spread

_PIECE_VALUES = 1 << 21  # coordinates that one task tests, at most
_MOST_FOR_QHULL = 5000  # points; of more, it is given the extreme ones
_ACCURACY = 1e-9


def _on_cloud(work: Callable[..., Any], args: tuple[Any, ...], oracles: Oracles) -> Any:
    assert isinstance(oracles.form, PointForm)
    return work(oracles.form.cloud(oracles), *args)


def _each(coordinator: Coordinator, work: Callable[..., Any], *tasks: tuple[Any, ...], watch: Any = None) -> list[Any]:
    name = work.__name__.strip("_").replace("_", "-")
    return list(spread(coordinator, name, (partial(_on_cloud, work, args) for args in tasks), watch))


def _pieces(coordinator: Coordinator, numbers: Array) -> list[Array]:
    n_threads = coordinator.runner.n_threads
    n_values = len(numbers) * coordinator.form.header.n_dims
    count = min(n_threads * -(-n_values // (_PIECE_VALUES * n_threads)), -(-len(numbers) // 256))
    return np.array_split(numbers, count)


def _sifted(coordinator: Coordinator, job: Job) -> Array:
    """Points whose hull is that of all."""
    form = coordinator.form
    n_threads = coordinator.runner.n_threads
    known = _each(coordinator, extremes.scouted, (form.header.seed,))[0]
    pieces = _pieces(coordinator, form.numbers_at(np.arange(form.header.n_rows)))
    for wave in (pieces[start : start + n_threads] for start in range(0, len(pieces), n_threads)):
        known = np.unique(np.concatenate(_each(coordinator, extremes.sift, *((known, piece) for piece in wave))))
        job.counts["may be extreme"] = len(known)
        job.advance(sum(map(len, wave)))
    return known


def extreme_points(coordinator: Coordinator) -> tuple[Array, str]:
    """Their numbers, and a warning if some stay for want of a proof. Of equal points, the first stays."""
    form = coordinator.form
    client = coordinator.runner.client
    doubtful = list[int]()
    form.check_affordable("reduce")
    with Job(f"reduce {form.store.name}", form.header.n_rows, "points", client) as job:
        left = known = _sifted(coordinator, job)
    with Job("test each against the others", None, "points", client) as job:
        while len(left) and len(known) > 1:
            tasks = ((known, piece) for piece in _pieces(coordinator, left))
            found = _each(
                coordinator, extremes.against_the_others, *tasks, watch=lambda some: job.advance(len(some[0]))
            )
            verdicts, rows = map(np.concatenate, zip(*found, strict=True))
            doubtful = doubtful + left[verdicts == UNPROVED].tolist()
            gone = extremes.spare(left, verdicts, rows)
            known = np.setdiff1d(known, gone)
            left = np.setdiff1d(left[verdicts == INSIDE], gone)
    names = abridged(list(map(str, doubtful[:11])), len(doubtful))
    return known, f"float64 could not prove whether point {names} is extreme: those stay" * bool(names)


def listed_facets(coordinator: Coordinator) -> facets.Facets:
    form = coordinator.form
    assert isinstance(form, PointForm)
    with Job("list the hull's facets", None, "", coordinator.runner.client):
        some = form.spread_numbers(2 * form.header.n_dims + 16)
        found: facets.Facets = _each(coordinator, facets.list_facets, (form.spread_numbers(_MOST_FOR_QHULL), some))[0]
        if form.header.n_rows > _MOST_FOR_QHULL:  # that was only to refuse early
            found = _each(coordinator, facets.list_facets, (extreme_points(coordinator)[0], some))[0]
    return found


def _check_closed(hull: Coordinator, listed: Coordinator) -> None:
    """No facet cuts off a point. This looks for one that is missing."""
    assert isinstance(hull.form, PointForm)
    extent = hull.form.extent
    directions = np.random.default_rng(0).standard_normal((64, len(extent.low))) * inverse(extent.ranges)
    ours = hull.answer(prepared(hull, Maximize()), directions)[0]["value"]
    settle_center(listed)
    maximizer = listed.oracles().maximizer
    theirs = maximizer.solve(directions)
    maximizer.improve(directions, theirs)
    if not (
        np.abs(ours - theirs.value) <= np.abs(directions) @ (_ACCURACY * extent.ranges + 1e-12 * extent.sizes)
    ).all():
        raise InputError(facets.TOO_DEGENERATE)


def with_facets(coordinator: Coordinator) -> Coordinator:
    """The same polytope as rows of A x <= b, in memory if it is a hull of points."""
    if not isinstance(form := coordinator.form, PointForm):
        return coordinator
    if form.findings.facets is None:
        A, b, dimension, _ = listed_facets(coordinator)
        source = replace(from_arrays(A, b, "the hull's facets"), inherited=form.header.coordinates)
        options = BuildOptions(np.arange(len(b) - form.header.n_dims + dimension, len(b)), seed=form.header.seed)
        listed = build_form(source, [], None, options, runner_for(HERE))
        _check_closed(coordinator, Coordinator(listed, None))
        form.findings.facets = listed
    return Coordinator(form.findings.facets, None)
