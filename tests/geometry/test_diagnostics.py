"""The effective sample size and R-hat, against ArviZ and closed forms."""

import numpy as np
import pytest
from scipy import signal

from distmem.geometry.sampling.diagnostics import mixing


def autoregressive(correlation, n_draws, n_chains):
    """Return skewed draws of three coordinates, from chains in which each draw has this correlation with the last."""
    noise = np.random.default_rng(0).standard_normal((n_draws + 200, n_chains, 3))
    return np.exp(signal.lfilter([1], [1, -correlation], noise, axis=0)[200:] / 3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("correlation", [-0.4, 0, 0.5, 0.95])
@pytest.mark.parametrize(("n_draws", "n_chains"), [(32, 32), (301, 4), (1000, 1)])
def test_they_equal_arviz(correlation, n_draws, n_chains):
    arviz = pytest.importorskip("arviz")
    draws = autoregressive(correlation, n_draws, n_chains)
    draws[:, 0, 2] += 1  # one chain strays in one coordinate
    mixed = mixing(draws)
    for j in range(3):
        assert mixed.share[j] * n_draws * n_chains == pytest.approx(arviz.ess(draws[..., j].T, method="bulk"), rel=0.01)
        if n_chains > 1:
            assert mixed.r_hat[j] == pytest.approx(arviz.rhat(draws[..., j].T), abs=1e-3)


@pytest.mark.parametrize("correlation", [0, 0.5, 0.8])
def test_the_effective_sample_size_has_its_closed_form(correlation):
    np.testing.assert_allclose(
        mixing(autoregressive(correlation, 5000, 16)).share, (1 - correlation) / (1 + correlation), rtol=0.1
    )
    short = 1 / (1 + 2 * sum((1 - lag / 5) * correlation**lag for lag in range(1, 5)))
    np.testing.assert_allclose(mixing(autoregressive(correlation, 5, 5000)).share, short, rtol=0.1)
