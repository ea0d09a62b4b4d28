"""`estimate_many` against exact answers."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxsamplers as js
from benchmarks import batches
from jaxsamplers.base.names import rows
from tests.exact import assert_evidence, assert_mean, compilations, slow_but


def assert_calibrated(fits, means, log_evidences, chosen=slice(None)):
    """No answer is far out, the errors have the size that their bars say, and those are small."""
    errors = (rows(fits.mean)[chosen] - np.reshape(means, (len(means), -1))) / rows(fits.stderr)[chosen]
    misses = (fits.log_evidence[chosen] - log_evidences) / fits.log_evidence_stderr[chosen]
    for z in (errors, misses):
        assert abs(z).max() < 5
        assert abs(np.sqrt(np.mean(z**2)) - 1) < 0.05 + 3 / np.sqrt(2 * len(z))
    assert np.nanmin(rows(fits.ess)[chosen]) > 500
    assert fits.log_evidence_stderr[chosen].max() < 0.15
    assert not fits.warned[chosen].any()


def level(y, width=3.0):
    mu = numpyro.sample("mu", dist.Normal(0, width))
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", dist.Normal(mu), obs=y)


def exact_level(data):
    means = [y.sum() / (len(y) + 1 / 9) for y in data]
    return means, [stats.multivariate_normal(cov=9 + np.eye(len(y))).logpdf(y) for y in data]


def counts(log_rate, y):
    """The rate has the prior Gamma(2, 1)."""
    return (2 + y.sum()) * log_rate - (1 + len(y)) * jnp.exp(log_rate) - jax.scipy.special.gammaln(y + 1.0).sum()


def exact_counts(data):
    shapes, rates = np.transpose([(2 + y.sum(), 1 + len(y)) for y in data])
    constants = [special.gammaln(y + 1).sum() for y in data]
    return shapes / rates, special.gammaln(shapes) - shapes * np.log(rates) - constants


@pytest.mark.parametrize("double", slow_but([False, True], False))
def test_skewed_posteriors_are_calibrated_and_new_data_compile_nothing(key, double):
    rng = np.random.default_rng(0)
    data = rng.poisson(rng.gamma(2, size=(2, 600, 1)), (2, 600, 3))
    with jax.enable_x64(double):
        fits = js.estimate_many(key, counts, 0.0, data=(data[0],), fn=jnp.exp)
        with compilations() as compiled:
            again = js.estimate_many(key, counts, 0.0, data=(data[1, :70],), fn=jnp.exp)
    assert_calibrated(fits, *exact_counts(data[0]))
    assert_calibrated(again, *exact_counts(data[1, :70]))
    assert not compiled
    # The draws are equally weighted ones of each posterior.
    shares = stats.gamma.cdf(np.exp(fits.draws), 2 + data[0].sum(axis=1, keepdims=True), scale=1 / 4)
    np.testing.assert_allclose(np.quantile(shares, [0.05, 0.5, 0.95]), [0.05, 0.5, 0.95], atol=0.01)


@pytest.fixture(scope="module")
def groups():
    """Of many sizes. The eighth holds NaN."""
    rng = np.random.default_rng(0)
    data = [rng.normal(rng.normal(), size=size) for size in rng.integers(1, 40, 100)]
    data[7][-1] = np.nan
    with pytest.warns(js.ReliabilityWarning, match=r"1 of 100 data sets \(7\).*y holds NaN"):
        fits = js.estimate_many(jax.random.key(2026), **js.from_numpyro(level, data[0]), data=[{"y": y} for y in data])
    return data, fits


def test_groups_of_many_sizes_are_right_beside_one_that_has_no_answer(groups):
    data, fits = groups
    assert_calibrated(fits, *exact_level(data[:7] + data[8:]), chosen=np.arange(100) != 7)
    assert np.isnan([fits.mean["mu"][7], fits.log_evidence[7]]).all()
    assert [warning.code for warning in fits[7].warnings] == ["failed"]
    assert not fits.diagnostics["alone"].any()


def test_a_batch_is_saved_whole_and_each_fit_is_an_estimate(groups, tmp_path):
    data, fits = groups
    fits.save(tmp_path / "fits.npz")
    loaded = js.load(tmp_path / "fits.npz")
    assert (len(loaded), str(loaded), loaded[7].warnings[0].code) == (100, str(fits), "failed")
    assert [str(fit) for fit in loaded] == [str(fit) for fit in fits]
    (mean,), (log_evidence,) = exact_level(data[-1:])
    assert_mean(loaded[-1], mean, max_stderr=0.03)
    assert_evidence(loaded[-1], log_evidence, max_stderr=0.03)
    assert set(js.compare({"a": loaded[0], "b": loaded[1]}).probability) == {"a", "b"}
    table = loaded.to_xarray()
    assert table["mu"].dims == ("chain", "draw", "data_set")
    np.testing.assert_array_equal(table["mu"][0, :, 3], fits[3].parameters["mu"])
    with pytest.raises(IndexError, match="100 data sets"):
        fits[100]


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        (np.zeros((3, 2)), TypeError, r"data=\(y,\)"),
        ([], ValueError, "empty"),
        ({"y": np.zeros((0, 2))}, ValueError, "empty"),
        ({"y": np.zeros((3, 2)), "width": np.ones(4)}, ValueError, "4 for width, 3 for y"),
        ({"y": np.zeros((3, 2)), "width": 2.0}, ValueError, "width has no leading axis"),
        ({"readings": np.zeros((3, 2))}, TypeError, "readings"),
        ([{"y": np.zeros(2)}, {"x": np.zeros(2)}], ValueError, r"data\[1\] has \['x'\]"),
        ([{"y": np.zeros(2)}, {"y": np.zeros((2, 2))}], ValueError, "same number of axes"),
        ([np.zeros(2)], TypeError, r"data\[0\] is a ndarray"),
        ({"y": np.array([["a"]])}, TypeError, "real numbers"),
    ],
)
def test_data_of_the_wrong_structure_are_refused_by_name(key, data, error, message):
    with pytest.raises(error, match=message):
        js.estimate_many(key, **js.from_numpyro(level, np.zeros(2)), data=data)


def test_data_that_change_the_parameters_are_refused(key):
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("each", dist.Normal().expand([len(y)]))), obs=y)

    with pytest.raises(ValueError, match=r"the parameters \{'each': \(2,\)\}"):
        js.estimate_many(key, **js.from_numpyro(model, np.zeros(2)), data=[(np.zeros(2),), (np.zeros(3),)])


@pytest.mark.slow
@pytest.mark.parametrize("name", batches.BATCHES)
def test_models_with_exact_answers(key, name):
    batch = batches.BATCHES[name](np.random.default_rng(0), 150)
    fits = js.estimate_many(key, **js.from_numpyro(batch.model, **batch.one(0)), data=batch.data)
    assert_calibrated(fits, *batch.answers(150))
    assert fits.diagnostics["alone"].mean() < 0.03


@pytest.mark.slow
def test_another_mode_or_a_slab_is_found_where_there_is_one(key):
    def mixture(x, far, width):
        return jnp.logaddexp(norm.logpdf(x, 0, 0.1).sum(), norm.logpdf(x, far, width).sum())

    far, width = np.array([[0, 0.1], [4, 0.1], [0, 0.12], [0, 5], [-3, 0.3], [0.05, 0.1]]).T
    fits = js.estimate_many(key, mixture, np.zeros(3), data=(far, width))
    for index, fit in enumerate(fits):
        assert_mean(fit, np.full(3, far[index] / 2), max_stderr=0.2)
        assert_evidence(fit, np.log(2), max_stderr=0.06)
    assert list(np.flatnonzero(fits.diagnostics["alone"])) == [1, 3, 4]


@pytest.mark.slow
def test_annealing_serves_where_no_gaussian_is_close(key):
    def skewed(x, shape):
        return jnp.sum(shape * x - jnp.exp(x))

    shapes = np.random.default_rng(0).uniform(2, 4, (24, 48))
    fits = js.estimate_many(key, skewed, np.zeros(48), data=(shapes,))
    assert_calibrated(fits, special.digamma(shapes), special.gammaln(shapes).sum(axis=1))
    assert np.mean((fits.diagnostics["levels"] > 0) & ~fits.diagnostics["alone"]) > 0.8


@pytest.mark.slow
def test_the_neck_of_a_bare_centred_hierarchy_is_not_lost(key):
    def logdensity(at, effect, error):
        spread = jnp.exp(at["log_spread"])
        prior = norm.logpdf(at["mean"], 0, 2) - spread + at["log_spread"]
        return prior + jnp.sum(norm.logpdf(at["trial"], at["mean"], spread) + norm.logpdf(effect, at["trial"], error))

    def fn(at):
        return {"mean": at["mean"], "spread": jnp.exp(at["log_spread"]), "trial": at["trial"]}

    batch, start = batches.trials(np.random.default_rng(0), 10), {"mean": 0.0, "log_spread": 0.0, "trial": np.zeros(12)}
    with warnings.catch_warnings(record=True, action="always") as caught:  # A neck may be warned of, but not missed.
        fits = js.estimate_many(key, logdensity, start, data=batch.data, fn=fn)
    assert fits.warned.sum() <= 2
    assert fits.warned.any() == any(issubclass(each.category, js.ReliabilityWarning) for each in caught)
    assert_calibrated(fits, *(part[~fits.warned] for part in batch.answers(10)), chosen=~fits.warned)


@pytest.mark.slow
def test_each_fault_is_that_of_its_own_data_set(key):
    def logdensity(x, group, sign, offset):
        return (offset - sign * jnp.sum((x[group] - 1) ** 2) / 2) - offset

    group = np.array([[0, 1], [1, 2], [1, 0], [0, 1]])
    with pytest.warns(js.ReliabilityWarning, match=r"2 of 4 data sets \(1, 2\)"):
        fits = js.estimate_many(key, logdensity, np.zeros(2), data=(group, [1.0, 1, -1, 1], [0.0, 0, 0, 1e7]))
    assert "out of range" in fits[1].warnings[0]
    assert "improper" in fits[2].warnings[0]
    for index in (0, 3):  # The last needs float64.
        assert_mean(fits[index], [1, 1], max_stderr=0.04)
        assert_evidence(fits[index], np.log(2 * np.pi), max_stderr=0.03)


@pytest.mark.slow
def test_pymc_data_of_many_sizes_leave_the_model_as_it_was(key):
    import pymc as pm

    rng = np.random.default_rng(0)
    data = [rng.normal(rng.normal(), size=size) for size in rng.integers(2, 20, 60)]
    with pm.Model(coords={"row": range(len(data[0]))}) as model:
        readings, mu = pm.Data("readings", data[0], dims="row"), pm.Normal("mu", 0, 3)
        pm.Deterministic("residual", readings - mu, dims="row")
        pm.Normal("y", mu, observed=readings, dims="row")
    fits = js.estimate_many(key, **js.from_pymc(model), data=[{"readings": y} for y in data])
    assert_calibrated(fits, *exact_level(data))
    assert not fits.diagnostics["alone"].any()
    assert "residual has another shape" in fits.notes[1]
    np.testing.assert_array_equal(readings.get_value(), data[0])


@pytest.mark.slow
def test_a_model_that_reads_its_data_in_numpy_is_fitted_one_at_a_time(key):
    data = np.random.default_rng(0).lognormal(size=(3, 4))
    fits = js.estimate_many(key, **js.from_numpyro(lambda y: level(np.log(y)), data[0]), data={"y": data})
    for fit, mean, log_evidence in zip(fits, *exact_level(np.log(data)), strict=True):
        assert_mean(fit, mean, max_stderr=0.03)
        assert_evidence(fit, log_evidence, max_stderr=0.03)
    assert "one at a time" in fits.notes[1]
