import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamplers as js
from jaxsamplers.perfect.coins import walk
from tests.exact import MAX_Z, assert_mean, slow_but

FLIPS = 100_000


def coin(key, chance):
    return jnp.where(chance > 1, chance, jax.random.uniform(key) < chance)


def flips(key, factory, chance, **options):
    key = jax.random.fold_in(key, round(1000 * chance))
    return js.run(key, factory(coin, args=(chance,), **options), num_replicates=FLIPS, num_draws=0)


def warns_if_impossible(chance):
    return pytest.warns(js.ReliabilityWarning, match="same value") if chance == 0 else contextlib.nullcontext()


def assert_chance(result, chance):
    assert abs(result.mean - chance) <= MAX_Z * np.sqrt(chance * (1 - chance) / FLIPS) + 1e-6
    assert result.stderr < 0.002
    assert result.guarantee == "exact"


@pytest.mark.parametrize(("factor", "slack"), slow_but([(2.0, 0.2), (1.1, 0.7), (8.0, 0.4)], (1.1, 0.7)))
def test_linear_factory_multiplies_the_chance(key, precision, factor, slack):
    for chance in np.array([0.0, 0.3, 1.0]) * (1 - slack) / factor:
        with warns_if_impossible(chance):
            result = flips(key, js.perfect.linear_factory, chance, factor=factor, slack=slack)
        assert_chance(result, factor * chance)
        assert result.diagnostics["mean_flips"] < 9.5 * factor / slack


@pytest.mark.parametrize("beta", slow_but([0.05, 0.2, 0.5], 0.2, 0.5))
def test_residual_and_ratio_coins_are_exact_within_eleven_flips(key, precision, beta):
    for chance in np.array([beta, 1.5 * beta, 0.9, 1.0]):
        with warns_if_impossible(1 - chance):
            residual = flips(key, js.perfect.residual_coin, chance, beta=beta)
        assert_chance(residual, (1 - chance) / (1 - beta / 2))
        assert residual.diagnostics["mean_flips"] <= 11
        ratio = flips(key, js.perfect.ratio_coin, chance, beta=beta)
        assert_chance(ratio, beta / 2 / chance)
        assert ratio.diagnostics["mean_flips"] <= 11 * (1 - beta / 2) / chance


def test_a_flip_at_the_limit_keeps_the_chance_of_heads():
    """That chance is (Cq)^i. So few walks are ever thinned that the outputs cannot show a fault there."""
    chance, before = 0.4, walk.start(1.0, 0.2)._replace(exponent=np.int32(22))
    # The midpoint rule: the first uniform's thresholds are powers of 1/2, and the second's are above 0.04.
    uniforms = np.stack(np.meshgrid((np.arange(256) + 0.5) / 256, (np.arange(2000) + 0.5) / 2000)).reshape(2, -1)

    @jax.jit
    def mean_chance(heads, uniforms):
        after, ended, value = jax.vmap(lambda uniform: walk.flip(before, heads, uniform), 1)(uniforms)
        return jnp.where(ended, value, ((1 + after.excess) * chance) ** after.exponent).mean()

    total = chance * mean_chance(True, uniforms) + (1 - chance) * mean_chance(False, uniforms)
    assert float(total) == pytest.approx(0.8**22, rel=0.003)


def test_a_coin_outside_its_bound_is_reported(key):
    with pytest.warns(js.ReliabilityWarning, match="below beta = 0.5"):
        assert flips(key, js.perfect.residual_coin, np.float64(0.1), beta=0.5).guarantee == "approximate"
    with pytest.warns(js.ReliabilityWarning, match="Lower slack"):
        flips(key, js.perfect.linear_factory, np.float64(0.6), factor=2, slack=0.2)
    with pytest.raises(js.SamplingError, match="other than 0 or 1"):
        flips(key, js.perfect.ratio_coin, np.float64(2.0), beta=0.5)


def sine(key):
    return jnp.sin(3 * np.pi * jax.random.uniform(key))


def estimates(key, **options):
    settings = {"low": -1, "high": 1, "least_mean": 0.2} | options
    return js.run(key, js.perfect.nonnegative_estimator(sine, **settings), num_replicates=40_000)


@pytest.mark.parametrize("floor", [0.0, -0.3])
def test_signed_draws_give_unbiased_estimates_above_the_floor(key, precision, floor):
    result = estimates(key, floor=floor)
    assert_mean(result, 2 / (3 * np.pi), max_stderr=0.004)
    assert floor - 1e-6 <= result.draws.min() < result.draws.max() <= 1 + 1e-6
    assert result.guarantee == "unbiased"


@pytest.mark.parametrize(
    ("change", "words"), [({"least_mean": 0.6}, "below least_mean"), ({"low": -0.9, "high": 0.9}, "outside")]
)
def test_wrong_bounds_on_signed_draws_are_reported(key, change, words):
    with pytest.warns(js.ReliabilityWarning, match=words):
        assert estimates(key, **change).guarantee == "approximate"


@pytest.mark.parametrize(
    ("builder", "options", "words"),
    [
        ("linear_factory", {"factor": 1.0, "slack": 0.1}, "factor must be more than 1"),
        ("linear_factory", {"factor": 2.0, "slack": 0.0}, "slack must be strictly between"),
        ("residual_coin", {"beta": 1.0}, "beta must be strictly between"),
        ("ratio_coin", {"beta": 0.2, "epsilon": 0.2}, "epsilon must be less than beta"),
        ("nonnegative_estimator", {"low": -1, "high": 1, "least_mean": 0}, "floor < least_mean"),
    ],
)
def test_bad_arguments_are_named(builder, options, words):
    with pytest.raises(ValueError, match=words):
        getattr(js.perfect, builder)(sine, **options)
