"""Uniform points and the volume of a polytope with rows, with the random walks spread over the workers."""

import math
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.names import plural
from distmem.forms.rows.located import Located
from distmem.forms.rows.vertices import exact_volume, unbounded_error
from distmem.forms.whole import LogVolume, SampleOptions
from distmem.geometry.location import Location
from distmem.geometry.optima import few_rows
from distmem.geometry.sampling import rounding, sampler
from distmem.geometry.sampling.volume import Cooling
from distmem.geometry.sampling.walkable import Chart
from distmem.queries.contains import Contains

_TOO_THIN = "float64 cannot tell {}: name the polytope's equalities, or loosen the rows that pinch it"
_ROUNDING_SHARE = 0.4  # of a time limit: the rest is left for drawing the points
_MOST_REFUSED = 0.1  # of the volume's error: the share of a walk's steps that may be refused before it could bias that
_BLOCK_VALUES = 1 << 20  # coordinates in a block of points that need no walk
# What one ray costs, in seconds. They only size the tasks.
_PER_HELD_ROW = 3e-10
_PER_CALL = 1e-5


class Walks:
    """Walks in one polytope. It remembers the coordinates that make the polytope round, which are dear to find."""

    def __init__(self, polytope: Located[Any]) -> None:
        self.polytope = polytope
        self._chart: Chart | None = None
        self._rounded: rounding.Rounded | None = None

    def decided_location(self) -> Location:
        """Give the location, and refuse a polytope of which it is not proved whether it is empty or bounded."""
        polytope = self.polytope
        polytope.check_affordable("sample or volume")
        location = polytope.location_and_extent()
        if location.shape == "unknown":
            raise InputError(_TOO_THIN.format("whether the polytope has any point") + polytope.noise_note())
        if location.has_points and location.bounded is None:
            raise InputError(
                f"float64 cannot tell whether the polytope is bounded: add bounds to it{polytope.noise_note()}"
            )
        return location

    def chart(self, location: Location) -> Chart:
        """Give the coordinates of an inscribed ellipsoid."""
        if self._chart is None:
            with self.polytope.coordinator.job("fit an ellipsoid"):
                self._chart = self.polytope.run("ellipsoid", partial(rounding.inscribed, location))
        if self._chart is None:
            raise InputError(_TOO_THIN.format("the polytope's shape"))
        return self._chart

    def rounded(self, location: Location, deadline: float = math.inf) -> rounding.Rounded:
        """Give coordinates in which the polytope is round. Those that a deadline cut short are not remembered."""
        if self._rounded is not None:
            return self._rounded
        chart = self.chart(location)
        with self.polytope.coordinator.job("round the polytope"):
            rounded = rounding.round_off(partial(self.polytope.spread, "rounding"), chart, deadline)
        if rounded.settled or deadline == math.inf:
            self._rounded = rounded
        return rounded

    @property
    def ray_seconds(self) -> float:
        """The rough cost of a ray. With few rows it is a pass over their slacks; with many, a scan and a call."""
        form = self.polytope.form
        if form.n_rows <= few_rows(form.n_dims):
            return float(_PER_HELD_ROW * (form.n_rows + 200))
        return self.polytope.coordinator.cost(Contains()).seconds + _PER_CALL

    def draws(self, count: int, options: SampleOptions) -> "Drawing":
        """Set up the drawing of uniform points."""
        return Drawing(self, count, options)

    def volume(self, error: float, seed: int) -> LogVolume:
        """Give the exact volume where that can be had, and else an estimate."""
        self.polytope.check_affordable("sample or volume")
        exact = exact_volume(self.polytope)
        if exact is not None and exact.error <= error:
            return exact
        location = self.decided_location()
        if not location.has_points:
            return LogVolume(-math.inf, 0.0, location.dimension)
        if not location.bounded:
            return LogVolume(math.inf, 0.0, location.dimension)
        if not location.dimension:
            return LogVolume(0.0, 0.0, location.dimension)
        return self._volume_by_cooling(location, error, seed)

    def _volume_by_cooling(self, location: Location, error: float, seed: int) -> LogVolume:
        rounded = self.rounded(location)
        if rounded.chart.blur > error:
            raise InputError(
                f"float64 cannot tell the volume to {error:g}, since the polytope is thin beside its coordinates' "
                f"size: ask for an error of {2 * rounded.chart.blur:.1g} or more"
            )
        with self.polytope.coordinator.job("volume", 100, "%") as job:

            def advance(share: float) -> None:
                job.advance(max(int(100 * share) - job.done, 0))

            cooling = Cooling(partial(self.polytope.spread, "cooling"), rounded, seed, self.ray_seconds, advance)
            log, reached_error = cooling.run(error)
            advance(1)
        if not rounded.settled or cooling.refused > _MOST_REFUSED * reached_error:
            raise InputError(
                "the polytope could not be made round, so a walk may not mix, and no error could be given for its "
                "volume: name its equalities, or remove bounds that are far larger than the others"
            )
        return LogVolume(log, reached_error, location.dimension)


class Drawing:
    """The `whole.Draws` of a polytope with rows."""

    def __init__(self, walks: Walks, count: int, options: SampleOptions) -> None:
        self._walks = walks
        self._count = count
        self._options = options
        self._began = time.monotonic()
        self._location = walks.decided_location()
        if not self._location.has_points:
            raise InputError(
                "the polytope is empty, so there is nothing to sample: `reduce` finds the rows that conflict"
            )
        if not self._location.bounded:
            raise unbounded_error(walks.polytope, "it has no uniform distribution")
        d = walks.polytope.form.n_dims
        self.report = sampler.Report(ess=np.full(d, float(count)), r_hat=np.ones(d), chains=1, walk="none")

    def _plan(self) -> sampler.Plan:
        options = self._options
        if (options.burn_in, options.thin, options.chains) != (None, None, None):
            chart = self._walks.chart(self._location)
            return sampler.hit_and_run_plan(chart, self._count, options.burn_in, options.thin, options.chains)
        deadline = self._began + _ROUNDING_SHARE * (options.time_limit or math.inf)
        rounded = self._walks.rounded(self._location, deadline)
        return sampler.billiard_plan(rounded, self._count, self._walks.ray_seconds)

    def __iter__(self) -> Iterator[Array]:
        count = self._count
        if not count or not self._location.dimension:
            point = self._location.point
            size = max(1, _BLOCK_VALUES // len(point))
            for start in range(0, count, size):
                yield np.tile(point, (min(size, count - start), 1))
            return

        polytope = self._walks.polytope
        plan = self._plan()
        deadline = self._began + (self._options.time_limit or math.inf)
        with polytope.coordinator.job(f"{plan.walk.name} walk", count, "points") as job:
            spread = partial(polytope.spread, plan.walk.name)
            walker = sampler.Sampler(spread, plan, self._walks.ray_seconds, deadline, job.advance)
            self.report = walker.report
            yield from walker.segments(count, self._options.seed)

    def figures(self) -> str:
        """Word the worst effective sample size and R-hat."""
        report = self.report
        r_hat = "" if np.isnan(report.r_hat).all() else f", R-hat at most {np.nanmax(report.r_hat):.3f}"
        return f"effective sample size at least {report.ess.min():,.0f} for {plural(self._count, 'point')}{r_hat}"

    def doubt(self) -> str:
        """Give a warning if the diagnostics failed, and else an empty string."""
        report = self.report
        if not report.doubts:
            return ""
        if report.cut:
            remedy = f"that is the cost of the time limit of {self._options.time_limit:g} s"
        elif report.walk == "billiard":
            remedy = f"that is after {report.thin:,} flights for each point"
        else:
            remedy = "raise burn_in and thin, or give none of them and no chains"
        return f"the points may not be uniform, since {' and '.join(report.doubts)}: {self.figures()}; {remedy}"
