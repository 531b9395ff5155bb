"""Whether some chains' draws are as good as independent and uniform.

Effective sample size and R-hat are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021): on split chains,
and on normal scores in place of the values.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from distmem._types import Array

LEAST_DRAWS = 12  # of a chain, for its autocorrelations to be of use


class Mixing(NamedTuple):
    """For each coordinate."""

    share: Array  # the effective sample size, as a share of the draws
    spread_share: Array  # the same of the distance from the median, which a walk that swings to and fro cannot flatter
    r_hat: Array


def _scores(x: Array) -> Array:
    """For (coordinates, chains, draws)."""
    flat = x.reshape(len(x), -1)
    scores = np.empty((len(x), x[0].size))
    quantiles = special.ndtri((np.arange(flat.shape[1]) + 0.625) / (flat.shape[1] + 0.25))
    np.put_along_axis(scores, np.argsort(flat, axis=1), quantiles, 1)
    return scores.reshape(x.shape)


def _judge(x: Array) -> tuple[Array, Array]:
    n = x.shape[2]
    means = x.mean(axis=2)
    spectra = fft.rfft(x - means[..., None], fft.next_fast_len(2 * n, real=True))
    power = (spectra.real**2 + spectra.imag**2).mean(axis=1)
    covariances = fft.irfft(power, fft.next_fast_len(2 * n, real=True))[:, :n] / n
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
    """From how much the chains' means vary, which a single chain cannot show."""
    _, n_chains, n = x.shape
    if n == 1 or n_chains == 1:
        return np.full(len(x), 1.0 if n == 1 else np.nan)
    return np.minimum(x.var(axis=(1, 2), ddof=1) / (n * x.mean(axis=2).var(axis=1, ddof=1)), 1)


def mixing(draws: Array) -> Mixing:
    """`draws` is shaped (draws, chains, coordinates). R-hat is nan for chains of fewer than four."""
    (n, _, d) = draws.shape
    parts = []
    step = max(1, (1 << 18) // draws[..., 0].size)
    for start in range(0, d, step):
        x = np.ascontiguousarray(draws[..., start : start + step].T)
        halves = np.concatenate([x[..., : n // 2], x[..., n - n // 2 :]], axis=1)
        r_hat = np.full(len(x), np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            if n >= 4:
                share, r_hat = _judge(_scores(halves))
                spread_share, other = _judge(_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))))
                r_hat = np.maximum(r_hat, other)
            if n < LEAST_DRAWS:
                share = spread_share = _share_of_short(_scores(x))
        parts.append((share, spread_share, r_hat))
    return Mixing(*(np.concatenate(each) for each in zip(*parts, strict=True)))


def gauge_misfit(gauges: Array, dimension: int) -> tuple[float, float]:
    """How far `gauge^k` is from uniform, as it is for uniform points about any inner one (Kolmogorov's distance).

    And how far it may be by a chance of 1e-7, if the points are worth half as many independent ones.
    """
    shares = np.sort(np.minimum(gauges, 1) ** dimension)
    steps = np.linspace(0, 1, len(gauges) + 1)
    return float(np.maximum(shares - steps[:-1], steps[1:] - shares).max()), 4.1 / np.sqrt(len(gauges))
