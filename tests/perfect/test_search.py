"""Estimates of beta, against the exact least chance of reaching the atom."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxsamplers as js
from tests.exact import MAX_Z
from tests.hidden_markov import LEAST_P, p_value
from tests.perfect.test_regeneration import MOVES, ONE_FAST_PRECISION, draws, invariant, kernel


def assert_found(sampler, least):
    """The estimate rests on 4,096 heads or more, and beta is half a limit three standard errors below it."""
    assert abs(sampler.pilot.least_chance / least - 1) < MAX_Z / np.sqrt(4096)
    assert 0.43 * least < sampler.beta < 0.5 * least


@ONE_FAST_PRECISION
def test_an_estimated_beta_gives_exact_draws(key, precision):
    sampler = js.perfect.multigamma(kernel(), pilot_key=key)
    assert_found(sampler, 0.25)
    result = draws(key, sampler, 4000)
    assert p_value(result.draws, invariant(MOVES)) > LEAST_P
    assert (result.guarantee, result.diagnostics["beta_source"]) == ("exact", "estimated")
    assert result.diagnostics["pilot_atom_probability"] == sampler.pilot.least_chance
    assert "was estimated" in result.notes[0]


def test_the_search_finds_a_state_that_the_chain_all_but_never_visits(key):
    moves = np.array([[0.9, 0.1, 0, 0], [0.6, 0.39, 0.01, 0], [0.3, 0.68, 0, 0.02], [0.02, 0.98, 0, 0]])
    assert invariant(moves)[3] < 3e-5
    assert_found(js.perfect.imputation(kernel(moves), pilot_key=key), 0.02)


def test_the_atom_itself_can_be_the_worst_state(key):
    moves = np.vstack([[0.05, 0.9, 0.05, 0.0], MOVES[1:]])
    assert_found(js.perfect.imputation(kernel(moves), pilot_key=key), 0.05)


@pytest.mark.slow
def test_a_flip_is_a_whole_transition(key):
    assert_found(js.perfect.imputation(js.perfect.k_step(kernel(), 2), pilot_key=key), (MOVES @ MOVES)[:, 0].min())


@pytest.mark.slow
def test_the_search_climbs_to_the_worst_point_of_a_density(key):
    """The chance of reaching the atom is min(1, b μ / γ) / 2: least at the mode, where it is 1/12."""
    reentry, options = js.distributions.gaussian(0.0, 9.0), {"log_constant": np.log(0.5), "construction": "mixture"}
    atomic = js.perfect.artificial_atom(norm.logpdf, js.kernels.hmc(0.4, 3), reentry, **options)
    assert_found(js.perfect.imputation(atomic, pilot_key=key), 1 / 12)


@pytest.mark.slow
def test_a_trap_or_a_broken_kernel_is_refused(key):
    with pytest.raises(js.SamplingError, match=r"too seldom to measure.*perfect\.k_step"):
        js.perfect.imputation(kernel(np.vstack([MOVES[:3], [0, 0, 0, 1]])), pilot_key=key)
    with pytest.raises(js.SamplingError, match="NaN state"):
        js.perfect.imputation(js.perfect.atomic_kernel(lambda key, x: jnp.log(x - 1), 0.0), pilot_key=key)


def test_bad_arguments_are_named(key):
    for options in ({}, {"beta": 0.1, "pilot_key": key}):
        with pytest.raises(TypeError, match="give beta, or a pilot_key"):
            js.perfect.imputation(kernel(), **options)
    with pytest.raises(ValueError, match="give beta with it"):
        js.perfect.multigamma(kernel(), epsilon=0.1, pilot_key=key)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda key: js.perfect.multigamma(kernel(), pilot_key=key))(key)
