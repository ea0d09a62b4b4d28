"""Each coupling has both marginals, and meets as often as it should."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxsamplers as js
from jaxsamplers import couplings
from jaxsamplers.base.compiling import compiled
from jaxsamplers.couplings.discrete import pick_both
from jaxsamplers.couplings.gaussians import shift_and_scale
from jaxsamplers.couplings.times import exponential_waits
from tests.exact import assert_sample_mean

SIZE = 40_000
WAIT_MANY = jax.jit(jax.vmap(exponential_waits, (0, None, None)))
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def many(key, couple):
    draws = jax.device_get(compiled(lambda key: jax.vmap(couple)(jax.random.split(key, SIZE)))(key))
    assert np.all(draws.valid)
    assert np.array_equal((draws.first == draws.second).reshape(SIZE, -1).all(axis=1), draws.met)
    return draws


def assert_law(values, cdf):
    assert_sample_mean(cdf(values)[:, None] < LEVELS, LEVELS, max_stderr=0.003)


def assert_meets(draws, probability):
    assert_sample_mean(draws.met, probability, max_stderr=0.003)


def overlap(first, second):
    grid = np.linspace(-30, 30, 60_001)
    return np.trapezoid(np.minimum(first.pdf(grid), second.pdf(grid)), grid)


def test_thorisson(key, precision):
    laws = js.distributions.gaussian(0.0), js.distributions.gaussian(1.0, 4.0)
    draws = many(key, lambda key: couplings.thorisson(key, *laws))
    assert_law(draws.first, stats.norm.cdf)
    assert_law(draws.second, stats.norm(1, 2).cdf)
    assert_meets(draws, overlap(stats.norm(), stats.norm(1, 2)))


def test_categorical(key, precision):
    first, second = np.array([1.0, 2, 0, 7]), np.array([0.4, 0.1, 0.3, 0.2])
    draws = many(key, lambda key: couplings.categorical(key, first, second))
    assert_sample_mean(np.eye(4)[draws.first], first / 10, max_stderr=0.003)
    assert_sample_mean(np.eye(4)[draws.second], second, max_stderr=0.003)
    assert_meets(draws, 0.4)


WEIGHTS = st.lists(st.sampled_from([0.0, 1e-6, 0.1, 1.0, 3.0]), min_size=4, max_size=4).filter(any)
UNIFORMS = st.sampled_from([1e-7, 0.3, 0.5, 1 - 6e-8])


@given(WEIGHTS, WEIGHTS, UNIFORMS, UNIFORMS)
def test_no_index_of_weight_zero_is_drawn_and_equal_laws_always_meet(first, second, one, other):
    pick, uniform = jax.jit(pick_both), np.array([one, other])
    indices = pick(np.array(first), np.array(second), uniform)
    assert first[indices[0]] > 0
    assert second[indices[1]] > 0
    assert len(set(map(int, pick(np.array(first), np.array(first), uniform)))) == 1


SCALE, MEANS = np.array([[1.0, 0.0], [0.5, 2.0]]), (np.array([0.0, 1.0]), np.array([1.0, -0.5]))
DISTANCE = np.linalg.norm(np.linalg.solve(SCALE, MEANS[0] - MEANS[1]))


def assert_gaussian(values, mean, ratio=1.0):
    white = np.linalg.solve(ratio * SCALE, (values - mean).T)
    for projection in (*white, (white[0] + white[1]) / np.sqrt(2)):
        assert_law(projection, stats.norm.cdf)


def test_reflection_maximal(key, precision):
    draws = many(key, lambda key: couplings.reflection_maximal(key, *MEANS, scale=SCALE))
    assert_gaussian(draws.first, MEANS[0])
    assert_gaussian(draws.second, MEANS[1])
    assert_meets(draws, 2 * stats.norm.cdf(-DISTANCE / 2))


def proportional_overlap():
    x, y = np.meshgrid(*[np.linspace(-8, 8, 801)] * 2)
    densities = stats.norm.pdf(x) * stats.norm.pdf(y), stats.norm.pdf(x, DISTANCE, 1.5) * stats.norm.pdf(y, 0, 1.5)
    return np.minimum(*densities).sum() * 0.02**2


def test_proportional_gaussians(key, precision):
    draws = many(key, lambda key: couplings.proportional_gaussians(key, *MEANS, ratio=1.5, scale=SCALE))
    assert_gaussian(draws.first, MEANS[0])
    assert_gaussian(draws.second, MEANS[1], 1.5)
    assert_meets(draws, proportional_overlap())
    across = np.linalg.solve(SCALE, MEANS[0] - MEANS[1])[::-1] * [1, -1] @ np.linalg.inv(SCALE)
    assert np.all(((draws.first - MEANS[0]) @ across) * ((draws.second - MEANS[0]) @ across) > -1e-5)


@pytest.mark.slow
def test_a_negative_ratio_couples_as_well(key):
    """The ends of a Boomerang's arcs move against their velocities after a time of π."""
    offset = np.array([DISTANCE, 0.0])
    couple = jax.jit(jax.vmap(lambda key: shift_and_scale(key, offset, -1.5)))
    first, second, met, _ = jax.device_get(couple(jax.random.split(key, SIZE)))
    for values in (*first.T, *second.T):
        assert_law(values, stats.norm.cdf)
    np.testing.assert_allclose(first[met] + offset, -1.5 * second[met], atol=1e-5)
    assert_sample_mean(met, proportional_overlap(), max_stderr=0.003)
    assert np.all(first[:, 1] * second[:, 1] <= 0)


@pytest.mark.parametrize(("residuals", "correlation"), [("independent", 0), ("common", 1), ("antithetic", -1)])
def test_shifted_exponentials(key, residuals, correlation):
    draws = many(key, lambda key: couplings.shifted_exponentials(key, 0.5, 0.2, rate=3.0, residuals=residuals))
    assert_law(draws.first, stats.expon(0.5, 1 / 3).cdf)
    assert_law(draws.second, stats.expon(0.2, 1 / 3).cdf)
    assert_meets(draws, np.exp(-0.9))
    found = stats.spearmanr(draws.first[~draws.met], draws.second[~draws.met]).statistic
    assert abs(found - correlation) < 4 / np.sqrt(np.sum(~draws.met))


@pytest.mark.parametrize("lead", [-0.3, 0.0, 0.3])
def test_exponential_waits_end_at_one_instant(lead):
    uniforms = np.random.default_rng(0).random((SIZE, 3))
    waits, met = jax.device_get(WAIT_MANY(uniforms, 3.0, lead))
    for wait in waits.T:
        assert_law(wait, stats.expon(0, 1 / 3).cdf)
    assert_sample_mean(met, np.exp(-3 * abs(lead)), max_stderr=0.003)
    np.testing.assert_allclose(lead + waits[met, 0], waits[met, 1], atol=1e-6)


def test_modified_antithetic(key, precision):
    quantiles = jax.scipy.special.ndtri, lambda rank: 1 + jax.scipy.special.ndtri(rank)
    logdensities = jax.scipy.stats.norm.logpdf, lambda x: jax.scipy.stats.norm.logpdf(x, 1)
    draws = many(key, lambda key: couplings.modified_antithetic(key, quantiles, logdensities))
    assert_law(draws.first, stats.norm.cdf)
    assert_law(draws.second, stats.norm(1).cdf)
    # The two laws are mirror images, so both draws swap together and the bound is reached.
    assert_meets(draws, (2 * stats.norm.cdf(-0.5)) ** 2)
    np.testing.assert_allclose((draws.first + draws.second)[~draws.met], 1, atol=0.01)


def test_thinning(key, precision):
    rates = lambda t: 2 * t / (1 + t), lambda t: 1.0
    draws = many(key, lambda key: couplings.thinning(key, rates, bound=2.0))
    assert_law(draws.first, lambda t: 1 - np.exp(-2 * t) * (1 + t) ** 2)
    assert_law(draws.second, stats.expon.cdf)
    # They meet if the first point under either rate is under both. The rates cross at time 1.
    early = integrate.quad(lambda t: rates[0](t) * np.exp(-t), 0, 1)[0]
    late = integrate.quad(lambda t: np.exp(1 - 2 * t) * (1 + t) ** 2 / 4, 1, np.inf)[0]
    assert_meets(draws, early + late)


def test_thinning_from_different_starts(key):
    draws = many(key, lambda key: couplings.thinning(key, (lambda t: 1.0, lambda t: 0.5), bound=2.0, starts=(0, 0.3)))
    assert_law(draws.first, stats.expon.cdf)
    assert_law(draws.second, stats.expon(0.3, 2).cdf)
    assert 0.2 < draws.met.mean() < overlap(stats.expon(), stats.expon(0.3, 2))


@jax.jit
def under_lines(key, shares, lines, starts):
    """Thinning of the rates `shares` × `lines`, where a share of 1 accepts every proposal."""
    rates = [lambda t, i=i: shares[i] * jnp.maximum(lines[i, 0] + lines[i, 1] * t, 0) for i in range(2)]
    bound = tuple(tuple(line) for line in lines)
    return jax.vmap(lambda key: couplings.thinning(key, rates, bound=bound, starts=starts))(jax.random.split(key, SIZE))


class FirstArrival:
    """The law of the first event after `start` at the rate share × max(intercept + slope t, 0), on a grid."""

    TIMES = np.linspace(0, 12, 120_001)

    def __init__(self, share, line, start):
        rate = share * np.maximum(line[0] + line[1] * self.TIMES, 0) * (start <= self.TIMES)
        self.survival = np.exp(-integrate.cumulative_trapezoid(rate, self.TIMES, initial=0))
        self.density = rate * self.survival

    def cdf(self, times):
        return 1 - np.interp(times, self.TIMES, self.survival)

    def pdf(self, times):
        return np.interp(times, self.TIMES, self.density)

    def ppf(self, ranks):
        return np.interp(ranks, 1 - self.survival, self.TIMES)


@pytest.mark.parametrize("precision", ["float32", pytest.param("float64", marks=pytest.mark.slow)], indirect=True)
def test_thinning_under_two_bounds_that_vary_in_time(key, precision):
    def draw(shares, lines, starts):
        draws = jax.device_get(under_lines(key, np.array(shares), np.array(lines), starts))
        laws = [FirstArrival(*parts) for parts in zip(shares, lines, starts, strict=True)]
        assert np.all(draws.valid)
        assert np.array_equal(draws.first[draws.met], draws.second[draws.met])
        assert_law(draws.first, laws[0].cdf)
        assert_law(draws.second, laws[1].cdf)
        return draws, *laws

    lines, starts = [(1.0, 0.5), (-1.0, 3.0)], (0.5, 0.1)
    draw((0.7, 0.4), lines, starts)
    # With no rejection this is algorithm 8: a common draw is found, and both antithetic draws give way to it.
    draws, first, second = draw((1.0, 1.0), lines, starts)
    ranks = (np.arange(10_000) + 0.5) / 10_000
    one, other = first.ppf(ranks), second.ppf(1 - ranks)
    give_way = np.minimum(1, np.minimum(second.pdf(one) / first.pdf(one), first.pdf(other) / second.pdf(other)))
    assert_meets(draws, np.trapezoid(np.minimum(first.density, second.density), first.TIMES) * give_way.mean())
    # Under one bound the proposals are common, so they meet if the first point under either rate is under both.
    assert_meets(draw((0.7, 0.4), [lines[1]] * 2, (0.1, 0.1))[0], 0.4 / 0.7)
    assert not np.any(under_lines(key, np.array([1.0, 1.01]), np.array(lines), starts).valid)


def test_a_broken_bound_raises_or_under_jit_spoils_the_draws(key):
    def couple(key):
        return couplings.thinning(key, (lambda t: 3.0, lambda t: 1.0), bound=2.0)

    with pytest.raises(js.SamplingError, match="above the bound"):
        couple(key)
    draw = jax.jit(couple)(key)
    assert not draw.valid
    assert jnp.isnan(draw.first)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda key: couplings.thorisson(key, stats.norm(), stats.norm()), TypeError, "distributions"),
        (lambda key: couplings.categorical(key, [1, -1], [1, 1]), ValueError, "not negative"),
        (lambda key: couplings.categorical(key, [1], [1, 1]), ValueError, "one length"),
        (lambda key: couplings.reflection_maximal(key, 0.0, 1.0, scale=0.0), ValueError, "invertible"),
        (lambda key: couplings.proportional_gaussians(key, 0.0, 1.0, ratio=0), ValueError, "ratio"),
        (lambda key: couplings.shifted_exponentials(key, 0, 1, rate=1, residuals="x"), ValueError, "residuals"),
        (lambda key: couplings.thinning(key, abs, bound=1.0), TypeError, "pair of functions"),
        (lambda key: couplings.thinning(key, (abs, abs), bound=(1.0,)), TypeError, "a bound for each process"),
        (lambda key: couplings.thinning(key, (abs, abs), bound=(1.0, (1, 2, 3))), TypeError, "intercept, slope"),
        (lambda key: couplings.thinning(key, (abs, abs), bound=(1.0, (1, -2))), ValueError, "not be negative"),
        (lambda key: couplings.thinning(key, (abs, abs), bound=(1.0, (0, 0))), ValueError, "positive intercept"),
    ],
)
def test_bad_arguments_are_named(key, call, error, words):
    with pytest.raises(error, match=words):
        call(key)
