import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxsamplers as js
from tests.exact import MAX_Z, assert_sample_mean


@pytest.mark.parametrize(
    "name", ["gaussian", "cauchy-posterior", "multivariate-cauchy", "transformed-beta", "bivariate-t", "two-gaussians"]
)
def test_known_answers_agree_with_quadrature(x64, name):
    example = js.examples.get(name)
    shape = np.shape(example.initial_position)
    dimension = int(np.prod(shape))
    nodes, spacing = np.linspace(-11, 11, {1: 8001, 2: 301, 3: 71}[dimension], retstep=True)
    grid = np.stack(np.meshgrid(*[nodes] * dimension), axis=-1).reshape(-1, dimension)
    points = np.sinh(grid)
    logs = jax.jit(jax.vmap(example.logdensity))(points.reshape(-1, *shape))
    logs = np.asarray(logs) + np.log(spacing * np.cosh(grid)).sum(axis=1)
    assert special.logsumexp(logs) == pytest.approx(example.log_evidence, abs=1e-4)
    if example.mean is not None:
        mean = special.softmax(logs) @ points
        np.testing.assert_allclose(mean, example.mean, atol=1e-6)
        np.testing.assert_allclose(np.sqrt(special.softmax(logs) @ (points - mean) ** 2), example.sd, rtol=1e-6)


def test_cox_answers_agree_with_fresh_importance_sampling(x64):
    example = js.examples.get("cox-process")
    covariance = np.linalg.inv(-np.asarray(jax.jit(jax.hessian(example.logdensity))(example.mean)))
    law = stats.multivariate_normal(example.mean, 1.05 * covariance, seed=0)
    points = law.rvs(100_000)
    logs = np.asarray(jax.jit(jax.vmap(example.logdensity))(points)) - law.logpdf(points)
    weights, standard = np.exp(logs - example.log_evidence), (points - example.mean) / example.sd
    assert abs(weights.mean() - 1) < MAX_Z * weights.std() / np.sqrt(len(points)) < 0.01
    assert_sample_mean(weights[:, None] * np.hstack([standard, standard**2 - 1]), 0, max_stderr=0.007)
