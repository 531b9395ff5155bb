"""Whether some chains' draws are as good as independent and uniform.

Effective sample size and R-hat are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021): on split chains,
and on normal scores in place of the values.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from distmem._types import Array

LEAST_DRAWS = 12  # of a chain, for its autocorrelations to be of use
LEAST_DRAWS_FOR_R_HAT = 4  # of a chain, so that each half has a variance
_VALUES_AT_ONCE = 1 << 16  # arrays of more go back to the system after each step, and their pages fault in anew
_KOLMOGOROV_LIMIT = 4.1  # over the root of the count: passed by a chance of 1e-7, if half the points are independent


class Mixing(NamedTuple):
    """How well some chains have mixed. Each field has a value for each coordinate."""

    share: Array  # the effective sample size, as a share of the draws
    spread_share: Array  # the same of the distance from the median, which a walk that swings to and fro cannot flatter
    r_hat: Array


def _normal_scores(x: Array) -> Array:
    """Replace each value by Blom's normal quantile of its rank. x is shaped (coordinates, chains, draws)."""
    flat = x.reshape(len(x), -1)
    scores = np.empty((len(x), x[0].size))
    quantiles = special.ndtri((np.arange(flat.shape[1]) + 0.625) / (flat.shape[1] + 0.25))
    np.put_along_axis(scores, np.argsort(flat, axis=1), quantiles, 1)
    return scores.reshape(x.shape)


def _share_and_r_hat(x: Array) -> tuple[Array, Array]:
    """Return each coordinate's effective share of the draws, from the autocorrelations; and its R-hat."""
    n = x.shape[2]
    means = x.mean(axis=2)
    length = fft.next_fast_len(2 * n, real=True)
    spectra = fft.rfft(x - means[..., None], length)
    power = (spectra.real**2 + spectra.imag**2).mean(axis=1)
    covariances = fft.irfft(power, length)[:, :n] / n
    within = covariances[:, :1] * n / (n - 1)
    total = covariances[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    correlations = 1 - (within - covariances) / total
    correlations[:, 0] = 1

    # Geyer's rule: sum pairs of lags while they are positive, and let none exceed the one before.
    count = max((n - 1) // 2, 1)
    pairs = correlations[:, : 2 * count].reshape(len(x), count, 2).sum(axis=2)
    pairs[:, -1] = 0
    last = (pairs <= 0).argmax(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1) - 1
    time += np.maximum(correlations[np.arange(len(x)), 2 * last], 0)
    return 1 / np.maximum(time, 1 / np.log10(x[0].size)), np.sqrt(total / within)[:, 0]


def _share_of_short(x: Array) -> Array:
    """Return the effective share of short chains, from how much their means vary. A single chain cannot show it."""
    _, n_chains, n = x.shape
    if n == 1 or n_chains == 1:
        return np.full(len(x), 1.0 if n == 1 else np.nan)
    return np.minimum(x.var(axis=(1, 2), ddof=1) / (n * x.mean(axis=2).var(axis=1, ddof=1)), 1)


def _mixing_of_some(x: Array) -> Mixing:
    """Judge the coordinates of x, which is shaped (coordinates, chains, draws)."""
    n = x.shape[2]
    r_hat = np.full(len(x), np.nan)
    if n >= LEAST_DRAWS_FOR_R_HAT:
        halves = np.concatenate([x[..., : n // 2], x[..., n - n // 2 :]], axis=1)
        spreads = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
        share, bulk_r_hat = _share_and_r_hat(_normal_scores(halves))
        spread_share, spread_r_hat = _share_and_r_hat(_normal_scores(spreads))
        r_hat = np.maximum(bulk_r_hat, spread_r_hat)
    if n < LEAST_DRAWS:
        share = _share_of_short(_normal_scores(x))
        spread_share = share
    return Mixing(share=share, spread_share=spread_share, r_hat=r_hat)


def mixing(draws: Array) -> Mixing:
    """Judge draws that are shaped (draws, chains, coordinates). R-hat is nan for chains of fewer than four."""
    step = max(1, _VALUES_AT_ONCE // draws[..., 0].size)
    with np.errstate(divide="ignore", invalid="ignore"):
        parts = [
            _mixing_of_some(np.ascontiguousarray(draws[..., start : start + step].T))
            for start in range(0, draws.shape[2], step)
        ]
    return Mixing._make(np.concatenate(field) for field in zip(*parts, strict=True))


def gauge_misfit(gauges: Array, dimension: int) -> tuple[float, float]:
    """Return Kolmogorov's distance of `gauge^k` from uniform, and the most that chance could make it.

    For uniform points in k dimensions, that power is uniform about any inner point.
    """
    shares = np.sort(np.minimum(gauges, 1) ** dimension)
    steps = np.linspace(0, 1, len(gauges) + 1)
    misfit = float(np.maximum(shares - steps[:-1], steps[1:] - shares).max())
    return misfit, _KOLMOGOROV_LIMIT / np.sqrt(len(gauges))
