"""Every route to a draw from the invariant law of a finite chain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamplers as js
from tests.exact import MAX_Z, assert_mean
from tests.hidden_markov import LEAST_P, choose, p_value

DRAWS = 40_000
ONE_FAST_PRECISION = pytest.mark.parametrize(
    "precision", ["float32", pytest.param("float64", marks=pytest.mark.slow)], indirect=True
)
#: Every state reaches state 0 with a chance of at least 0.25.
MOVES = np.array([[0.25, 0.7, 0.05, 0.0], [0.3, 0.05, 0.6, 0.05], [0.6, 0.0, 0.1, 0.3], [0.25, 0.05, 0.0, 0.7]])


def invariant(moves):
    return np.linalg.matrix_power(moves, 4096)[0]


def move(key, state, moves):
    return choose(key, moves[state])


def draws(key, sampler, number=DRAWS, lanes=256):
    return js.run(key, sampler, num_replicates=number, num_draws=number, lanes=lanes)


def kernel(moves=MOVES, **options):
    return js.perfect.atomic_kernel(move, 0, args=(moves,), **options)


@pytest.mark.parametrize("diagnostic", [False, True])
@pytest.mark.parametrize("algorithm", ["imputation", "multigamma"])
@pytest.mark.slow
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


def test_the_diagnostic_fails_as_often_as_proposition_11_says(key, x64):
    """Every state has p = 1/5, between epsilon and beta = 1/4, and so passes with chance 3p / (1 - p)."""
    sampler = js.perfect.imputation(kernel(np.tile([0.2, 0.3, 0.4, 0.1], (4, 1))), beta=0.25, diagnostic_cap=1000)
    with pytest.warns(js.ReliabilityWarning, match="diagnostic failed"):
        found = js.run(key, sampler, num_replicates=500, num_draws=10_000, lanes=256).diagnostics
    states = found["diagnosed_states"]
    assert states > 2000
    assert abs(found["diagnostic_failures"] / states - 0.25) < MAX_Z * np.sqrt(0.25 * 0.75 / states)


@pytest.mark.slow
def test_k_steps_count_whole_transitions_and_not_their_phases(key):
    result = js.run(key, js.perfect.tours(js.perfect.k_step(js.perfect.k_step(kernel(), 3), 2)), num_replicates=4000)
    assert result.num_evaluations == round(6 * 4000 * result.diagnostics["mean_tour_length"])
    assert_mean(result, invariant(MOVES) @ np.arange(4), max_stderr=0.015)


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


#: State 1 never regenerates, so no constant minorises this kernel.
CHANCE = np.array([0.6, 0.0, 0.5, 0.3])
KILLED = (1 - CHANCE[:, None]) * RESIDUAL
SURVIVAL = np.array([(START @ np.linalg.matrix_power(KILLED, n)).sum() for n in range(60)])
SPLIT_LAW = invariant(CHANCE[:, None] * START + KILLED)


def residual(key, state, ages, chance, least_age):
    return move(key, state, jnp.array(RESIDUAL.copy()))


def chance_at(state, ages, chance, least_age):
    return chance[state]


def draw_age(key, ages, chance, least_age):
    return least_age + choose(key, ages)


def draw_start(key):
    return choose(key, START.copy())


def log_start(state):
    return jnp.log(START.copy())[state]


def mixture(ages=SURVIVAL, chance=CHANCE, least_age=1):
    start, args = js.distributions.custom(draw_start, log_start), (ages / ages.sum(), chance, np.int32(least_age))
    return js.perfect.split_mixture(residual, start, chance_at, draw_age=draw_age, args=args)


@ONE_FAST_PRECISION
def test_algorithm_1_is_exact_with_no_bound_on_the_chance_of_regenerating(key, precision):
    result = draws(key, mixture(), 4000, lanes=16)
    assert p_value(result.draws, SPLIT_LAW) > LEAST_P
    assert (result.method, result.guarantee) == ("split-mixture", "exact")


def test_algorithm_1_reports_wrong_ages_and_other_faults(key):
    """These are the ages that come of drawing another after each tour that falls short."""
    with pytest.warns(js.ReliabilityWarning, match="draw_age does not fit"):
        result = draws(key, mixture(SURVIVAL**2), 4000, lanes=16)
    assert p_value(result.draws, SPLIT_LAW) < LEAST_P
    assert result.guarantee == "approximate"
    with pytest.raises(js.SamplingError, match="whole numbers from 1"):
        draws(key, mixture(least_age=0), 4000, lanes=16)
    with pytest.raises(js.SamplingError, match=r"outside \[0, 1\]"):
        draws(key, mixture(chance=CHANCE - 0.1), 4000, lanes=16)
    with pytest.raises(js.SamplingError, match="a tour can reach every age"):
        js.run(key, mixture(chance=np.ones(4)), num_replicates=4000, num_draws=4000, lanes=16, max_steps=100)


def test_series_estimator_is_unbiased(key, precision):
    sampler = js.perfect.series_estimator(
        lambda key, x: move(key, x, jnp.array(RESIDUAL.copy())),
        law_of(START),
        lambda x: jnp.array(CHANCE.copy())[x],
        draw_age=lambda key: 1 + choose(key, SURVIVAL / SURVIVAL.sum()),
        term_law=js.distributions.custom(
            lambda key: jax.random.geometric(key, 0.25), lambda k: np.log(0.25) + (k - 1) * np.log(0.75)
        ),
        num_particles=4,
    )
    result = js.run(key, sampler, num_replicates=100_000, fn=lambda x: x == jnp.arange(4))
    assert_mean(result, SPLIT_LAW, max_stderr=0.004)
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
