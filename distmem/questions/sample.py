"""`sample`: points that are drawn uniformly from a polytope."""

import time
from dataclasses import fields
from typing import Any

import numpy as np

from distmem._checks import check_whole
from distmem._errors import InputError
from distmem._progress import Stage
from distmem._summary import Summary
from distmem._types import Array
from distmem._warnings import warn
from distmem.cluster.on_threads import local_memory
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import plural
from distmem.formats.tables.writer import check_whole_table, write_points
from distmem.forms.whole import Answer, Draws, SampleOptions, Whole
from distmem.questions.points import PointsQuestion

_SAMPLE_BYTES = 12  # for each coordinate of a sample: its float64, and half as much again for the blocks on their way


def check_sample_fits(count: int, n_dims: int) -> None:
    """Refuse a sample that this machine's memory cannot hold."""
    most = local_memory() // (_SAMPLE_BYTES * n_dims)
    if count > most:
        raise InputError(
            f"{count:,} points are asked for, but this machine's memory holds a sample of at most {most:,} points: "
            "`distmem sample` writes any number to a file"
        )


class SampleQuestion(PointsQuestion):
    """`count` uniform points. The settings are those of `Index.sample`."""

    name = "sample"
    noun = "points"
    is_mostly_python = False

    def __init__(self, column_names: list[str], count: object, settings: dict[str, Any]) -> None:
        super().__init__(column_names)
        for name in set(settings) - {field.name for field in fields(SampleOptions)}:
            raise InputError(f"sample has no option {name!r}")
        self._options = SampleOptions(**settings)
        self._count = check_whole("n", count, 0)

    def draw(self, polytope: Whole[Any]) -> tuple[Array, Draws]:
        """Give all the points in one array, and what knows their diagnostics."""
        check_sample_fits(self._count, len(self.column_names))
        points = np.empty((self._count, len(self.column_names)))
        with Stage("sample"):
            draws = polytope.draws(self._count, self._options)
            start = 0
            for block in draws:
                points[start : start + len(block)] = block
                start += len(block)
        return points, draws

    def answer(self, polytope: Whole[Any]) -> Answer:
        points, draws = self.draw(polytope)
        return Answer(points, draws.doubt())

    def write(self, polytope: Whole[Any], output: str | None) -> Summary:
        """Write the points as they come, so that they need not fit in memory."""
        check_whole_table(output)
        start = time.monotonic()
        n_dims = len(self.column_names)
        draws = polytope.draws(self._count, self._options)
        write_points(output, draws, (self._count, n_dims), self.column_names)
        warn(draws.doubt())

        seconds = time.monotonic() - start
        report = draws.report
        text = f"{plural(self._count, 'point')} in {plural(n_dims, 'dimension')}, in {seconds:.1f} s"
        if report.walk != "none":
            text += f"\n{report.walk} walk, {plural(report.chains, 'chain')}: {draws.figures()}"
        facts = {"points": self._count, "ess": float(report.ess.min()), "trusted": not report.doubts}
        return Summary(facts | {"seconds": seconds}, text)


def sample(coordinates: Coordinates, n: int, **settings: Any) -> SampleQuestion:
    """Make the question of the command `sample`."""
    return SampleQuestion(coordinates.shown, n, settings)
