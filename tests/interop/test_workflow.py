"""What an analyst does with a model, in both libraries. The regression is conjugate, so every answer is exact."""

import pickle

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxsamplers as js
from tests.exact import assert_evidence, compilations

numpyro, pm, arviz = map(pytest.importorskip, ("numpyro", "pymc", "arviz"))
dist = numpyro.distributions
pytestmark = pytest.mark.slow

X = np.linspace(-1, 1, 20)
Y = 0.7 * X + np.cos(29 * X)


def line(x, y=None, noise=1.0):
    slope = numpyro.sample("slope", dist.Normal())
    with numpyro.plate("row", len(x)):
        numpyro.sample("y", dist.Normal(slope * (x - x.mean()), noise), obs=y)


def in_pymc():
    with pm.Model(coords={"row": np.arange(len(X))}) as model:
        pm.Normal("y", pm.Normal("slope") * X, pm.Data("noise", 1.0), observed=pm.Data("seen", Y), dims="row")
    return model


def assert_site(result, name, mean, max_stderr):
    assert abs(result.mean[name] - mean) < 4 * result.stderr[name] < 4 * max_stderr


@pytest.mark.parametrize("library", ["numpyro", "pymc"])
def test_new_data_compile_nothing_and_arviz_gets_the_data_that_were_fitted(key, library):
    model = in_pymc()

    def fit(y, noise):
        if library == "numpyro":
            return js.estimate(key, **js.from_numpyro(line, X, y, noise))
        pm.set_data({"seen": y, "noise": noise}, model)
        return js.estimate(key, **js.from_pymc(model))

    first = fit(Y, 1.0)
    with compilations() as compiled:
        second = fit(Y + 2 * X, 0.5)
    assert compiled == []
    assert_site(second, "slope", 4 * X @ (Y + 2 * X) / (4 * X @ X + 1), 0.003)
    assert_evidence(
        second, stats.multivariate_normal(cov=np.outer(X, X) + np.eye(20) / 4).logpdf(Y + 2 * X), max_stderr=0.02
    )

    data, precision = first.to_arviz(), np.linalg.inv(np.outer(X, X) + np.eye(20))
    np.testing.assert_allclose(data.observed_data["y"], Y, rtol=1e-6)
    assert data.log_likelihood["y"].dims == data.posterior_predictive["y"].dims == ("chain", "draw", "row")
    score = arviz.loo(data)
    exact = stats.norm.logpdf(precision @ Y / np.diag(precision), scale=np.diag(precision) ** -0.5).sum()
    assert (getattr(score, "elpd_loo", None) or score.elpd) == pytest.approx(exact, abs=0.1)
    spread = np.sqrt(1 + X**2 / (X @ X + 1))
    np.testing.assert_allclose(data.posterior_predictive["y"].std(("chain", "draw")), spread, rtol=0.06)
    assert len(arviz.compare({"first": data, "second": second.to_arviz(posterior_predictive=False)})) == 2
    assert not hasattr(pickle.loads(pickle.dumps(first)).to_arviz(), "log_likelihood")
    if library == "numpyro":
        new = numpyro.infer.Predictive(line, first.parameters)(key, np.array([-3.0, 3.0]))["y"]
        assert abs(new[:, 1].mean() - 3 * first.mean["slope"]) < 0.1
    else:
        new = pm.sample_posterior_predictive(data, model, progressbar=False, random_seed=0).posterior_predictive["y"]
        assert abs(new[..., -1].mean() - first.mean["slope"]) < 0.05


def test_enumerated_and_missing_sites(key):
    readings, counts, seen = np.array([0.3, 2.5, 3.1]), np.array([2, 0, 5]), np.array([True, False, True])

    def model():
        mu, rate = numpyro.sample("mu", dist.Normal(2, 1)), numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        with numpyro.plate("row", 3):
            group = numpyro.sample("group", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
            numpyro.sample("y", dist.Normal(numpyro.deterministic("level", mu * group), 1), obs=readings)
            numpyro.sample("n", dist.Poisson(rate), obs=counts, obs_mask=seen)
            numpyro.sample("wait", dist.LogNormal(0, 0.3), obs=np.ones(3), obs_mask=seen)

    grid = np.linspace(-5, 9, 4001)
    density = stats.norm.pdf(grid, 2) * np.prod(
        0.7 * stats.norm.pdf(readings) + 0.3 * stats.norm.pdf(readings, grid[:, None]), 1
    )
    others = special.gammaln(9) - 9 * np.log(3) - np.log(2 * 120) + 2 * stats.lognorm.logpdf(1, 0.3)
    result = js.estimate(key, **js.from_numpyro(model))
    assert set(result.mean) == {"mu", "rate", "wait", "wait_unobserved"}
    assert_site(result, "mu", np.average(grid, weights=density), 0.01)
    assert_site(result, "rate", 3, 0.02)
    assert_evidence(result, np.log(np.trapezoid(density, grid)) + others, max_stderr=0.02)


def test_censored_and_truncated_normals_far_into_their_tails(precision):
    with pm.Model() as model:
        mu = pm.Flat("mu")
        pm.Censored("cut", pm.Normal.dist(mu, 1), lower=None, upper=1.0, observed=[1.0])
        pm.TruncatedNormal("kept", mu, 1, lower=0.0, observed=[0.5])
    parts = js.from_pymc(model)
    assert parts["fn"].labels["improper"] == ("mu",)
    for mu in (-6.0, 0.3, 40.0):
        value, slope = jax.value_and_grad(parts["logdensity"])({"mu": mu})
        exact = stats.norm.logsf(1, mu) + stats.norm.logpdf(0.5, mu) - stats.norm.logsf(0, mu)
        assert value == pytest.approx(exact, rel=1e-4)
        assert np.isfinite(slope["mu"])


def test_batched_and_observed_lkj_variables_are_normalised(x64):
    """In two dimensions a correlation r has the density of 2 Beta(eta, eta) - 1. PyMC 5 takes no batch."""
    old = pm.LKJCorr.dist(n=2, eta=3.0).ndim == 1
    with pm.Model() as model:
        pm.Normal("mu")
        pm.LKJCorr("seen", n=2, eta=3.0, observed=np.zeros(1) if old else np.array([np.eye(2)] * 3))
    exact = stats.norm.logpdf(0) + (1 if old else 3) * (stats.beta.logpdf(0.5, 3, 3) - np.log(2))
    assert js.from_pymc(model)["logdensity"]({"mu": 0.0}) == pytest.approx(exact)


def test_a_share_that_even_float64_rounds_to_one_is_warned_of(key):
    def model():
        numpyro.sample("hits", dist.Binomial(9, numpyro.sample("p", dist.Beta(0.08, 0.08))), obs=9)

    with pytest.warns(js.ReliabilityWarning):
        result = js.estimate(key, **js.from_numpyro(model))
    assert "rounding" in [warning.code for warning in result.warnings]


def test_a_site_with_no_variance_is_warned_of_before_the_run(key):
    with pytest.raises(js.ReliabilityWarning, match="along x for it to have a variance"):
        js.estimate(key, **js.from_numpyro(lambda: numpyro.sample("x", dist.StudentT(1.9))))
