"""What is done after a fit, on results that have no run behind them."""

import datetime
import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsamplers as js
from benchmarks.gallery import checks
from jaxsamplers.results import coordinates, parameters
from tests.exact import assert_sample_mean
from tests.interop.unfitted import unfitted
from tests.results.made_up import made_up

numpyro, pm, pd, _ = map(pytest.importorskip, ("numpyro", "pymc", "pandas", "arviz"))
pytest.importorskip("matplotlib").use("agg")
dist, sample = numpyro.distributions, numpyro.sample


@pytest.mark.slow
@pytest.mark.parametrize(
    ("library", "name"),
    [(checks.InPyMC, name) for name in "varying_intercepts latent_autoregression truncated_counts".split()]
    + [(checks.InNumPyro, name) for name in ("hidden_markov_chain", "autoregression")],
)
def test_a_kind_of_the_gallery_agrees_with_its_library_from_the_density_to_the_pictures(x64, library, name):
    problem = (kind := library(name)).read()
    checks.logdensity(kind, problem)
    checks.report(kind, unfitted(problem))


LABELS = {
    "nanoseconds": pd.date_range("2024-01-01", periods=3, unit="ns"),
    "a time zone": pd.date_range("2024-03-30", periods=3, tz="Europe/Paris"),
    "months": pd.period_range("2024-01", periods=3, freq="M"),
    "dates": [datetime.date(2024, 1, day) for day in (1, 2, 3)],
    "bins": pd.cut([1, 5, 9], 3).categories,
    "durations": pd.to_timedelta([1, 2, 3], "h"),
    "levels": pd.MultiIndex.from_arrays([["a", "a", "b"], pd.date_range("2024-01-01", periods=3)]),
}


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_labels_come_back_from_a_file_as_they_were(tmp_path, labels):
    saved = {
        "dims": {"a": ("k",)},
        "coords": {"k": coordinates.plain(tuple(labels))},
        "indexes": {"k": coordinates.described(tuple(labels))},
    }
    made_up({"a": np.zeros(3)}, _labels=saved).save(tmp_path / "result.npz")
    posterior = (result := js.load(tmp_path / "result.npz")).to_arviz().posterior
    assert posterior["k"].values.tolist() == list(labels)  # PyMC compares them so
    np.testing.assert_array_equal(posterior["a"].sel(k=labels[1]).values.ravel(), result.draws["a"][:, 1])


@pytest.mark.slow
def test_pymc_predicts_from_the_posterior_of_a_loaded_result_and_the_report_has_the_fitted_data(tmp_path):
    readings, slopes = np.array([5.0, -5, 8]), np.array([1.0, 2, 3])
    with pm.Model(coords={"day": LABELS["nanoseconds"]}) as model:
        level = pm.Normal("a", pm.Data("centre", np.zeros(3), dims="day"), 10, dims="day")
        pm.Normal("y", level * slopes, 0.01, observed=readings, dims="day")
    (result := unfitted(js.from_pymc(model))).save(tmp_path / "result.npz")
    mean = result.parameters["a"] * slopes
    new = pm.sample_posterior_predictive(
        js.load(tmp_path / "result.npz").to_arviz(num_chains=1), model, progressbar=False
    )
    np.testing.assert_allclose(new.posterior_predictive["y"][0], mean, atol=0.1)
    readings += 10
    slopes *= 100
    data = result.to_arviz(num_chains=1)
    np.testing.assert_array_equal(data.observed_data["y"], readings - 10)
    np.testing.assert_allclose(data.log_likelihood["y"][0], stats.norm.logpdf(readings - 10, mean, 0.01))
    np.testing.assert_allclose(data.posterior_predictive["y"][0], mean, atol=0.1)


def test_numpyro_reports_the_fitted_data_and_draws_an_observed_parent_again():
    held = {"x": np.array([30.0, 40])}

    def model():
        sample("y", dist.Normal(sample("x", dist.Normal(sample("mu", dist.Normal())), obs=held["x"])), obs=held["x"])

    result = unfitted(js.from_numpyro(model), 2000)
    held["x"] += 1
    held["x"] = np.zeros(7)
    data = result.to_arviz(num_chains=1)
    np.testing.assert_array_equal(data.observed_data["x"], [30, 40])
    np.testing.assert_allclose(data.log_likelihood["y"], stats.norm.logpdf(0), rtol=1e-6)
    new = {name: rows.values[0] for name, rows in data.posterior_predictive.items()}
    assert_sample_mean((new["y"] - new["x"]) ** 2, 1, max_stderr=0.04)
    assert_sample_mean((new["y"] - result.parameters["mu"][:, None]) ** 2, 2, max_stderr=0.08)


def test_a_long_deterministic_is_computed_when_it_is_asked_for(monkeypatch):
    monkeypatch.setattr(parameters, "_MOST_KEPT", 1000)
    grid = np.linspace(1, 2, 5000)

    def model():
        numpyro.deterministic("a_line", (slope := sample("slope", dist.Normal())) * grid)
        numpyro.deterministic("double", 2 * slope)

    result = unfitted(js.from_numpyro(model))
    assert sum(leaf.size for leaf in jax.tree.leaves(vars(result)["_parameters"])) == 800
    assert [line.split()[0] for line in result.summary(3).splitlines()[3:5]] == ["slope", "a_line[0]"]
    line = result.draws["slope"][:, None] * grid
    np.testing.assert_allclose(result.quantiles(0.5)[0]["a_line"], np.median(line, axis=0), rtol=1e-4)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(result)).parameters["a_line"], line, rtol=1e-6)


def test_a_name_that_starts_with_a_digit_is_kept():
    """As Bambi's are."""
    result = made_up({"1|school": np.zeros(2)})
    assert list(result.to_xarray().data_vars) == ["1|school"]


@pytest.mark.slow
@pytest.mark.parametrize("centred", [False, True])
def test_bambi_predicts_from_a_result_or_the_table_says_why_it_cannot(centred):
    table = pd.DataFrame({"x": np.linspace(1, 2, 9), "g": list("abc") * 3, "y": np.cos(np.arange(9))})
    formula = pytest.importorskip("bambi").Model("y ~ x + (1|g)", table, center_predictors=centred)
    formula.build()
    result = unfitted(js.from_pymc(formula.backend.model))
    assert ("center_predictors=False" in result.summary()) == centred
    data, drawn = result.to_arviz(num_chains=1), result.parameters
    formula.predict(data, data=pd.DataFrame({"x": [3.0], "g": ["b"]}))
    np.testing.assert_allclose(data.posterior["mu"][0, :, 0], drawn["Intercept"] + 3 * drawn["x"] + drawn["1|g"][:, 1])
