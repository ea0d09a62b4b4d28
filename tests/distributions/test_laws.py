import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsamplers as js
from jaxsamplers.base.trees import Layout, as_float
from jaxsamplers.distributions.skewed import Part, Radial, SkewedMixture
from tests.exact import assert_sample_mean

LAWS = js.distributions
MEAN, COVARIANCE = np.array([0.5, -0.3]), np.array([[1.5, 0.6], [0.6, 1.2]])


def skewed():
    scale = np.linalg.cholesky(COVARIANCE)
    width, skew = np.array([1.0, 0.7]), np.array([0.5, -0.3])
    rest = MEAN, scale, np.linalg.inv(scale), -np.log(width).sum() - np.linalg.slogdet(scale)[1]
    parts = [Part(MEAN * k, width, np.cosh(k * skew), np.sinh(k * skew), *rest) for k in (1, -1, 0.5)]
    radial = Radial.of(np.array([0.3, 0.3, 0.2, 0.2]), np.arange(1, 5) / 2, 2)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *parts)
    return jax.tree.map(as_float, SkewedMixture(Layout.of(MEAN), stacked, np.array([0.5, 0.3, 0.2]), radial))


BUILDERS = {
    "gaussian": lambda: LAWS.gaussian(MEAN, COVARIANCE),
    "student_t": lambda: LAWS.student_t(MEAN, COVARIANCE, degrees_of_freedom=3.5),
    "mixture": lambda: LAWS.mixture([LAWS.gaussian(MEAN, [2.0, 1.0]), LAWS.gaussian(-MEAN)], [3, 1]),
    "skewed": skewed,
}


@pytest.mark.parametrize("name", BUILDERS)
def test_draws_follow_the_normalised_density(key, name):
    law = BUILDERS[name]()

    def ratios(key):
        x = law.sample(key)
        return jnp.exp(-x @ x - jnp.log(jnp.pi) - law.logdensity(x)) * jnp.append(x, 1)

    assert_sample_mean(jax.jit(jax.vmap(ratios))(jax.random.split(key, 200_000)), [0, 0, 1], max_stderr=0.01)


def test_densities_match_independent_ones(x64):
    point = np.array([2.0, 1.0])
    expected = {
        "gaussian": stats.multivariate_normal(MEAN, COVARIANCE).logpdf(point),
        "student_t": stats.multivariate_t(MEAN, COVARIANCE, 3.5).logpdf(point),
    }
    for name, value in expected.items():
        np.testing.assert_allclose(jax.jit(BUILDERS[name]().logdensity)(point), value, rtol=1e-12)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: LAWS.gaussian(MEAN, np.ones(3)), "match the mean"),
        (lambda: LAWS.gaussian(MEAN, [[1, 2], [2, 1]]), "positive definite"),
        (lambda: LAWS.student_t(MEAN, degrees_of_freedom=0), "degrees_of_freedom"),
        (lambda: LAWS.mixture([LAWS.gaussian(MEAN), LAWS.gaussian(0.0)]), "same shape"),
        (lambda: LAWS.mixture([LAWS.gaussian(MEAN)], [-1]), "not negative"),
        (lambda: LAWS.custom(lambda key: jax.random.normal(key, (2,)), lambda x: x), "scalar"),
    ],
)
def test_bad_parameters_are_named(build, words):
    with pytest.raises(ValueError, match=words):
        build()
