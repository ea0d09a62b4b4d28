import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxsamplers.base import random

WORD = st.integers(0, 2**32 - 1)


@given(WORD, WORD)
def test_unrolled_cipher_equals_jax_bit_for_bit(first, second):
    key = jax.random.wrap_key_data(jnp.array([first, second], jnp.uint32))
    np.testing.assert_array_equal(random.bits(key, 7), jax.random.bits(key, (7,), jnp.uint32))
    np.testing.assert_array_equal(*map(jax.random.key_data, (random.split(key, 7), jax.random.split(key, 7))))


def test_noise_has_the_right_laws(key, precision):
    normal, uniform = jax.jit(lambda key: random.noise(key, 50_000, 50_000))(key)
    assert normal.dtype == uniform.dtype == precision
    assert stats.kstest(normal, "norm").pvalue > 1e-3
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(normal, uniform)[0, 1]) < 4 / np.sqrt(50_000)


def test_extreme_words_stay_inside_the_interval(precision):
    words = jnp.array([0, 2**32 - 1], jnp.uint32)
    assert 0 < random.to_uniform(words)[0] < random.to_uniform(words)[1] < 1
    low, high = random.to_normal(words)
    assert low == -high
    assert 5 < high < 6


@pytest.mark.parametrize("step", [(1, 0), (0, 1)])
def test_neighbouring_keys_give_independent_draws(step):
    index = np.arange(50_000, dtype=np.uint32)
    draws = np.asarray(jax.jit(jax.vmap(lambda i: random.uniform(random.from_words(i * step[0], i * step[1]))))(index))
    table = np.histogram2d(draws[::2], draws[1::2], bins=8, range=[[0, 1], [0, 1]])[0]
    assert stats.chisquare(table.ravel()).pvalue > 1e-3


def test_a_spare_key_is_independent_of_the_draws_and_the_splits(key):
    def words(key):
        others = [random.split(key)[index] for index in range(2)]
        return jnp.concatenate([random.uniform(one, (2,)) for one in (random.spare(key), key, *others)])

    draws = np.asarray(jax.jit(jax.vmap(words))(random.split(key, 20_000)))
    assert abs(np.corrcoef(draws.T)[:2, 2:]).max() < 4 / np.sqrt(20_000)


def test_a_small_uniform_has_the_bits_for_a_rare_event(key, precision):
    """Given a first word of zero, it is uniform under one step."""
    extra, step = random.bits(key, 10_000), 2 * random.to_uniform(jnp.uint32(0))
    assert stats.kstest(random.to_uniform(0 * extra, extra=extra) / step, "uniform").pvalue > 1e-3
