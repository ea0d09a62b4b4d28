import os
import sys

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsamplers as js
from benchmarks import hierarchies
from jaxsamplers.base.random import generator
from jaxsamplers.maps.hierarchical import Hierarchical
from tests.exact import assert_evidence, assert_mean, assert_sample_mean
from tests.interop import conjugate

pm = pytest.importorskip("pymc")


def test_constrained_means_and_evidence_are_exact_and_jax_is_left_alone(key, tmp_path):
    before = jax.config.jax_enable_x64, os.environ.get("XLA_FLAGS")
    with pm.Model(coords={"colour": ["red", "green", "blue"]}):
        rate = pm.Gamma("rate", 2.0, 1.0)
        pm.Deterministic("twice", 2 * rate)
        pm.Poisson("events", rate, observed=pm.Data("seen", conjugate.EVENTS))
        pm.Multinomial("counts", 12, pm.Dirichlet("shares", conjugate.PRIOR, dims="colour"), observed=conjugate.COUNTS)
        pm.Binomial("wins", 10, pm.Uniform("chance"), observed=7)
        pm.Normal("reading", pm.Normal("level"), observed=conjugate.READING)
        parts = js.from_pymc()
    assert (jax.config.jax_enable_x64, os.environ.get("XLA_FLAGS")) == before
    js.estimate(key, **parts).save(tmp_path / "result.npz")
    result = js.load(tmp_path / "result.npz")
    conjugate.assert_exact(result)
    assert result.to_xarray()["shares"].colour.values.tolist() == ["red", "green", "blue"]


def test_invalid_parameter_means_zero_density(precision):
    with pm.Model() as model:
        pm.Binomial("wins", 3, pm.Normal("chance", 0.5), observed=0)
    logdensity = jax.jit(js.from_pymc(model)["logdensity"])
    assert logdensity({"chance": 0.25}) == pytest.approx(stats.norm.logpdf(0.25) + 3 * np.log(0.75), rel=1e-5)
    assert logdensity({"chance": -0.25}) == -np.inf


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.VonMises("angle", 1.0, 1.0),
        lambda: pm.LKJCholeskyCov("root", n=3, eta=2.0, sd_dist=pm.LogNormal.dist(0.0, 0.5)),
        lambda: pm.LKJCorr("correlation", n=2, eta=1.0),
    ],
)
def test_priors_that_pymc_leaves_unnormalised_integrate_to_one(key, x64, prior):
    with pm.Model() as model:
        prior()
    parts = js.from_pymc(model)
    ((name, start),) = parts["initial_position"].items()
    points = stats.t.rvs(5, scale=0.6, size=(40_000, *start.shape), random_state=generator(key))
    values = jax.jit(jax.vmap(parts["logdensity"]))({name: points})
    weights = np.exp(
        np.nan_to_num(values, nan=-np.inf) - stats.t.logpdf(points, 5, scale=0.6).reshape(len(points), -1).sum(1)
    )
    assert_sample_mean(weights, 1.0, max_stderr=0.02)


def test_refusals_name_the_cause(monkeypatch):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), observed=pm.Minibatch(np.arange(9.0), batch_size=2), total_size=9)
    with pytest.raises(ValueError, match=r"y uses pm\.Minibatch"):
        js.from_pymc(model)
    with pytest.raises(TypeError, match=r"pymc\.Model"):
        js.from_pymc(lambda: None)
    monkeypatch.setitem(sys.modules, "pymc", None)
    with pytest.raises(ImportError, match=r"jaxsamplers\[pymc\]"):
        js.from_pymc(model)


@pytest.mark.slow
def test_a_centred_hierarchy_needs_no_rewriting(key):
    readings, errors = hierarchies.SCHOOLS
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Normal("centre", 0, 5), pm.HalfCauchy("scale", 5), shape=8)
        pm.Normal("readings", effect, errors, observed=readings)
    arguments, (mean, log_evidence) = js.from_pymc(model), hierarchies.exact(readings, errors)
    assert isinstance(arguments["logdensity"], Hierarchical)
    result = js.estimate(key, **arguments)
    assert_mean(result, mean, max_stderr=0.08)
    assert_evidence(result, log_evidence, max_stderr=0.02)


@pytest.mark.slow
def test_a_model_runs_in_float64_from_the_start_on_data_that_were_never_rounded(key):
    times = 1.7e9 + np.array([31.0, 47, 42])
    with pm.Model() as model:
        pm.Normal("t", pm.Normal("mu", 1.7e9, 1000), 10, observed=times)
    result = js.estimate(key, **js.from_pymc(model))
    assert_mean(result, {"mu": 1.7e9 + 120 / 3.0001}, max_stderr=0.1)
    assert result.draws["mu"].dtype == np.float64
    assert not any("started again" in note for note in result.notes)


def test_a_start_outside_the_support_is_replaced_from_the_prior():
    with pm.Model():
        pm.Uniform("y", 0, pm.Normal("top", 1000, 100), observed=1100.0)
        assert js.from_pymc()["initial_position"]["top"] > 1100


@pytest.mark.slow
def test_data_that_no_start_can_explain_are_named(key):
    with pm.Model():
        pm.Poisson("counts", pm.HalfNormal("rate"), observed=[3, -1])
        with pytest.raises(ValueError, match="-inf for counts") as caught:
            js.estimate(key, **js.from_pymc())
    assert "logdensity" not in str(caught.value)
    assert "initial_position" not in str(caught.value)


def test_a_logit_takes_one_exponential_and_keeps_its_check(x64):
    successes, logits = np.array([1, 0, 1, 0]), np.array([900.0, 900.0, -3.0, 0.0])
    with pm.Model():
        pm.Bernoulli("y", logit_p=logits * pm.math.sqrt(pm.Flat("square")), observed=successes)
        logdensity = js.from_pymc()["logdensity"]
    value, slope = jax.value_and_grad(logdensity)({"square": 1.0})
    assert value == pytest.approx(-np.logaddexp(0, (1 - 2 * successes) * logits).sum())
    assert slope["square"] == pytest.approx((successes - stats.logistic.cdf(logits)) @ logits / 2)
    assert logdensity({"square": -1.0}) == -np.inf
    program = str(jax.make_jaxpr(logdensity)({"square": 1.0}))
    assert program.count("= exp ") == 1
    assert "logistic" not in program
