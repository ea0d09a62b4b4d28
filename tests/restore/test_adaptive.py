import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsamplers as js
from tests.exact import MAX_Z, assert_evidence, assert_mean, assert_sample_mean, z_scores

LAW, RESTORE = js.distributions, js.restore
BETA = js.examples.get("transformed-beta")
MOMENTS = [0, (np.pi**2 - 6) / 3]


def moments(x):
    return jnp.stack([x, x**2])


def chain(**changes):
    options = {"rate_bound": 2.0, "addition_bound": 0.5, "dominance_time": 10.0, "burn_in": 5000.0, "duration": 5000.0}
    return RESTORE.adaptive(BETA.logdensity, LAW.gaussian(0.5), **{"capacity": 3000, **options, **changes})


def meshed(**changes):
    return chain(**{"mesh": True, "output_rate": 0.7} | changes)


def population(**changes):
    options = {"rate_bound": 2.0, "burn_in": 600.0, "duration": 300.0, "num_chains": 32, "capacity": 512}
    return RESTORE.adaptive_population(BETA.logdensity, LAW.gaussian(0.5), **options | changes)


def run(key, sampler):
    return js.run(key, sampler, num_replicates=32, fn=moments)


@pytest.mark.parametrize("form", [chain, meshed, population])
@pytest.mark.slow
def test_transformed_beta_is_learnt_from_a_displaced_law(key, precision, form):
    result = run(key, form())
    assert_mean(result, MOMENTS, max_stderr=0.015)
    assert (result.method, result.guarantee, result.log_evidence) == ("adaptive-restore", "asymptotic", None)
    assert abs(result.draws.std() - BETA.sd) < 0.06


@functools.cache
def walk(mesh):
    """Every step of 400 short processes, with the steps on the first axis. The store soon overflows."""
    sampler = chain(mesh=mesh, output_rate=2.5, dominance_time=8.0, burn_in=4.1, duration=19.9, capacity=2)

    def one(key):
        def step(state, key):
            after, info, event = sampler.advance(key, state)
            return after, (state, info, event)

        return jax.lax.scan(step, sampler.init(key), jax.random.split(key, sampler.max_steps))[1]

    keys = jax.random.split(jax.random.key(2026), 400)
    state, info, event = jax.device_get(jax.jit(jax.vmap(one, out_axes=1))(keys))
    return state, info, event, np.cumsum(event.wait, axis=0, dtype=np.float64)


@pytest.mark.slow
def test_output_is_on_the_mesh_and_the_other_events_keep_their_rate():
    _, info, event, times = walk(True)
    np.testing.assert_allclose(times.T[info.weight.T > 0], np.tile(0.4 * np.arange(11, 61), 400), atol=1e-4)
    np.testing.assert_allclose(times.T[info.done.T], np.full(400, 24.0), atol=1e-4)
    assert_sample_mean(info.done.argmax(axis=0) + 1 - 60, 2.5 * 24, max_stderr=0.5)
    assert not (event.ends | info.counters["additions"])[info.weight > 0].any()
    assert_sample_mean(((event.point - event.start)[..., 0] ** 2 - event.wait).ravel(), 0, max_stderr=0.002)


@pytest.mark.slow
def test_poisson_output_has_its_rate_and_waits_for_the_burn_in():
    _, info, _, times = walk(False)
    assert_sample_mean(info.weight.sum(axis=0), 2.5 * 19.9, max_stderr=0.5)
    assert stats.kstest(times[info.weight > 0], stats.uniform(4.1, 19.9).cdf).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("mesh", [False, True])
def test_the_store_takes_over_as_equation_10_says_and_keeps_an_even_sample(mesh):
    state, info, event, times = walk(mesh)
    began, stored = times - event.wait, (event.start[..., None, :] == state.store).any(axis=(-2, -1))
    assert_sample_mean((stored - began / (8 + began))[event.begins & (state.added > 0)], 0, max_stderr=0.01)
    kept = (event.point[:-1, :, None] == state.store[1:]).any(axis=(-2, -1))
    chance = np.minimum(2 / (state.added[:-1] + 1), 1)
    assert_sample_mean((kept - chance)[info.counters["additions"][:-1]], 0, max_stderr=0.01)


@pytest.mark.slow
def test_an_event_multiplies_a_members_worth_by_its_factor_however_large(key):
    """What survives and what is stored add up to φ = 1 - κ̃ / K, which here runs from 3 to far below -1."""
    size, options = 4096, {"rate_bound": 0.25, "burn_in": 40.0, "duration": 40.0, "truncate": False}
    sampler = RESTORE.adaptive_population(lambda x: -(x**2) / 2, LAW.gaussian(0.0), num_chains=size, **options)
    start, step = sampler.init(key)._replace(weights=jnp.ones(size), filled=jnp.int32(size)), jax.jit(sampler.step)
    assert not step(key, start._replace(age=jnp.int32(9)))[1].weight.any()
    state, info = jax.device_get(step(key, start._replace(age=jnp.int32(10))))
    assert np.all(info.weight == 4)
    points = info.point[:, 0]
    worth = np.where(state.fresh, 0, state.weights) + (points[:, None] == state.store[:, 0]) @ state.store[:, 1]
    assert_sample_mean(worth - (1 - 2 * (points**2 - 1)), 0, max_stderr=0.005)


def test_a_store_that_never_takes_over_fails_the_same_test(key):
    with pytest.warns(js.ReliabilityWarning, match="should average zero"):
        result = run(key, chain(dominance_time=1e12))
    assert z_scores(result, MOMENTS).min() > 2 * MAX_Z


@pytest.mark.parametrize(
    ("form", "change", "words", "guarantee"),
    [
        (chain, {"rate_bound": 1.8, "burn_in": 500.0}, "regeneration rate was truncated.*rate_bound", "approximate"),
        (
            chain,
            {"addition_bound": 0.45, "burn_in": 500.0},
            "addition rate was truncated.*addition_bound",
            "approximate",
        ),
        (chain, {"burn_in": 12_000.0}, "store of 3,000 points filled up", "asymptotic"),
        (population, {"rate_bound": 1.8}, "truncated in .* Raise rate_bound", "approximate"),
        (population, {"burn_in": 30.0}, "renewed only", "asymptotic"),
    ],
)
@pytest.mark.slow
def test_broken_bounds_are_reported(key, form, change, words, guarantee):
    with pytest.warns(js.ReliabilityWarning, match=words):
        assert run(key, form(**change)).guarantee == guarantee


def test_signed_weights_make_up_for_a_bound_that_is_too_low(key):
    low = {"rate_bound": 1.0, "duration": 600.0}
    result = run(key, population(**low, truncate=False))
    assert_mean(result, MOMENTS, max_stderr=0.03)
    assert result.guarantee == "asymptotic"
    with pytest.warns(js.ReliabilityWarning):
        assert z_scores(run(key, population(**low)), MOMENTS)[1] > 2 * MAX_Z


@pytest.mark.slow
def test_population_beats_the_published_error_on_the_mixture(key):
    example = js.examples.get("two-gaussians")
    law = LAW.gaussian(np.zeros(2), 3.0)
    options = {"rate_bound": 7.0, "burn_in": 500.0, "duration": 150.0, "num_chains": 32, "capacity": 512}
    sampler = RESTORE.adaptive_population(example.logdensity, law, **options, truncate=False)
    result = js.run(key, sampler, num_replicates=32)
    assert_mean(result, example.mean, max_stderr=0.0555 / 2)
    assert np.sqrt(np.mean((result.mean - example.mean) ** 2)) < 0.0555


@pytest.mark.parametrize(
    ("form", "change", "words"),
    [
        (chain, {"rate_bound": -1.0}, "rate_bound must be positive"),
        (chain, {"addition_bound": 0.0}, "addition_bound must be positive"),
        (chain, {"burn_in": -1.0}, "burn_in must not be negative"),
        (chain, {"duration": 1e12}, "shorten burn_in or duration"),
        (meshed, {"duration": 0.5}, "holds no point of the mesh"),
        (population, {"rate_bound": 0.0}, "rate_bound must be positive"),
        (population, {"capacity": 16}, "capacity must be at least 32"),
    ],
)
def test_bad_arguments_are_named(form, change, words):
    with pytest.raises(ValueError, match=words):
        form(**change)


@pytest.mark.parametrize(("form", "precision"), [(chain, "float32"), (population, "float64")], indirect=["precision"])
@pytest.mark.slow
def test_a_frozen_law_gives_the_evidence_with_no_bias_from_a_short_adaptation(key, precision, form):
    frozen = RESTORE.freeze(key, form(burn_in=300.0, duration=300.0))
    result = js.run(key, frozen, num_replicates=100_000, fn=moments)
    assert_mean(result, MOMENTS, max_stderr=0.01)
    assert_evidence(result, BETA.log_evidence, max_stderr=0.006)
    assert result.guarantee == "regenerative"


@pytest.mark.slow
def test_freezing_needs_an_adaptive_process_that_has_learnt_something(key):
    with pytest.raises(TypeError, match="adaptive or adaptive_population"):
        RESTORE.freeze(key, LAW.gaussian(0.0))
    with pytest.raises(js.SamplingError, match="a law needs 40"):
        RESTORE.freeze(key, chain(burn_in=1.0, duration=1.0))
