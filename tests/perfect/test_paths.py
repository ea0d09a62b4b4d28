import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxsamplers as js
from jaxsamplers.base import random
from jaxsamplers.examples import state_space
from jaxsamplers.perfect.paths import scouting, tuning
from jaxsamplers.perfect.paths.memory import Budget
from jaxsamplers.smc.model import prepare
from tests import hidden_markov as hmm
from tests.exact import assert_mean, assert_sample_mean, compilations


def first_pilot_alone(model):
    """A memory budget that keeps the pilot filters from growing."""
    return Budget(prepare(model), 0).lane_bytes(scouting.FIRST_SIZE)


def few_particles(key, potentials=hmm.POTENTIALS, **options):
    return js.perfect_sample(key, hmm.model(potentials), **{"num_particles": 4, "lanes": 64} | options)


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [pytest.param("imputation", {}, marks=pytest.mark.slow), ("multigamma", {"diagnostic": False})],
)
@pytest.mark.slow
def test_whole_paths_match_enumeration_with_few_particles(key, algorithm, options):
    """The plain filter fails this test at the same sizes, in tests/smc."""
    result = few_particles(key, num_draws=4000, method=algorithm, **options)
    assert hmm.path_p_value(result.draws) > hmm.LEAST_P
    assert (result.method, result.guarantee) == (f"perfect-{algorithm}", "exact")
    assert (result.diagnostics["beta_source"], result.diagnostics["num_particles"]) == ("estimated", 4)
    assert (result.diagnostics["diagnosed_states"] > 4000) == options.get("diagnostic", True)
    assert result.diagnostics["pilot_log_evidence"] == pytest.approx(np.log(hmm.EVIDENCE), abs=0.03)


@pytest.mark.slow
def test_linear_gaussian_draws_match_the_kalman_smoother(key, x64):
    example = state_space.linear_gaussian(6)
    result = js.perfect_sample(key, example.model, num_draws=400, all_particles=True)
    standard = (result.draws - example.mean) / example.sd
    assert_sample_mean(standard, 0.0, max_stderr=0.06)
    assert_sample_mean(standard**2, 1.0, max_stderr=0.09)
    assert stats.kstest(standard[:, 0], "norm").pvalue > hmm.LEAST_P
    assert_mean(result, example.mean, max_stderr=example.sd / np.sqrt(2 * 400))
    assert result.diagnostics["beta"] <= 0.51 * result.diagnostics["pilot_atom_probability"]
    assert result.diagnostics["pilot_atom_probability"] > 0.25


@pytest.mark.slow
def test_the_pilot_finds_the_worst_path(key):
    """With two particles, the free one must start at the atom and then beat the reference at every time."""
    model = prepare(hmm.model())
    tuned = tuning.tune(random.generator(key), model, 2, None, Budget(model, first_pilot_alone(hmm.model())), 10)
    psi = np.exp(tuned.log_psi)
    least = np.prod(psi / (psi + hmm.POTENTIALS.max(axis=1))) / 2
    # The estimate rests on 4,096 sweeps from each path, so a fifth is three standard errors.
    assert tuned.least_chance == pytest.approx(least, rel=0.2)
    assert 0.35 * least < tuned.beta < 0.55 * least


@pytest.mark.parametrize("number", [1, 7])
def test_few_draws_are_all_returned_without_a_warning(key, number):
    result = few_particles(key, num_draws=number)
    assert (result.draws.shape, result.draws.dtype, result.warnings) == ((number, 3), np.int32, ())
    assert "was estimated" in result.notes[0]


def test_new_data_compiles_nothing(key):
    few_particles(key)
    with compilations() as compiled:
        few_particles(key, hmm.POTENTIALS[::-1])
    assert compiled == []


def test_too_large_a_given_beta_is_reported_with_its_bound(key):
    with pytest.warns(js.ReliabilityWarning, match="diagnostic failed.*raise num_particles"):
        result = few_particles(key, beta=0.6, num_draws=50)
    assert (result.guarantee, result.diagnostics["beta_source"]) == ("approximate", "given")
    assert 0 < result.diagnostics["total_variation_bound"] <= 1


def test_a_resumed_run_equals_an_unbroken_one(key, tmp_path, monkeypatch):
    whole, path = few_particles(key, num_draws=40), tmp_path / "paths.npz"
    few_particles(key, num_draws=15, checkpoint=path)
    monkeypatch.delattr(tuning, "tune")
    resumed = few_particles(key, num_draws=40, checkpoint=path)
    np.testing.assert_array_equal(resumed.draws, whole.draws)
    assert resumed.num_evaluations == whole.num_evaluations
    with pytest.raises(ValueError, match="other data"):
        few_particles(key, hmm.POTENTIALS[::-1], num_draws=40, checkpoint=path)


@pytest.mark.parametrize(("value", "words"), [(0.0, "particles died at time 2"), (np.nan, "NaN or .inf at time 2")])
def test_failures_name_their_time(key, value, words):
    with pytest.raises(js.SamplingError, match=words):
        few_particles(
            key, np.vstack([hmm.POTENTIALS[:2], np.full(3, value)]), memory_budget=first_pilot_alone(hmm.model())
        )


@pytest.mark.slow
def test_a_filter_that_collapses_is_refused(key, x64):
    outlier = dataclasses.replace(state_space.linear_gaussian(6).model, args=(np.array([0.0, 0, 0, 15, 0, 0]),))
    with pytest.raises(js.SamplingError, match=r"one particle held .* at time 3"):
        js.perfect_sample(key, outlier, memory_budget=first_pilot_alone(outlier))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"beta": 0.0}, "beta must be strictly between"),
        ({"beta": 1.2}, "beta must be strictly between"),
        ({"beta": 0.2, "epsilon": 0.3}, "epsilon must be less than beta"),
        ({"epsilon": 0.1}, "give beta with it"),
        ({"num_particles": 1}, "num_particles must be at least 2"),
        ({"num_draws": 0}, "num_draws must be at least 1"),
        ({"method": "cftp"}, "method must be"),
        ({"forgetting_bound": 3.0}, "not both"),
        ({"num_particles": 10**7}, "One lane of 10,000,000 particles"),
        ({"num_particles": 10**6}, "Lower lanes"),
    ],
)
def test_bad_arguments_are_refused_at_once(key, options, words, monkeypatch):
    monkeypatch.delattr(tuning, "tune")
    with pytest.raises(ValueError, match=words):
        few_particles(key, **options)


@given(st.floats(1, 100), st.integers(1, 2000))
def test_the_count_from_a_bound_is_the_least_that_satisfies_equation_23(bound, horizon):
    def minorisation(size):
        return ((size - 1) / (size + 2 * (bound - 1))) ** horizon

    size = tuning.particles_for(bound, horizon)
    assert minorisation(size - 1) - 1e-9 < 0.75 <= minorisation(size) + 1e-9


@given(st.integers(2, 10**5), st.integers(1, 10**6), st.floats(1, 1e4), st.sampled_from(["cpu", "gpu"]))
def test_lanes_fit_the_budget(size, draws, room, platform):
    model = prepare(hmm.model())
    budget = Budget(model, room * Budget(model, 0).lane_bytes(size))
    assert 0 < budget.lanes(size, draws, platform) * budget.lane_bytes(size) <= budget.limit
    assert budget.most_particles >= size


@pytest.mark.parametrize(
    ("name", "bound"), [("absorbing-medium", 15.5), ("censored-sensors", 38), ("linear-gaussian", None)]
)
@pytest.mark.slow
def test_examples_know_their_answers(key, name, bound):
    example = js.examples.get(name)
    assert example.forgetting_bound == pytest.approx(bound, abs=0.05)
    runs = [js.smc.particle_filter(key, example.model, num_particles=4096) for key in jax.random.split(key, 12)]
    evidence = np.exp([run.log_evidence - example.log_evidence for run in jax.device_get(runs)])
    assert_sample_mean(evidence, 1.0, max_stderr=0.2)
    last = [np.average(run.states[-1], weights=np.exp(run.log_weights[-1])) for run in jax.device_get(runs)]
    assert_sample_mean(last, example.mean[-1], max_stderr=0.01)
