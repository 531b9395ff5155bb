"""Samples and volume, with the chains spread over the workers."""

import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.cluster.job import Job
from distmem.coordinator.coordinator import Coordinator
from distmem.formats.names import plural
from distmem.forms.form import PointForm
from distmem.geometry.location import Location
from distmem.geometry.optima import few_rows
from distmem.geometry.sampling import rounding, sampler
from distmem.geometry.sampling.volume import Cooling
from distmem.geometry.sampling.walkable import Chart
from distmem.queries.contains import Contains
from distmem.queries.query import check_number, optional_whole, whole
from distmem.solving.doubts import noise_note
from distmem.solving.hulls import listed_facets, with_facets
from distmem.solving.locating import find_bounded, find_location
from distmem.solving.spreading import spread
from distmem.solving.vertices import exact_volume, unbounded_error

_TOO_THIN = "float64 cannot tell {}: name the polytope's equalities, or loosen the rows that pinch it"


@dataclass(frozen=True)
class SampleOptions:
    seed: int = 0
    burn_in: int | None = None
    thin: int | None = None
    chains: int | None = None
    time_limit: float | None = None

    @classmethod
    def of(cls, settings: dict[str, Any]) -> "SampleOptions":
        if unknown := set(settings) - set(cls.__annotations__):
            raise InputError(f"sample has no option {unknown.pop()!r}")
        return cls(**settings)

    def __post_init__(self) -> None:
        whole("seed", self.seed, 0)
        for name, least in (("burn_in", 0), ("thin", 1), ("chains", 1)):
            optional_whole(name, getattr(self, name), least)
        if self.time_limit is not None:
            check_number("time_limit", self.time_limit, "a number of seconds above 0")


def _decided(coordinator: Coordinator) -> Location:
    coordinator.form.check_affordable("sample")
    location = find_bounded(coordinator)
    if location.shape == "unknown":
        raise InputError(_TOO_THIN.format("whether the polytope has any point") + noise_note(coordinator))
    if location.has_points and location.bounded is None:
        raise InputError(
            f"float64 cannot tell whether the polytope is bounded: add bounds to it{noise_note(coordinator)}"
        )
    return location


def _chart(coordinator: Coordinator, location: Location) -> Chart:
    findings = coordinator.form.findings
    if findings.chart is None:
        with Job("fit an ellipsoid", None, "", coordinator.runner.client):
            findings.chart = next(spread(coordinator, "ellipsoid", [partial(rounding.inscribed, location)]))
    if findings.chart is None:
        raise InputError(_TOO_THIN.format("the polytope's shape"))
    return findings.chart


def _rounded(coordinator: Coordinator, location: Location, deadline: float = math.inf) -> rounding.Rounded:
    if (found := coordinator.form.findings.rounded) is None:
        chart = _chart(coordinator, location)
        with Job("round the polytope", None, "", coordinator.runner.client):
            found = rounding.round_off(partial(spread, coordinator, "rounding"), chart, deadline)
        if found.settled or deadline == math.inf:
            coordinator.form.findings.rounded = found
    return found


def _ray_seconds(coordinator: Coordinator) -> float:
    """With few rows a ray is a pass over their slacks; with many, a scan and a share of a call."""
    header = coordinator.form.header
    if header.n_rows <= few_rows(header.n_dims):
        return 3e-10 * (header.n_rows + 200)
    return coordinator.cost(Contains()).seconds + 1e-5


class Drawing:
    """Iterating gives the points in blocks. `report` is complete after that."""

    def __init__(self, coordinator: Coordinator, count: int, options: SampleOptions) -> None:
        self._count = whole("n", count, 0)
        self._options = options
        self._coordinator = coordinator = with_facets(coordinator)
        self._began = time.monotonic()
        self._location = _decided(coordinator)
        if not self._location.has_points:
            raise InputError(
                "the polytope is empty, so there is nothing to sample: `reduce` finds the rows that conflict"
            )
        if not self._location.bounded:
            raise unbounded_error(coordinator, "it has no uniform distribution")
        d = coordinator.form.header.n_dims
        self.report = sampler.Report(np.full(d, float(count)), np.ones(d), 1, "none")

    def _plan(self) -> sampler.Plan:
        coordinator = self._coordinator
        options = self._options
        given = options.burn_in, options.thin, options.chains
        if given != (None, None, None):
            return sampler.hit_and_run_plan(_chart(coordinator, self._location), self._count, *given)
        deadline = self._began + 0.4 * (options.time_limit or math.inf)
        return sampler.billiard_plan(
            _rounded(coordinator, self._location, deadline), self._count, _ray_seconds(coordinator)
        )

    def __iter__(self) -> Iterator[Array]:
        coordinator = self._coordinator
        count = self._count
        options = self._options
        if not count or not self._location.dimension:
            step = max(1, (1 << 20) // len(self._location.point))
            yield from (np.tile(self._location.point, (min(step, count - k), 1)) for k in range(0, count, step))
            return
        plan = self._plan()
        deadline = self._began + (options.time_limit or math.inf)
        with Job(f"{plan.walk.name} walk", count, "points", coordinator.runner.client) as job:
            walks = partial(spread, coordinator, plan.walk.name)
            walker = sampler.Sampler(walks, plan, _ray_seconds(coordinator), deadline, job.advance)
            self.report = walker.report
            yield from walker.segments(count, options.seed)

    def figures(self) -> str:
        report = self.report
        r_hat = "" if np.isnan(report.r_hat).all() else f", R-hat at most {np.nanmax(report.r_hat):.3f}"
        return f"effective sample size at least {report.ess.min():,.0f} for {plural(self._count, 'point')}{r_hat}"

    def doubt(self) -> str:
        """A warning, or ""."""
        report = self.report
        remedy = "raise burn_in and thin, or give none of them and no chains"
        if report.cut:
            remedy = f"that is the cost of the time limit of {self._options.time_limit:g} s"
        elif report.walk == "billiard":
            remedy = f"that is after {report.thin:,} flights for each point"
        reasons = " and ".join(report.doubts)
        return reasons and f"the points may not be uniform, since {reasons}: {self.figures()}; {remedy}"

    def warn(self) -> None:
        if doubt := self.doubt():
            warnings.warn(doubt, stacklevel=4)


def find_volume(coordinator: Coordinator, error: float, seed: int) -> tuple[float, float, int | None]:
    """The logarithm, its standard error, and the dimension."""
    if isinstance(coordinator.form, PointForm) and (listed := listed_facets(coordinator)).log_volume is not None:
        return listed.log_volume, 0.0, listed.dimension
    coordinator = with_facets(coordinator)
    coordinator.form.check_affordable("sample")
    if (exact := exact_volume(coordinator)) is not None and exact[1] <= error:
        return *exact, find_location(coordinator).dimension
    location = _decided(coordinator)
    if not location.has_points or not location.bounded or not location.dimension:
        return (
            -math.inf if not location.has_points else 0.0 if location.bounded else math.inf,
            0.0,
            location.dimension,
        )
    rounded = _rounded(coordinator, location)
    if rounded.chart.blur > error:
        raise InputError(
            f"float64 cannot tell the volume to {error:g}, since the polytope is thin beside its coordinates' size: "
            f"ask for an error of {2 * rounded.chart.blur:.1g} or more"
        )
    with Job("volume", 100, "%", coordinator.runner.client) as job:

        def advance(share: float) -> None:
            job.advance(max(int(100 * share) - job.done, 0))

        cooling = Cooling(partial(spread, coordinator, "cooling"), rounded, seed, _ray_seconds(coordinator), advance)
        log, found = cooling.run(error)
        advance(1)
    if not rounded.settled or cooling.refused > 0.1 * found:
        raise InputError(
            "the polytope could not be made round, so a walk may not mix, and no error could be given for its volume: "
            "name its equalities, or remove bounds that are far larger than the others"
        )
    return log, found, location.dimension
