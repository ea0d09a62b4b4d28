import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsamplers as js
from benchmarks import hierarchies
from jaxsamplers.base.names import flat
from tests.exact import assert_evidence, slow_but, z_scores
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


INVALID = {
    "a rate": lambda x: dist.Poisson(x),
    "a probability": lambda x: dist.Binomial(3, 1 - x),
    "a share": lambda x: dist.Categorical(jnp.array([1 - x, x])),
    "shares that miss 1": lambda x: dist.Categorical(jnp.array([0.75, abs(x - 0.5)])),
    "a gate": lambda x: dist.ZeroInflatedPoisson(x, 1.0),
    "a component": lambda x: dist.MixtureSameFamily(dist.Categorical(np.ones(2) / 2), dist.Poisson(jnp.array([1, x]))),
    "cutpoints": lambda x: dist.OrderedLogistic(0.0, jnp.array([0, x])),
    "a bound above the data": lambda x: dist.Uniform(-x, 1.0),
}


@pytest.mark.parametrize("name", slow_but(INVALID, "a rate", "a bound above the data"))
def test_an_invalid_parameter_means_zero_density_unless_it_is_masked(name):
    def model():
        x = numpyro.sample("x", dist.Normal().expand([2]))
        with numpyro.plate("row", 3):
            numpyro.sample("y", INVALID[name](x[0]), obs=np.zeros(3, int))
            numpyro.sample("padding", INVALID[name](x[1]).mask(np.zeros(3, bool)), obs=np.zeros(3, int))

    logdensity = jax.jit(js.from_numpyro(model)["logdensity"])
    exact = 2 * stats.norm.logpdf(0.25) + 3 * float(
        jax.jit(lambda x: INVALID[name](x).log_prob(jnp.zeros((), int)))(0.25)
    )
    assert logdensity({"x": np.array([0.25, -0.25])}) == pytest.approx(exact, rel=1e-5)
    assert logdensity({"x": np.array([-0.25, 0.25])}) == -np.inf


def test_readings_that_were_seen_gain_no_term_from_obs_mask_under_any_handler(x64):
    def model():
        rate = numpyro.sample("rate", dist.Normal(2.0, 0.1))
        with numpyro.handlers.scope(prefix="a"), numpyro.handlers.scale(scale=2.0), numpyro.plate("row", 2):
            numpyro.sample("y", dist.Exponential(rate), obs=np.array([0.5, 1.0]), obs_mask=np.array([True, False]))

    found = js.from_numpyro(model)["logdensity"]({"rate": 1.9, "a/y_unobserved_unconstrained": np.array([0.3, -0.2])})
    readings = stats.expon.logpdf([0.5, np.exp(-0.2)], scale=1 / 1.9).sum() - 0.2
    assert found == pytest.approx(stats.norm.logpdf(1.9, 2, 0.1) + 2 * readings + stats.norm.logpdf(0.3))


@pytest.mark.slow
def test_a_truncated_student_law_has_a_gradient_in_its_degrees_of_freedom(x64):
    def model():
        law = dist.TruncatedDistribution(dist.StudentT(numpyro.sample("nu", dist.Normal(4.0, 0.1))), low=0.5)
        numpyro.sample("y", law, obs=1.0)

    above, below = (stats.t.logpdf(1, nu) - stats.t.logsf(0.5, nu) for nu in (4.00001, 3.99999))
    slope = jax.jit(jax.grad(js.from_numpyro(model)["logdensity"]))({"nu": 4.0})
    assert slope["nu"] == pytest.approx((above - below) / 2e-5, rel=1e-6)
