"""Discrete latent variables are summed out. The exact answer is the sum over every joint value of a few entries."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxsamplers as js
from jaxsamplers.interop.discrete.summing import Summed
from tests.exact import assert_evidence, assert_mean, assert_sample_mean, compilations, slow_but

numpyro, pm = map(pytest.importorskip, ("numpyro", "pymc"))
dist, sample = numpyro.distributions, numpyro.sample

Y, SITE = np.array([0.1, -0.3, 2.2, 3.1, 0.4]), np.array([0, 3, 3, 1, 0, 4, 3])
MOVES = np.array([[0.8, 0.2, 0.0], [0.1, 0.6, 0.3], [0.3, 0.3, 0.4]])


def scanned(x, z):
    def step(last, pair):
        return pair[0], jnp.log(jnp.asarray(MOVES)[last, pair[0]]) + norm.logpdf(pair[1], x * pair[0])

    return jax.lax.scan(step, z[0] * 0, (z, Y))[1].sum()


#: Of a number x and five entries z with three values each, and how many evaluations the sum may take.
JOINTS = {
    "labels": (lambda x, z: norm.logpdf(Y, (x * jnp.arange(3))[z]).sum(), 3),
    "a scaled sum": (lambda x, z: 1 - jnp.sum((Y - z) ** 2) / x**2, 3),
    "a chain": (lambda x, z: jnp.log(jnp.asarray(MOVES)[z[:-1], z[1:]]).sum() + norm.logpdf(Y, x * z).sum(), 9),
    "a scan": (scanned, 9),
    "one above the others": (lambda x, z: norm.logpdf(Y[1:], x * z[0] + z[1:]).sum(), 9),
    "repeated readings": (lambda x, z: jnp.log1p(-jax.nn.sigmoid(x) * z[SITE] / 2).sum() + jnp.log(x * z[0]), 3),
    "conditions": (lambda x, z: jnp.where(jnp.all(z < x + Y + 0.1) & jnp.all(z[:2] != 2), (x * z).sum(), -jnp.inf), 3),
    "written entries": (lambda x, z: norm.logpdf(jnp.zeros(7).at[SITE[:5]].add(x * z).at[6].set(z[2])).sum(), 9),
    "a product of matrices": (lambda x, z: -jnp.sum(((z[:, None] * Y[:2]) @ (x * MOVES[:2])) ** 2), 3),
    "a solve": (lambda x, z: -jnp.sum(jax.scipy.linalg.solve_triangular(x * MOVES, MOVES[0, :, None] * z) ** 2), 3),
    "all together": (lambda x, z: norm.logpdf(x, jnp.sort(z) @ Y), 243),
}


def summed(joint, size=5):
    return Summed(lambda x, z: joint(x["x"], z["z"]), lambda x, z: {"z": (0, 2)}, {"z": np.zeros(size, int)})


@pytest.mark.parametrize("name", slow_but(JOINTS, "labels", "a scan", "conditions"))
def test_the_sum_its_gradient_and_the_draws_are_exact_and_cheap(key, x64, name):
    joint, evaluations = JOINTS[name]
    values, found = np.array(list(itertools.product(range(3), repeat=5))), summed(joint)
    each = jax.jit(lambda x: jax.vmap(joint, (None, 0))(x, values))
    exact, above, below = (special.logsumexp(each(1.3 + step)) for step in (0, 1e-6, -1e-6))
    value, slope = jax.jit(jax.value_and_grad(found.logdensity))({"x": 1.3})
    assert value == pytest.approx(exact, rel=1e-12)
    assert slope["x"] == pytest.approx((above - below) / 2e-6, rel=1e-6)
    assert len(found._planned({"x": jnp.asarray(1.3, float)}).settings) == evaluations

    draws = np.asarray(jax.jit(jax.vmap(found.draw, (None, 0)))({"x": 1.3}, jax.random.split(key, 20_000))["z"])
    weights = special.softmax(each(1.3))
    assert np.all(weights[draws @ 3 ** np.arange(4, -1, -1)] > 0)
    for statistic in (lambda z: z.sum(axis=1), lambda z: abs(np.diff(z)).sum(axis=1)):
        assert_sample_mean(statistic(draws), weights @ statistic(values), max_stderr=0.03)


@pytest.mark.slow
def test_a_long_chain_agrees_with_the_forward_algorithm(precision):
    readings = np.sin(np.arange(300)) + 1
    state = np.zeros(3)
    for step, reading in enumerate(readings):
        state = special.logsumexp(state[:, None], b=MOVES, axis=0) if step else state
        state += stats.norm.logpdf(reading, 0.7 * np.arange(3))
    chain = summed(
        lambda x, z: jnp.log(jnp.asarray(MOVES)[z[:-1], z[1:]]).sum() + norm.logpdf(readings, x * z).sum(), 300
    )
    assert jax.jit(chain.logdensity)({"x": 0.7}) == pytest.approx(special.logsumexp(state), rel=1e-5)


def test_too_many_joint_values_are_refused_by_name():
    with pytest.raises(ValueError, match="discrete variable z has too many joint values"):
        summed(lambda x, z: norm.logpdf(x, z.sum()), 40).logdensity({"x": 0.0})


COUNTS = np.array([4.0, 5, np.nan, 1, 0, 1])


def in_numpyro(counts):
    """A change point with a missing count, a bound that another discrete variable sets, and no plate."""
    rate, change = sample("rate", dist.Gamma(2.0, 1.0)), sample("change", dist.DiscreteUniform(1, 4))
    level = numpyro.deterministic("level", jnp.where(np.arange(6) < change, rate, 1.0))
    sample("y", dist.Poisson(level), obs=np.nan_to_num(counts).astype(int), obs_mask=np.isfinite(counts))
    sample("extra", dist.Normal(sample("some", dist.Binomial(change, 0.5))), obs=2.5)


def read(library, counts=COUNTS):
    if library == "numpyro":
        return js.from_numpyro(in_numpyro, counts)
    with pm.Model():
        rate, change = pm.Gamma("rate", 2.0, 1.0), pm.DiscreteUniform("change", 1, 4)
        level = pm.Deterministic("level", pm.math.switch(np.arange(6) < change, rate, 1.0))
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.Poisson("y", level, observed=counts)
        pm.Normal("extra", pm.Binomial("some", change, 0.5), observed=2.5)
        return js.from_pymc()


@pytest.mark.slow
@pytest.mark.parametrize("library", ["numpyro", "pymc"])
def test_a_fit_and_its_discrete_draws_are_exact_and_survive_a_file(key, tmp_path, library):
    changes, some = np.arange(1, 5), np.arange(5)[:, None]
    before = np.isfinite(COUNTS) & (np.arange(6) < changes[:, None])
    shape, rate = 2 + np.where(before, COUNTS, 0).sum(1), 1 + before.sum(1)
    logs = special.gammaln(shape) - shape * np.log(rate) - (6 - rate) - np.nansum(special.gammaln(COUNTS + 1))
    joint = np.exp(logs) / 4 * stats.binom.pmf(some, changes, 0.5) * stats.norm.pdf(2.5, some)
    shares = joint.sum(axis=0) / joint.sum()

    result = js.estimate(key, **read(library))
    assert_mean(result, {"rate": shares @ (shape / rate)}, max_stderr=0.02)
    assert_evidence(result, np.log(joint.sum()), max_stderr=0.01)
    data = result.to_arviz(num_chains=1)
    draws = {name: values.values[0, ::4] for name, values in data.posterior.items()}
    assert_sample_mean(draws["change"], shares @ changes, max_stderr=0.03)
    assert_sample_mean(draws["some"], (joint * some).sum() / joint.sum(), max_stderr=0.04)
    assert_sample_mean(draws["y"][:, 2], shares @ np.where(changes > 2, shape / rate, 1), max_stderr=0.1)
    np.testing.assert_allclose(draws["level"][:, 2], np.where(draws["change"] > 2, draws["rate"], 1), rtol=1e-6)
    np.testing.assert_allclose(data.log_likelihood["extra"][0, ::4], stats.norm.logpdf(2.5, draws["some"]), rtol=1e-5)
    assert_sample_mean((data.posterior_predictive["extra"] - data.posterior["some"])[0] ** 2, 1, max_stderr=0.03)
    result.save(tmp_path / "result.npz")
    assert js.load(tmp_path / "result.npz").to_arviz(num_chains=1).posterior.equals(data.posterior)
    if library == "numpyro":
        with compilations() as compiled:
            js.estimate(key, **read(library, COUNTS + 1))
        assert compiled == []


def test_an_unbounded_count_is_refused_by_name_until_it_is_truncated(x64):
    with pytest.raises(ValueError, match="discrete latent variable count has no known finite support"):
        js.from_numpyro(lambda: sample("x", dist.Normal(sample("count", dist.Poisson(2.0)))))
    with pm.Model():
        pm.Normal("x", pm.Poisson("count", 2.0))
        with pytest.raises(ValueError, match="discrete latent variable count has no known finite support"):
            js.from_pymc()
    with pm.Model():
        pm.Normal("x", pm.Truncated("count", pm.Poisson.dist(2.0), upper=40))
        found = jax.jit(js.from_pymc()["logdensity"])({"x": 1.0})
    assert found == pytest.approx(np.log(stats.poisson.pmf(np.arange(41), 2) @ stats.norm.pdf(np.arange(41), 1)))
