"""The proof that an objective is unbounded: a direction along which it grows, and that no row blocks."""

import numpy as np

from distmem._types import Array
from distmem.geometry.checker.facts import Facts
from distmem.geometry.checker.refusals import noise_in
from distmem.geometry.checker.sums import dots
from distmem.geometry.checker.tolerances import ACCURACY, ROUNDING, SLACK

_GAIN_OVER_SLACK = 8  # a ray must gain so many times the share by which any row is forgiven
_NOISY_ROW = 1000  # a row rests on its noise if that is more than one such part of its terms


def _is_hidden_by_rounding(facts: Facts, C: Array, rays: Array) -> Array:
    """For each ray, whether a row that it runs along may block it, by a part that is lost in that row's rounding."""
    rows = facts.known_rows
    sizes = abs(rows.A)
    noise = noise_in(sizes)
    terms = np.abs(rays) @ sizes.T
    runs_along = np.abs(rays @ rows.A.T) <= SLACK * terms
    noise_terms = np.abs(rays) @ noise.T
    growth_terms = (np.abs(rays) * (C != 0)) @ (sizes - noise).T  # the mask picks the objective's columns

    gains_a_trace = dots(np.abs(C), np.abs(rays)) < SLACK * np.abs(C).max(axis=1) * np.abs(rays).max(axis=1)
    uses_noise = (gains_a_trace & (runs_along & (noise_terms > terms / _NOISY_ROW)).any(axis=1))[:, None]
    centre_needs_noise = (noise @ np.abs(facts.center) > ACCURACY * np.abs(rows.b)) & (rows.b != 0)

    loses_growth = (uses_noise | rows.equal) & (growth_terms > 0) & (growth_terms < ROUNDING * terms)
    loses_noise = (uses_noise | centre_needs_noise) & (noise_terms > 0) & (noise_terms < ROUNDING * terms)
    return np.asarray((runs_along & (loses_growth | loses_noise)).any(axis=1))


def are_unbounded(facts: Facts, C: Array, rays: Array) -> Array:
    """Whether each `c.x` grows along a direction that every row passes, by far more than any row is forgiven.

    Nor may the growth be a trace that comes of noise, and that rounding hides in some row. Nor may a
    row's noise be forgiven if the centre, which shows that P has a point, rests on that noise.
    """
    gain = np.nan_to_num(dots(C, rays) / dots(np.abs(C), np.abs(rays)))
    hidden = _is_hidden_by_rounding(facts, C, rays)
    passes = facts.holds(rays, rays=True, slack=np.clip(gain / _GAIN_OVER_SLACK, 0, SLACK))
    return (gain > ROUNDING / 2) & ~hidden & passes
