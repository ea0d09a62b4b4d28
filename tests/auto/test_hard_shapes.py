"""Curved ridges and funnels, written as bare log-densities."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxsamplers as js
from benchmarks import hard_targets
from tests.exact import assert_evidence, assert_mean


@pytest.mark.slow
@pytest.mark.parametrize("method", ["kkt", "brownian-restore", "adaptive-restore"])
def test_a_banana_is_straightened_for_each_recipe(key, precision, method):
    example = hard_targets.curved()
    result = js.estimate(key, example.logdensity, example.initial_position, method=method)
    assert_mean(result, example.mean, max_stderr=0.014 * example.sd)
    if method != "adaptive-restore":
        assert_evidence(result, example.log_evidence, max_stderr=0.02)


# The coaching effects of Rubin (1981), and their standard errors.
EFFECTS, ERRORS = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15.0, 10, 16, 11, 9, 11, 10, 18]])


@pytest.mark.slow
def test_centred_eight_schools(key, x64):
    def logdensity(x):
        log_scale, mean, effects = x[0], x[1], x[2:]
        prior = -jnp.log1p(jnp.exp(2 * log_scale) / 25) - 7 * log_scale - mean**2 / 50
        squares = (effects - mean) ** 2 * jnp.exp(-2 * log_scale) + ((EFFECTS - effects) / ERRORS) ** 2
        return prior - squares.sum() / 2

    log_scale = np.linspace(-25, 8, 4001)
    precisions = 1 / (ERRORS**2 + np.exp(2 * log_scale)[:, None])
    total = precisions.sum(axis=1) + 1 / 25
    mean = precisions @ EFFECTS / total
    fit = np.log(precisions).sum(axis=1) - np.log(total) - precisions @ EFFECTS**2 + total * mean**2
    weights = special.softmax(log_scale - np.log1p(np.exp(2 * log_scale) / 25) + fit / 2)
    result = js.estimate(key, logdensity, np.zeros(10), fn=lambda x: x[:2])
    assert_mean(result, [weights @ log_scale, weights @ mean], max_stderr=[0.02, 0.05])
