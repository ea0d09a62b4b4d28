"""Unbiased estimates from a user's own coupled kernel, and from coupled backward sampling."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsamplers as js
from jaxsamplers.examples.state_space import linear_gaussian
from tests import hidden_markov
from tests.exact import MAX_Z, assert_mean, compilations, slow_but


def gibbs(key, first, second, rho):
    """A sweep over a pair of standard normals with this correlation."""
    for index, own in enumerate(jax.random.split(key)):
        means = rho * first[1 - index], rho * second[1 - index]
        draw = js.couplings.reflection_maximal(own, *means, scale=jnp.sqrt(1 - rho**2))
        first, second = first.at[index].set(draw.first), second.at[index].set(draw.second)
    return first, second


def moments(x):
    return jnp.append(x, x[0] * x[1])


FAR = js.distributions.gaussian(np.full(2, 4.0))


@pytest.mark.parametrize("precision", slow_but(["float32", "float64"], "float32"), indirect=True)
def test_a_coupled_gibbs_sampler_is_unbiased_with_no_burn_in(key, precision):
    def run(rho, **times):
        pairs = js.unbiased.coupled_mcmc(None, gibbs, FAR, args=(rho,), **times)
        return js.run(key, pairs, num_replicates=20_000, fn=moments)

    assert_mean(run(0.8, k=0, m=5, lag=1), [0, 0, 0.8], max_stderr=np.array([0.05, 0.05, 0.08]))
    with compilations() as names:
        result = run(0.5, k=1, m=9, lag=3)
    assert not names
    assert_mean(result, [0, 0, 0.5], max_stderr=0.01)
    # After t sweeps the second coordinate is a Gaussian of mean 4 rho^(2t) and variance 1.
    times = np.arange(4)
    bound = js.unbiased.total_variation_bound(result, times)
    assert np.all(bound > 2 * stats.norm.cdf(2 * 0.25**times) - 1)
    assert bound[-1] < 0.2


def heat_bath(key, first, second):
    """One random site of a ring of boolean spins, updated from a common uniform."""
    site, uniform = jax.random.randint(key, (), 0, 5), jax.random.uniform(jax.random.fold_in(key, 1))

    def update(up):
        field = 0.4 * ((2 * jnp.roll(up, 1) - 1) + (2 * jnp.roll(up, -1) - 1))[site] + 0.2
        return up.at[site].set(uniform < jax.nn.sigmoid(2 * field))

    return js.couplings.Coupled(new := update(first), other := update(second), jnp.all(new == other))


@pytest.mark.slow
def test_states_may_be_boolean(key):
    spins = np.array(list(itertools.product([-1, 1], repeat=5)))
    law = special.softmax(0.4 * (spins * np.roll(spins, 1, axis=1)).sum(axis=1) + 0.2 * spins.sum(axis=1))
    pairs = js.unbiased.coupled_mcmc(None, heat_bath, lambda key: jnp.zeros(5, bool), k=5, m=40, lag=10)
    result = js.run(key, pairs, num_replicates=20_000)
    assert_mean(result, law @ (spins > 0), max_stderr=0.006)
    assert result.draws.dtype == bool


def _unfaithful(key, first, second):
    return tuple(jax.random.randint(key, (2,), 0, 3))


@pytest.mark.parametrize(
    ("kernel", "error", "words"),
    [
        (_unfaithful, js.SamplingError, "must stay together"),
        pytest.param(
            lambda key, x, y: js.couplings.Coupled(x / 2, y / 2, True),
            js.SamplingError,
            "had met",
            marks=pytest.mark.slow,
        ),
        pytest.param(lambda key, x, y: (jnp.log(x), jnp.log(y)), js.SamplingError, "NaN", marks=pytest.mark.slow),
        (lambda key, x, y: x, TypeError, "two states"),
        (lambda key, x, y: (x[None], y), ValueError, "structure and shapes"),
    ],
)
def test_a_faulty_kernel_is_named(key, kernel, error, words):
    with pytest.raises(error, match=words):
        js.run(key, js.unbiased.coupled_mcmc(None, kernel, js.distributions.gaussian(0.0), k=5, m=9), num_replicates=99)


def _log_move(time, previous, state, potentials):
    return jnp.log(jnp.array(hidden_markov.MOVES.copy())[previous, state])


@pytest.mark.slow
def test_backward_sampling_keeps_the_law_of_a_hidden_markov_model(key, precision):
    starts = hidden_markov.PATHS[np.random.default_rng(0).choice(27, 60_000, p=hidden_markov.LAW)]

    def p_value(log_transition):
        kernel = js.smc.iterated_conditional_smc(hidden_markov.model(), num_particles=2, log_transition=log_transition)
        moved = jax.vmap(lambda key, path: kernel.step(key, kernel.init(path))[0].position)
        return hidden_markov.path_p_value(moved(jax.random.split(key, len(starts)), starts))

    assert p_value(_log_move) > hidden_markov.LEAST_P
    assert p_value(lambda time, previous, state, data: _log_move(time, state, previous, data)) < 1e-9


@pytest.mark.slow
def test_a_few_particles_give_unbiased_chances_of_each_path(key):
    potentials, paths = hidden_markov.POTENTIALS + 0.05, hidden_markov.PATHS
    mass = hidden_markov.FIRST[paths[:, 0]] * hidden_markov.MOVES[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    mass *= potentials[np.arange(3), paths].prod(axis=1)
    pairs = js.unbiased.coupled_smoother(hidden_markov.model(potentials), _log_move, num_particles=3, k=0, m=2)
    result = js.run(key, pairs, num_replicates=130_000, fn=lambda path: path @ np.array([9, 3, 1]) == np.arange(27))
    assert_mean(result, mass / mass.sum(), max_stderr=0.003)


@pytest.mark.slow
def test_a_thousand_steps_agree_with_the_kalman_smoother(key, precision):
    example = linear_gaussian(1000)
    pairs = js.unbiased.coupled_smoother(
        example.model, lambda t, previous, x, y: -((x - 0.9 * previous) ** 2) / 2, num_particles=8, k=20, m=40, lag=20
    )
    result = js.run(key, pairs, num_replicates=32)
    squares = ((result.mean - example.mean) / result.stderr) ** 2
    assert abs(squares.mean() - 1) < MAX_Z * np.sqrt(2 * 2 / 1000)  # neighbouring times share about half their error
    assert np.median(result.stderr) < 0.05
