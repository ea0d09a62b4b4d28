"""Curved ridges and funnels, written as bare log-densities."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import jaxsamplers as js
from benchmarks import hard_targets, hierarchies
from jaxsamplers.engine import runner
from tests.exact import assert_evidence, assert_mean


@pytest.mark.slow
@pytest.mark.parametrize("method", ["kkt", "brownian-restore", "adaptive-restore"])
def test_a_banana_is_straightened_for_each_recipe(key, precision, method):
    example = hard_targets.curved()
    result = js.estimate(key, example.logdensity, example.initial_position, method=method)
    assert_mean(result, example.mean, max_stderr=0.014 * example.sd)
    if method != "adaptive-restore":
        assert_evidence(result, example.log_evidence, max_stderr=0.02)


@pytest.mark.slow
def test_centred_eight_schools(key, precision):
    readings, errors = hierarchies.SCHOOLS

    def logdensity(x):
        scale, centre, effect = jnp.exp(x[0]), x[1], x[2:]
        prior = x[0] + np.log(2) + stats.cauchy.logpdf(scale, 0, 5) + stats.norm.logpdf(centre, 0, 5)
        return prior + jnp.sum(stats.norm.logpdf(effect, centre, scale) + stats.norm.logpdf(readings, effect, errors))

    mean, log_evidence = hierarchies.exact(readings, errors)
    result = js.estimate(
        key, logdensity, np.zeros(10), fn=lambda x: {"centre": x[1], "scale": jnp.exp(x[0]), "effect": x[2:]}
    )
    assert_mean(result, mean, max_stderr=0.08)
    assert_evidence(result, log_evidence, max_stderr=0.02)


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
