"""Curved ridges and funnels, written as bare log-densities."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxsamplers as js
from benchmarks import hard_targets, hierarchies
from jaxsamplers.engine import runner
from tests.exact import assert_evidence, assert_mean


@pytest.mark.slow
@pytest.mark.parametrize("method", ["kkt", "brownian-restore", "adaptive-restore"])
def test_a_banana_is_linearened_for_each_recipe(key, precision, method):
    example = hard_targets.curved()
    result = js.estimate(key, example.logdensity, example.initial_position, method=method)
    assert_mean(result, example.mean, max_stderr=0.014 * example.sd)
    if method != "adaptive-restore":
        assert_evidence(result, example.log_evidence, max_stderr=0.02)


@pytest.mark.slow
def test_centred_eight_schools(key, precision):
    schools = hierarchies.bare_schools()
    result = js.estimate(key, **schools.arguments)
    assert_mean(result, schools.mean, max_stderr=0.08)
    assert_evidence(result, schools.log_evidence, max_stderr=0.02)


@pytest.mark.slow
def test_a_ring_that_no_map_opens_is_named_before_the_main_run(key, monkeypatch):
    def ring(x):
        return -(x[2] ** 2) / 2 - 1e7 * (jnp.hypot(x[0], x[1]) - 1) ** 2

    def main_run(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(runner, "execute", main_run)
    with pytest.warns(js.ReliabilityWarning) as heard, pytest.raises(KeyboardInterrupt):
        js.estimate(key, ring, np.array([1.0, 0, 0]), target_ess=400)
    assert any(re.search(r"x\[[01]\].*cannot be trusted", str(warning.message)) for warning in heard)


@pytest.mark.slow
def test_a_funnel_that_turns_into_a_tube_beyond_the_draws(key, x64):
    """The map goes on narrowing where the target does not. A long run has mass there."""

    def logdensity(x):
        log_scale = jnp.maximum(x[0], -2.8)
        return -(x[0] ** 2) / 2 - jnp.sum(x[1:] ** 2) * jnp.exp(-2 * log_scale) / 2 - 5 * log_scale

    result = js.estimate(key, logdensity, np.zeros(6), fn=lambda x: 1.0 * (x[0] < -3.3), target_ess=100_000)
    assert_mean(result, special.ndtr(-3.3), max_stderr=1e-4)
    assert_evidence(result, 3 * np.log(2 * np.pi), max_stderr=0.003)
