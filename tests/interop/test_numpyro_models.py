import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsamplers as js
from benchmarks import hierarchies
from jaxsamplers.base.names import flat
from tests.exact import assert_evidence, z_scores
from tests.interop import conjugate

numpyro = pytest.importorskip("numpyro")
dist = numpyro.distributions


def model(events, *, counts):
    rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
    numpyro.deterministic("twice", 2 * rate)
    with numpyro.plate("days", len(events)):
        numpyro.sample("events", dist.Poisson(rate), obs=events)
    shares = numpyro.sample("shares", dist.Dirichlet(conjugate.PRIOR))
    numpyro.sample("counts", dist.Multinomial(12, shares), obs=counts)
    numpyro.sample("wins", dist.Binomial(10, numpyro.sample("chance", dist.Uniform())), obs=7)
    level = numpyro.sample("level", dist.Normal(0.0, numpyro.param("scale", 1.0)))
    numpyro.sample("reading", dist.Normal(level), obs=conjugate.READING)


def test_constrained_means_and_evidence_are_exact(key):
    conjugate.assert_exact(js.estimate(key, **js.from_numpyro(model, conjugate.EVENTS, counts=conjugate.COUNTS)))


def test_support_that_depends_on_another_site(precision):
    def nested():
        numpyro.sample("inner", dist.Uniform(0, numpyro.sample("outer", dist.Exponential())))

    parts = js.from_numpyro(nested)
    position = {"outer_unconstrained": np.log(3.0), "inner_unconstrained": 0.0}
    assert jax.jit(parts["fn"])(position) == pytest.approx({"outer": 3.0, "inner": 1.5})
    assert jax.jit(parts["logdensity"])(position) == pytest.approx(stats.expon.logpdf(3) + np.log(3 / 4), rel=1e-5)


def test_start_is_moved_to_where_the_data_allow():
    def bounded():
        numpyro.factor("seen", jnp.where(numpyro.sample("top", dist.Exponential()) > 5, 0.0, -jnp.inf))

    assert np.exp(js.from_numpyro(bounded)["initial_position"]["top_unconstrained"]) > 5


def point_mass():
    numpyro.sample("x", dist.Normal(numpyro.sample("fixed", dist.Delta(0.5))))


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=2):
        numpyro.sample("x", dist.Normal())


@pytest.mark.parametrize(
    ("model", "words"),
    [(point_mass, "fixed is a Delta"), (subsampled, "plate rows"), (lambda: None, "no latent")],
)
def test_refusals_name_the_cause(model, words):
    with pytest.raises(ValueError, match=words):
        js.from_numpyro(model)


def test_missing_package_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro", None)
    with pytest.raises(ImportError, match=r"jaxsamplers\[numpyro\]"):
        js.from_numpyro(model)


@pytest.mark.parametrize(
    "build", [hierarchies.schools, pytest.param(lambda: hierarchies.simulated(600), marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_a_centred_hierarchy_needs_no_rewriting(key, precision, build):
    known = build()
    result = js.estimate(key, **known.arguments, target_ess=4000)
    assert np.all(z_scores(result, known.mean) < 4.5)  # of up to 600
    assert_evidence(result, known.log_evidence, max_stderr=0.02)
    assert result.num_evaluations < 20 * flat(result.ess).min()
    np.testing.assert_allclose(result.draws["effect"], result.parameters["effect"])
