import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsamplers as js
from tests.exact import assert_sample_mean

SCALE = np.array([[1.5, 0.0], [0.3, 0.8]])
KERNELS = {"rwm": js.kernels.rwm(1.0, scale=SCALE), "hmc": js.kernels.hmc(0.7, 4, scale=SCALE, jitter=0.5)}


def logdensity(position, shape):
    """A gamma variable, NaN outside its support, and a standard normal."""
    return (shape - 1) * jnp.log(position["gamma"]) - position["gamma"] - position["normal"] ** 2 / 2


@pytest.mark.parametrize("name", KERNELS)
def test_kernel_keeps_its_target_invariant(key, precision, name):
    chain, rng = KERNELS[name].bind(logdensity, (2.0,)), np.random.default_rng(0)
    starts = {"gamma": rng.gamma(2.0, size=40_000), "normal": rng.normal(size=40_000)}

    def run(key, start):
        return jax.lax.scan(lambda state, key: chain.step(key, state), chain.init(start), jax.random.split(key, 8))

    state, info = jax.jit(jax.vmap(run))(jax.random.split(key, 40_000), starts)
    assert 0.3 < info.is_accepted.mean() < 0.95
    assert stats.kstest(state.position["gamma"], stats.gamma(2.0).cdf).pvalue > 1e-3
    assert_sample_mean(state.position["normal"] ** 2, 1.0, max_stderr=0.01)


class TestAKernelInAUsersLoop(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_it_is_pure_and_its_state_keeps_its_types(self):
        chain, key = KERNELS["rwm"].bind(logdensity, (2.0,)), jax.random.key(2026)
        step, start = self.variant(chain.step), chain.init({"gamma": 1.0, "normal": 0.0})
        chex.assert_trees_all_equal(step(key, start), step(key, start))
        chex.assert_trees_all_equal_shapes_and_dtypes(step(key, start)[0], start)


def test_a_users_jit_traces_a_step_once(key):
    chain = KERNELS["hmc"].bind(logdensity, (2.0,))
    step, state = jax.jit(chex.assert_max_traces(chain.step, n=1)), chain.init({"gamma": 1.0, "normal": 0.0})
    for each in jax.random.split(key, 3):
        state, _ = step(each, state)
    chex.assert_trees_all_close(state.logdensity, logdensity(state.position, 2.0), rtol=1e-5)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: js.kernels.rwm(0.0), "step_size must be positive"),
        (lambda: js.kernels.mala(1.0, scale=np.ones((2, 3))), "square matrix"),
        (lambda: js.kernels.mala(1.0, scale=np.ones((2, 2))), "invertible"),
        (lambda: js.kernels.hmc(1.0, 0), "num_steps"),
        (lambda: js.kernels.hmc(1.0, 3, jitter=2.0), "jitter"),
    ],
)
def test_bad_parameters_are_named(build, words):
    with pytest.raises(ValueError, match=words):
        build()
