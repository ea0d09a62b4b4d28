import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import logistic
from scipy import stats

import jaxsamplers as js
from tests.exact import assert_evidence, assert_mean
from tests.hidden_markov import LEAST_P

EXACT = stats.loggamma(3)
REENTRY = js.distributions.gaussian(0.5, 1.5)


def log_gamma(x):
    """Skewed, with evidence 2."""
    return 3 * x - jnp.exp(x)


@pytest.mark.parametrize("construction", ["proposal", "mixture"])
def test_tours_give_moments_and_evidence(key, construction):
    kernel, options = js.kernels.hmc(0.4, 3), {"weight": 0.7, "construction": construction}
    atomic = js.perfect.artificial_atom(log_gamma, kernel, REENTRY, log_constant=0.0, **options)
    result = js.run(key, js.perfect.tours(atomic), num_replicates=200_000)
    assert_mean(result, EXACT.mean(), max_stderr=0.004)
    assert_evidence(result, np.log(2), max_stderr=0.01)
    np.testing.assert_allclose(result.sd, EXACT.std(), rtol=0.02)
    assert result.diagnostics["atom_probability"] == pytest.approx(1 / 3, rel=0.03)
    assert result.guarantee == "regenerative"


def test_k_steps_around_a_blackjax_kernel_give_perfect_draws_of_a_continuous_target(key):
    law = js.distributions.custom(
        lambda key: 0.9 + 0.5 * jax.random.logistic(key), lambda x: logistic.logpdf(x, 0.9, 0.5)
    )
    atomic = js.perfect.artificial_atom(log_gamma, blackjax.mala(log_gamma, 0.2), law, log_constant=0.0)
    # The atom seldom keeps the chain. Any other state reaches it with a chance from 1/3 to 1/2, so two steps do
    # with 1/6 or more from everywhere.
    grid = np.linspace(-30, 5, 2000)
    assert np.min(stats.logistic.logpdf(grid, 0.9, 0.5) - 3 * grid + np.exp(grid)) > np.log(1 / 3)
    result = js.run(key, js.perfect.imputation(js.perfect.k_step(atomic, 2), beta=1 / 6), num_replicates=4000)
    assert stats.kstest(result.draws, EXACT.cdf).pvalue > LEAST_P
    assert (len(result.draws), result.guarantee) == (4000, "exact")


DATA = np.array([0.8, 2.1, 1.2])


def drifting(drift, data):
    """A random walk with an unknown drift, seen in noise. It makes no sense outside the prior."""
    return js.FeynmanKac(
        initial=lambda key: drift,
        transition=lambda key, t, x: x + drift + jax.random.normal(key),
        log_potential=lambda t, x: jax.scipy.stats.norm.logpdf(data[t], x) + 0 * jnp.sqrt(drift),
        horizon=3,
    )


def log_prior(drift):
    return jnp.where(drift > 0, -drift, -jnp.inf)


def marginal_tours(key, data, kernel=None):
    kernel = kernel or js.kernels.rwm(0.5)
    options = {"num_particles": 4, "log_constant": -5.0, "args": (data,)}
    atomic = js.perfect.particle_marginal(log_prior, drifting, kernel, REENTRY, **options)
    return js.run(key, js.perfect.tours(atomic), num_replicates=100_000)


@pytest.mark.slow
def test_particle_marginal_tours_give_the_exact_posterior_with_few_particles(key, x64):
    grid, times = (np.arange(4000) + 0.5) / 500, np.arange(3)
    noise = stats.multivariate_normal(np.zeros(3), np.minimum.outer(times, times) + np.eye(3))
    density = np.exp(-grid) * noise.pdf(DATA - grid[:, None] * (times + 1))
    result = marginal_tours(key, DATA)
    assert_mean(result, density @ grid / density.sum(), max_stderr=0.005)
    assert_evidence(result, np.log(density.sum() / 500), max_stderr=0.015)
    with pytest.raises(js.SamplingError, match=r"NaN or \+inf at time 2"):
        marginal_tours(key, np.array([0.8, 2.1, np.nan]))


def test_bad_arguments_are_named(key):
    with pytest.raises(TypeError, match=r"must be jaxsamplers\.kernels\.rwm"):
        marginal_tours(key, DATA, js.kernels.mala(0.1))
    for change, words in [({"weight": 1.0}, "weight must be"), ({"construction": "both"}, "construction must be")]:
        with pytest.raises(ValueError, match=words):
            js.perfect.artificial_atom(log_gamma, js.kernels.rwm(1.0), REENTRY, log_constant=0.0, **change)
