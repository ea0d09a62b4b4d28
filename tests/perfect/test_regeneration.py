"""Every route to a draw from the invariant law of a finite chain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamplers as js
from tests.exact import assert_mean
from tests.hidden_markov import LEAST_P, choose, p_value

DRAWS = 40_000
#: Every state reaches state 0 with a chance of at least 0.25.
MOVES = np.array([[0.25, 0.7, 0.05, 0.0], [0.3, 0.05, 0.6, 0.05], [0.6, 0.0, 0.1, 0.3], [0.25, 0.05, 0.0, 0.7]])


def invariant(moves):
    return np.linalg.matrix_power(moves, 4096)[0]


def move(key, state, moves):
    return choose(key, moves[state])


def draws(key, sampler, number=DRAWS):
    return js.run(key, sampler, num_replicates=number, num_draws=number, lanes=256)


def kernel(moves=MOVES, **options):
    return js.perfect.atomic_kernel(move, 0, args=(moves,), **options)


@pytest.mark.parametrize("diagnostic", [False, True])
@pytest.mark.parametrize("algorithm", ["imputation", "multigamma"])
def test_draws_are_exact_at_the_cost_of_proposition_3(key, x64, algorithm, diagnostic):
    """The tests of whole paths run both algorithms in float32."""
    result = draws(key, getattr(js.perfect, algorithm)(kernel(), beta=0.15, epsilon=0.1, diagnostic=diagnostic))
    assert p_value(result.draws, invariant(MOVES)) > LEAST_P
    assert (result.guarantee, result.draws.dtype.kind) == ("exact", "i")
    cost = result.diagnostics
    working = cost["transitions_per_draw"] - cost["diagnostic_transitions_per_draw"]
    # Imputation has 1 / ε moves, and the coupler one fewer.
    assert working == pytest.approx(9 * cost["flips_per_coin"] + 10 - (algorithm == "multigamma"), rel=0.03)
    assert cost["diagnosed_states"] == pytest.approx(10 * DRAWS * diagnostic, rel=0.03)
    assert result.num_evaluations == round(cost["transitions_per_draw"] * DRAWS)


@pytest.mark.parametrize("algorithm", ["imputation", "multigamma"])
def test_too_large_a_beta_fails_the_diagnostic_and_the_bound_holds(key, x64, algorithm):
    with pytest.warns(js.ReliabilityWarning, match="diagnostic failed.*total variation"):
        result = draws(key, getattr(js.perfect, algorithm)(kernel(), beta=0.7, epsilon=0.5), 10_000)
    law = invariant(MOVES)
    distance = abs(np.bincount(result.draws) / 10_000 - law).sum() / 2
    assert result.guarantee == "approximate"
    assert p_value(result.draws, law) < LEAST_P
    assert distance < 1 - 0.25 / 0.5 < result.diagnostics["total_variation_bound"] < 0.9


def test_a_chain_that_never_returns_is_an_error(key, x64):
    trapped = np.vstack([MOVES[:3], [0, 0, 0, 1]])
    with pytest.raises(js.SamplingError, match="missed its atom"):
        draws(key, js.perfect.imputation(kernel(trapped), beta=0.2))


START = np.array([0.7, 0.3, 0.0, 0.0])
RESIDUAL = MOVES[::-1]


def law_of(chances):
    chances = jnp.array(chances.copy())
    return js.distributions.custom(lambda key: choose(key, chances), lambda x: jnp.log(chances)[x])


def log_move(state, following, moves):
    return jnp.log(moves[state, following])


def test_a_known_minorisation_gives_exact_draws(key, precision):
    moves, start = 0.3 * START + 0.7 * RESIDUAL, law_of(START)
    imputed = draws(key, js.perfect.split_imputation(move, log_move, start, epsilon=0.3, args=(moves,)))
    coupled = draws(key, js.perfect.split_multigamma(move, start, epsilon=0.3, args=(RESIDUAL,)))
    for result in (imputed, coupled):
        assert p_value(result.draws, invariant(moves)) > LEAST_P
        assert result.guarantee == "exact"
    with pytest.warns(js.ReliabilityWarning, match="Lower epsilon to 0.3 "):
        draws(key, js.perfect.split_imputation(move, log_move, start, epsilon=0.6, args=(moves,)))


def test_series_estimator_is_unbiased(key, precision):
    chance = np.array([0.6, 0.0, 0.5, 0.3])
    killed = (1 - chance[:, None]) * RESIDUAL
    survival = np.array([(START @ np.linalg.matrix_power(killed, n)).sum() for n in range(60)])
    sampler = js.perfect.series_estimator(
        lambda key, x: move(key, x, jnp.array(RESIDUAL.copy())),
        law_of(START),
        lambda x: jnp.asarray(chance)[x],
        draw_age=lambda key: 1 + choose(key, survival / survival.sum()),
        term_law=js.distributions.custom(
            lambda key: jax.random.geometric(key, 0.25), lambda k: np.log(0.25) + (k - 1) * np.log(0.75)
        ),
        num_particles=4,
    )
    result = js.run(key, sampler, num_replicates=100_000, fn=lambda x: x == jnp.arange(4))
    assert_mean(result, invariant(chance[:, None] * START + killed), max_stderr=0.004)
    assert result.guarantee == "unbiased"


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="must have an atom"):
        js.perfect.tours(js.kernels.rwm(1.0))
    with pytest.raises(ValueError, match="must not hold NaN"):
        js.perfect.atomic_kernel(lambda key, x: x, np.nan)
    with pytest.raises(ValueError, match="num_steps must be at least 1"):
        js.perfect.k_step(kernel(), 0)
    with pytest.raises(ValueError, match="diagnostic_cap must be at least 1"):
        js.perfect.imputation(kernel(), beta=0.2, diagnostic_cap=0)
