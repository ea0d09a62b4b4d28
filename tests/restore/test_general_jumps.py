import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from scipy import stats

import jaxsamplers as js
from tests.exact import assert_evidence, assert_mean

LAW, RESTORE = js.distributions, js.restore
WEIGHTS = np.array([1.0, 6.0, 0.5, 2.5])
MATRIX = np.array([[-3.0, 2, 0, 1], [0, -1, 1, 0], [0.5, 0, -4.5, 4], [2, 0, 0, -2]])
EVEN = np.full(4, 0.25)


def indicators(state):
    return state == jnp.arange(4)


def test_finite_sampler_matches_the_exact_law(key, precision):
    assert abs(WEIGHTS @ MATRIX).min() > 0.1
    sampler = RESTORE.finite(np.log(WEIGHTS), MATRIX, [1, 4, 1, 2], log_constant=2.5)
    result = js.run(key, sampler, num_replicates=200_000, fn=indicators)
    assert_mean(result, WEIGHTS / 10, max_stderr=0.001)
    assert_evidence(result, np.log(10), max_stderr=0.003)
    assert (result.guarantee, result.draws.dtype) == ("regenerative", np.int32)


def test_finite_sampler_gives_exact_draws(key):
    floor = np.min((WEIGHTS @ MATRIX + np.exp(3) * EVEN) / WEIGHTS)
    sampler = RESTORE.exact(RESTORE.finite(np.log(WEIGHTS), MATRIX, EVEN, log_constant=3.0), floor=floor)
    result = js.run(key, sampler, num_replicates=30_000, num_draws=30_000)
    assert result.guarantee == "exact"
    assert stats.chisquare(np.bincount(result.draws), 3000 * WEIGHTS).pvalue > 1e-3


@given(st.integers(0, 2**32 - 1), st.integers(2, 6))
def test_the_advised_constant_is_the_least_and_keeps_the_target_invariant(seed, size):
    rng = np.random.default_rng(seed)
    weights, start, rates = rng.uniform(0.1, 3, size), rng.dirichlet(np.ones(size)), rng.exponential(size=(size, size))
    matrix = rates - np.diag(rates.sum(axis=1))
    with pytest.raises(ValueError, match="raise log_constant to at least") as caught:
        RESTORE.finite(np.log(weights), matrix, start, log_constant=-30.0)
    least = float(str(caught.value).split()[-1])
    sampler = RESTORE.finite(np.log(weights), matrix, start, log_constant=least)
    rate = sampler.inflows - sampler.cumulative[:, -1] + np.exp(least) * start / weights
    assert rate.min() == pytest.approx(0, abs=2e-3)
    np.testing.assert_allclose(
        weights @ (matrix + rate[:, None] * (start - np.eye(size))), 0, atol=1e-5 * (1 + rate.max())
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"rate_matrix": MATRIX + np.diag([0, 0, 0.1, 0])}, "rows of rate_matrix must sum to zero, but row 2"),
        ({"rate_matrix": -MATRIX}, "negative rate off its diagonal"),
        ({"rate_matrix": MATRIX[:3]}, r"shape \(4, 4\)"),
        ({"log_weights": [0, 0, -np.inf, 0]}, "log_weights must be a vector of finite"),
        ({"regeneration": [1, -1, 1, 1]}, "regeneration must be 4 probabilities"),
        ({"regeneration": [1, 0, 1, 1]}, "state 1 would be negative: give it some probability"),
        ({"rate_matrix": np.zeros((4, 4)), "regeneration": [1, 0, 1, 1]}, "no tour can reach state 1"),
    ],
)
def test_bad_tables_are_named(change, words):
    good = {"log_weights": np.log(WEIGHTS), "rate_matrix": MATRIX, "regeneration": EVEN, "log_constant": 5.0}
    with pytest.raises(ValueError, match=words):
        RESTORE.finite(**good | change)


def poisson(count):
    return jnp.where(count >= 0, count * np.log(3) - gammaln(count + 1.0), -jnp.inf)


def walk(count):
    """A lopsided walk that leaves the support, stays put, and lists one neighbour twice."""
    return count + jnp.array([-1, 1, 1, 0]), jnp.array([1.0, 0.2, 0.3, 0.4]) * (1 + (count % 2))


def geometric_draw(key):
    return jax.random.geometric(key, 0.25, dtype=np.int32) - 1


def geometric_logdensity(count):
    return jnp.where(count >= 0, np.log(0.25) + count * np.log(0.75), -jnp.inf)


def on_integers(neighbours=walk, log_constant=4.5):
    law = LAW.custom(geometric_draw, geometric_logdensity)
    return RESTORE.countable(poisson, neighbours, law, log_constant=log_constant)


def test_neighbour_function_gives_the_poisson_law(key, precision):
    result = js.run(key, on_integers(), num_replicates=300_000)
    assert_mean(result, 3.0, max_stderr=0.005)
    assert_evidence(result, 3.0, max_stderr=0.003)
    assert (float(result.sd), result.guarantee) == (pytest.approx(np.sqrt(3), rel=0.01), "regenerative")
    with pytest.warns(js.ReliabilityWarning, match="negative in .* Raise log_constant"):
        assert js.run(key, on_integers(log_constant=1.0), num_replicates=2000).guarantee == "approximate"


def test_bad_neighbours_are_named(key):
    with pytest.raises(js.SamplingError, match="does not list it in return"):
        RESTORE.record(key, on_integers(lambda count: (count[None] + 1, jnp.ones(1))))
    with pytest.raises(ValueError, match=r"must return \(states, rates\)"):
        on_integers(lambda count: (count + 1, jnp.ones(2)))


def normal(x, variance):
    return -(x**2) / 2


def shrink(key, x):
    return x / 2 + jax.random.normal(key) / 2


def holding_rate(x):
    return jnp.exp(-(x**2) / 2)


def log_inflow(x, variance):
    """p λ is √π N(0, 1/2), which `shrink` takes to √π N(0, 3/8)."""
    return np.log(np.pi) / 2 + norm.logpdf(x, scale=jnp.sqrt(variance))


def square(x):
    return x**2


@pytest.mark.slow
def test_dynamics_that_break_invariance_are_corrected(key, precision):
    def sampler(variance):
        options = {"holding_rate": holding_rate, "log_inflow": log_inflow, "args": (variance,)}
        return RESTORE.general_jump(normal, shrink, LAW.gaussian(0.0, 1.5), log_constant=0.0, **options)

    result = js.run(key, sampler(3 / 8), num_replicates=200_000, fn=square)
    assert_mean(result, 1.0, max_stderr=0.005)
    assert_evidence(result, np.log(2 * np.pi) / 2, max_stderr=0.003)
    with pytest.warns(js.ReliabilityWarning, match="Check the inflow"):
        assert js.run(key, sampler(0.6), num_replicates=200_000, fn=square).guarantee == "approximate"


@pytest.mark.parametrize(
    "kernel", [js.kernels.rwm(1.0), blackjax.mala(lambda x: -(x**2), 0.3)], ids=["ours", "foreign"]
)
def test_a_kernel_aimed_at_the_rate_times_the_target_needs_no_inflow(key, kernel):
    options = {"holding_rate": holding_rate, "args": (0.0,)}
    sampler = RESTORE.general_jump(normal, kernel, LAW.gaussian(0.5, 2.0), log_constant=0.0, **options)
    result = js.run(key, sampler, num_replicates=100_000, fn=square)
    assert_mean(result, 1.0, max_stderr=0.01)
    assert_evidence(result, np.log(2 * np.pi) / 2, max_stderr=0.005)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"holding_rate": 0.0}, ValueError, "holding_rate must be positive"),
        ({"transition": "shrink"}, TypeError, "transition"),
        ({"transition": lambda key, x: jnp.ones(2)}, ValueError, "transition must return a position"),
        ({"log_inflow": lambda x, variance: jnp.ones(2)}, ValueError, "log_inflow must return one real scalar"),
        ({"transition": js.kernels.rwm(1.0), "log_inflow": log_inflow}, ValueError, "leave out log_inflow"),
    ],
)
def test_bad_jump_arguments_are_named(change, error, words):
    good = {"transition": shrink, "regeneration": LAW.gaussian(0.0), "log_constant": 0.0, "args": (1.0,)}
    with pytest.raises(error, match=words):
        RESTORE.general_jump(normal, **good | change)
