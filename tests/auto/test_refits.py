"""What a second fit reuses: an earlier map, a compiled program, and the tuned sampler."""

import pickle
import signal

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxsamplers as js
from jaxsamplers.auto.explore import survey
from tests.exact import assert_evidence, assert_mean, compilations
from tests.processes import handling


def pair(x, centres):
    return jnp.logaddexp(*norm.logpdf(x, centres[:, None], 0.5).sum(axis=1))


def fit(key, centres, **options):
    return js.estimate(key, pair, np.zeros(2), args=(np.array(centres, float),), target_ess=2000, **options)


def test_a_saved_map_spares_the_first_fit_and_the_sampler_runs_again(key, tmp_path, monkeypatch):
    (first := fit(key, [1, 1])).save(tmp_path / "fit.npz")
    monkeypatch.setattr(survey, "settle", None)
    for earlier in (js.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(first))):
        assert_mean(again := fit(key, [1.1, 1.1], warm_start=earlier), [1.1, 1.1], max_stderr=0.015)
        assert_evidence(again, np.log(2), max_stderr=0.03)
        assert earlier.sampler is None
    assert_mean(js.run(key, first.sampler, num_replicates=500), [1, 1], max_stderr=0.015)
    with pytest.raises(ValueError, match=r"parameters \{'x': \(2,\)\}, but this one has \{'x': \(3,\)\}"):
        js.estimate(key, pair, np.zeros(3), args=(np.ones(2),), warm_start=first)
    with pytest.raises(TypeError, match="warm_start"):
        fit(key, [1, 1], warm_start="fit.npz")


@pytest.mark.slow
@pytest.mark.parametrize("centres", [[1, 7], [-4, 4], [300, 300]], ids=["a new mode", "split", "far away"])
def test_a_misleading_map_only_costs_time(key, centres):
    result = fit(key, centres, warm_start=fit(key, [1, 1]))
    assert_mean(result, [np.mean(centres)] * 2, max_stderr=0.12)
    assert_evidence(result, np.log(2), max_stderr=0.03)


def test_an_interrupted_tuning_resumes_from_its_map(key, tmp_path, monkeypatch):
    search = survey._search
    with monkeypatch.context() as patch, handling(signal.SIGINT, signal.default_int_handler):
        patch.setattr(survey, "_search", lambda *arguments: signal.raise_signal(signal.SIGINT) or search(*arguments))
        with pytest.raises(KeyboardInterrupt):
            fit(key, [1, 1], checkpoint=tmp_path / "run.npz")
    monkeypatch.setattr(survey, "settle", None)
    assert_mean(fit(key, [1, 1], checkpoint=tmp_path / "run.npz"), [1, 1], max_stderr=0.015)


def test_a_changed_number_in_a_model_compiles_nothing(key):
    def result(width, gain):
        def model():
            numpyro.sample("y", dist.Normal(gain * numpyro.sample("mu", dist.Normal(0, width))), obs=2.0)

        return js.estimate(key, **js.from_numpyro(model), target_ess=2000)

    result(3, 2.0)
    with compilations() as compiled:
        again = result(1, 0.5)
    assert not compiled
    assert_mean(again, 1 / 1.25, max_stderr=0.03)
    assert_evidence(again, stats.norm.logpdf(2, 0, 1.25**0.5), max_stderr=0.02)
