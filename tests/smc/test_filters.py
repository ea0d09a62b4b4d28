import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsamplers as js
from jaxsamplers.smc import keys, resampling
from jaxsamplers.smc.filters import Particles
from jaxsamplers.smc.model import prepare
from tests import hidden_markov as hmm
from tests.exact import assert_sample_mean

RUNS = 40_000


def test_filter_evidence_is_unbiased_but_its_paths_are_not_exact(key):
    def run(key):
        particles = js.smc.particle_filter(key, hmm.model(), num_particles=4)
        return js.smc.pick_path(jax.random.fold_in(key, 99), particles), particles.log_evidence

    paths, log_evidence = jax.device_get(jax.jit(jax.vmap(run))(jax.random.split(key, RUNS)))
    assert_sample_mean(np.exp(log_evidence), hmm.EVIDENCE, max_stderr=0.001)
    assert np.isneginf(log_evidence).any()
    assert hmm.path_p_value(paths[np.isfinite(log_evidence)][:4000]) < hmm.LEAST_P**2


def test_a_lineage_is_picked_by_its_last_weight(key):
    law, states = np.array([0.6, 0.1, 0.3]), np.array([[10, 11, 12], [0, 1, 2]])
    particles = Particles(states, np.array([[2, 0, 0]]), np.log([law[::-1], law]), np.zeros(2), 0.0)
    paths = np.asarray(jax.jit(jax.vmap(js.smc.pick_path, (0, None)))(jax.random.split(key, 4000), particles))
    assert hmm.p_value(paths[:, 1], law) > hmm.LEAST_P
    np.testing.assert_array_equal(paths[:, 0], np.array([12, 10, 10])[paths[:, 1]])


def test_two_particles_keep_the_law_and_average_without_bias(key, x64):
    kernel = js.smc.iterated_conditional_smc(hmm.model(), num_particles=2)

    def run(key, path):
        average = js.smc.all_particle_average(key, hmm.model(), path, num_particles=2)
        return kernel.step(key, kernel.init(path))[0].position, average

    exact = np.random.default_rng(np.asarray(jax.random.key_data(key))).choice(hmm.PATHS, RUNS, p=hmm.LAW)
    moved, averages = jax.jit(jax.vmap(run))(jax.random.split(key, RUNS), exact)
    assert hmm.path_p_value(moved) > hmm.LEAST_P
    assert np.any(moved != exact, axis=1).mean() > 0.2
    assert_sample_mean(averages, hmm.LAW @ hmm.PATHS, max_stderr=0.005)


def test_conditional_smc_keeps_a_pytree_reference_in_slot_zero(key):
    model = js.FeynmanKac(
        initial=lambda key: {"count": 0, "level": jnp.zeros(2)},
        transition=lambda key, t, x: {"count": t, "level": x["level"] + jax.random.uniform(key, (2,))},
        log_potential=lambda t, x: -1e4 - x["level"].sum(),
        horizon=4,
    )
    reference = {"count": np.arange(4), "level": np.linspace(0, 2, 8).reshape(4, 2)}
    particles = jax.device_get(js.smc.conditional_smc(key, model, reference, num_particles=50))
    np.testing.assert_allclose(particles.states["level"][:, 0], reference["level"], rtol=1e-6)
    assert not particles.ancestors[:, 0].any()
    assert np.all(particles.states["count"] == np.arange(4)[:, None])
    assert particles.states["count"].dtype == np.int32
    steps = particles.states["level"][1:] - particles.states["level"][np.arange(3)[:, None], particles.ancestors]
    assert np.all((steps >= 0) & (steps <= 1))
    assert -40_010 < particles.log_evidence < -40_000


@pytest.mark.parametrize(("value", "words"), [(0.0, "died at time 1"), (np.nan, "NaN .* time 1"), (np.inf, "time 1")])
def test_failures_name_their_time(key, value, words):
    potentials = hmm.POTENTIALS.copy()
    potentials[1], potentials[2] = value, np.nan
    with pytest.raises(js.SamplingError, match=words):
        js.smc.particle_filter(key, hmm.model(potentials), num_particles=4)


@jax.jit(static_argnums=2)
def resample(key, log_weights, number):
    return resampling.draw(key, resampling.normalise(log_weights)[0], number)


@given(st.lists(st.sampled_from([-np.inf, -200.0, -1.0, 0.0, 1.0]), min_size=37, max_size=37), st.floats(-1e4, 1e4))
def test_resampling_gives_each_particle_its_share(log_weights, shift):
    log_weights = np.append(log_weights, [0.0, 0.0, -np.inf])
    law = np.where(log_weights > -100, np.exp(log_weights), 0.0)
    chosen = resample(jax.random.key(2026), (log_weights + round(shift)).astype(np.float32), RUNS)
    assert hmm.p_value(chosen, law / law.sum()) > hmm.LEAST_P / 25


def test_unrolled_keys_give_the_numbers_of_jax(key, x64):
    def numbers(key):
        first, second = jax.random.split(key)
        return jax.random.bits(first, (3,), np.uint64), jax.random.bits(jax.random.fold_in(second, 7), (), np.uint32)

    ours, theirs = jax.jit(lambda key: (numbers(keys.unrolled(key)), numbers(key)))(key)
    chex.assert_trees_all_equal(ours, theirs)


GOOD = {
    "initial": lambda key: 0,
    "transition": lambda key, t, x: x + 0.5,
    "log_potential": lambda t, x: -x,
    "horizon": 2,
}


def test_a_whole_number_start_grows_into_a_float_and_any_sampler_is_accepted():
    assert prepare(js.FeynmanKac(**GOOD)).initial.output.dtype == np.float32
    counts = prepare(js.FeynmanKac(**GOOD | {"transition": lambda key, t, x: jax.random.poisson(key, x + 1.0)}))
    assert counts.initial.output.dtype == np.int32


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"horizon": 0}, ValueError, "horizon must be at least 1"),
        ({"initial": 0.0}, TypeError, "initial must be a function"),
        ({"transition": lambda key, t, x: jnp.ones(2)}, ValueError, "keep the shape"),
        ({"log_potential": lambda t, x: jnp.ones(2)}, ValueError, "must return a scalar"),
        ({"log_potential": lambda t, x: x > 0}, TypeError, "for an indicator"),
        ({"log_potential": lambda t, x: np.ones(2)[t]}, TypeError, "jnp.asarray"),
    ],
)
def test_bad_models_are_named(key, change, error, words):
    with pytest.raises(error, match=words):
        js.smc.particle_filter(key, js.FeynmanKac(**GOOD | change), num_particles=4)


@pytest.mark.parametrize(("reference", "words"), [([0, 0], "one state for each time"), ([0, 1, 0], "zero .* time 1")])
def test_bad_references_are_named(key, reference, words):
    with pytest.raises(ValueError, match=words):
        js.smc.conditional_smc(key, hmm.model(), np.array(reference), num_particles=4)
