import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxsamplers as js

RESTORE = js.restore
STANDARD = js.distributions.gaussian(np.zeros(5))


def normal(x):
    return -jnp.sum(x**2) / 2


@pytest.mark.parametrize("margin", [1.0, 1.5])
def test_levels_of_a_gaussian_are_chi_squared_quantiles(margin):
    radii = np.sqrt(stats.chi2.ppf((np.arange(20_000) + 0.5) / 20_000, 5))
    draws = radii[:, None] * np.eye(5)[np.arange(20_000) % 5]
    levels = RESTORE.pilot_levels(normal, STANDARD, draws, quantile=0.99, floor=1.0, margin=margin)
    low, high = (stats.chi2.ppf([0.01, 0.99], 5) - 5) / 2
    ratio = margin * (1 - low)
    expected = (2.5 * np.log(2 * np.pi) + np.log(ratio), *(margin * np.array([high + ratio, high, -low])))
    assert levels == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    ("draws", "options", "words"),
    [
        (np.zeros(5), {}, "on a leading axis"),
        (np.zeros((9, 5)), {"quantile": 1.5}, "quantile must be"),
        (np.full((9, 5), 4.0), {}, "too few of the draws"),
        (np.full((9, 5), np.nan), {}, "not finite"),
    ],
)
def test_bad_pilots_are_named(draws, options, words):
    with pytest.raises(ValueError, match=words):
        RESTORE.pilot_levels(normal, STANDARD, draws, **options)


@given(st.floats(1, 6), st.floats(0.2, 5), st.integers(1, 50))
def test_truncation_bias_is_its_integral(width, floor, dimension):
    def integrand(time):
        return 4 * dimension * np.sqrt(time) / width * stats.norm.pdf(width / np.sqrt(time)) * np.exp(-floor * time)

    expected = 4 * integrate.quad(integrand, 0, np.inf, epsabs=0)[0] / 0.1
    assert RESTORE.truncation_bias(width, floor=floor, dimension=dimension, mean_tour_length=0.1) == pytest.approx(
        expected
    )


def test_the_rule_balances_the_bias_against_the_error():
    assert np.exp(-np.sqrt(2 * 4.0) * RESTORE.truncation_half_width(10_000, floor=4.0)) == pytest.approx(0.01)
