"""The choice between exact mode and LSH mode. A form with no LSH tables answers exactly in both, and says why."""

import logging
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from distmem._checks import check_number, check_optional_whole
from distmem._errors import InputError
from distmem._types import Array
from distmem.coordinator.coordinator import Coordinator
from distmem.queries.query import Query
from distmem.queries.search import Search
from distmem.queries.shoot import Shoot

logger = logging.getLogger("distmem")


class Mode(NamedTuple):
    """The mode that a user asked for."""

    mode: str = "exact"
    recall: float = 0.9
    probes: int | None = None


EXACT = Mode()


@dataclass(frozen=True)
class Calibration:
    """What LSH mode does for one `eps` and `recall`.

    Attributes:
        path: "lsh", or "exact" where that is no slower.
        reason: Why, in words.
        probes: The number of buckets that a query looks at.
        measured_recall: The recall on the calibration's own queries, for the kind of direction that did worst.
        share_of_rows: The share of the rows that one of those queries looked at.
        least_batch: Fewer queries than this are answered exactly, which is then faster.
    """

    path: str
    reason: str
    probes: int = 0
    measured_recall: float | None = None
    share_of_rows: float | None = None
    least_batch: int = 0


def lower_bound(successes: int, trials: int, doubt: float) -> float:
    """Give Clopper and Pearson's lower bound on a chance of success, which is wrong with the chance `doubt`."""
    from scipy.special import betaincinv

    return float(betaincinv(successes, trials - successes + 1, doubt)) if successes else 0.0


def exit_times(coordinator: Coordinator[Any], center: Array, x: Array, v: Array, eps: float) -> Array:
    """Give the t at which each ray reaches the gauge `1 + eps` about the centre, which is as far as LSH mode may go."""
    hits, _ = coordinator.answer(Shoot(assume_inside=True), center + (x - center) / (1 + eps), v / (1 + eps))
    t: Array = hits["t"]
    return t


def _check_recall(recall: object) -> float:
    return 1.0 if recall == 1 else check_number("recall", recall, "a share above 0, up to 1", high=1)


class Modes:
    """The modes of one index. The dense form's subclass has tables to calibrate."""

    def __init__(self, why_exact: str = "this form of polytope has no LSH tables") -> None:
        self._why_exact = why_exact
        self._reasons_given: set[str] = set()

    @property
    def gauge_center(self) -> Array | None:
        """The point about which LSH mode's promise measures the gauge. None where every answer is exact."""
        return None

    def calibration(self, eps: float, recall: float, rays: bool, probes: int | None) -> Calibration:
        """Say what LSH mode does for points, or for rays."""
        probes = check_optional_whole("probes", probes, 1)
        eps = check_number("eps", eps, "a finite number above 0")
        return self._calibrate(eps, _check_recall(recall), rays, probes)

    def _calibrate(self, eps: float, recall: float, rays: bool, probes: int | None) -> Calibration:
        return Calibration("exact", self._why_exact)

    def apply(self, query: Query, count: float | None, mode: Mode) -> tuple[Query, Calibration | None]:
        """Give the query as it is to be put in this mode, for `count` queries if that is known.

        In LSH mode, the calibration that decided it comes too.
        """
        if mode.mode == "exact":
            _check_recall(mode.recall)
            if mode.probes is not None:
                raise InputError("probes applies to LSH mode only: add --mode 'lsh'")
            return query, None
        if mode.mode != "lsh":
            raise InputError(f'mode is {mode.mode!r}: give "exact" or "lsh"')

        calibration = self.calibration(query.eps, mode.recall, query.search == Search.RAY, mode.probes)
        if count is not None and 0 < count < calibration.least_batch:
            calibration = Calibration("exact", f"that is faster for fewer than {calibration.least_batch:,} queries")
        if calibration.path == "exact" and calibration.reason not in self._reasons_given:
            self._reasons_given.add(calibration.reason)
            logger.warning("LSH mode answers exactly here: %s", calibration.reason)
        return replace(query, probes=calibration.probes), calibration
