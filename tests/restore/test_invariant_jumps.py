import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsamplers as js
from tests.exact import MAX_Z, assert_evidence, assert_mean, z_scores

LAW = js.distributions


def log_gamma(x):
    """The log of Gamma(3) and Gamma(5) variables: skewed, with evidence 2! 4!."""
    return jnp.sum(jnp.array([3.0, 5.0]) * x - jnp.exp(x))


EXACT = stats.loggamma([3, 5])


def around(kernel):
    return js.restore.jump(log_gamma, kernel, LAW.gaussian(np.ones(2), 0.8), log_constant=3.0)


def assert_log_gamma(result):
    assert_mean(result, EXACT.mean(), max_stderr=0.005)
    assert_evidence(result, np.log(48), max_stderr=0.01)
    np.testing.assert_allclose(result.sd, EXACT.std(), rtol=0.02)
    assert (result.method, result.guarantee) == ("restore", "regenerative")


@pytest.mark.parametrize("kernel", ["mala", "hmc"])
def test_gradient_kernels_give_exact_moments_and_evidence(key, precision, kernel):
    scale = np.array([[0.6, 0.0], [0.1, 0.5]])
    kernel = js.kernels.mala(1.0, scale=scale) if kernel == "mala" else js.kernels.hmc(0.6, 3, scale=scale, jitter=0.5)
    assert_log_gamma(js.run(key, around(kernel), num_replicates=100_000))


def test_blackjax_kernel_gives_exact_moments_and_evidence(key, precision):
    assert_log_gamma(js.run(key, around(blackjax.mala(log_gamma, 0.15)), num_replicates=100_000))


def test_kernel_that_breaks_invariance_fails_the_same_test(key):
    right, elsewhere = (blackjax.mala(lambda x, shift=shift: log_gamma(x - shift), 0.15) for shift in (0.0, 0.2))
    kernel = right._replace(step=lambda key, state: elsewhere.step(key, elsewhere.init(state.position)))
    with pytest.warns(js.ReliabilityWarning, match="does not keep the target invariant"):
        assert z_scores(js.run(key, around(kernel), num_replicates=100_000), EXACT.mean()).min() > 2 * MAX_Z


# The paper's law hardly reaches the narrow mode, so its tours are as uneven as the warning says.
@pytest.mark.filterwarnings("ignore:The replicates' weights have a heavy tail")
@pytest.mark.slow
def test_three_modes_get_their_weights_from_a_badly_placed_law(key, precision):
    example = js.examples.get("three-modes")
    law = LAW.mixture([LAW.gaussian(-29.0, 0.01), LAW.gaussian(3.0, 1.0), LAW.gaussian(10.0, 1.0)])
    sampler = js.restore.jump(example.logdensity, js.kernels.rwm(1.0), law, log_constant=0.0)

    def modes(x):
        return jnp.stack([x < -10, (x > -10) & (x < 5), x > 5])

    result = js.run(key, sampler, num_replicates=4_000_000, fn=modes)
    assert_mean(result, [0.1, 0.3, 0.6], max_stderr=0.02)
    assert_evidence(result, 0.0, max_stderr=0.04)


def test_steps_run_under_a_users_own_scan_and_vmap(key):
    sampler = around(js.kernels.rwm(0.7))

    def path(key):
        first, rest = jax.random.split(key)
        return jax.lax.scan(lambda s, k: sampler.step(k, s), sampler.init(first), jax.random.split(rest, 2000))[1]

    info = jax.jit(jax.vmap(path))(jax.random.split(key, 64))
    means = (info.weight[..., None] * info.point).sum(1) / info.weight.sum(1)[:, None]
    assert np.all(abs(means.mean(0) - EXACT.mean()) < MAX_Z * means.std(0) / 8)
    assert np.all(means.std(0) / 8 < 0.01)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"kernel": "mala"}, TypeError, "kernel must"),
        ({"kernel": js.kernels.rwm(1.0, scale=np.ones(3))}, ValueError, "2 coordinates"),
        ({"regeneration": stats.norm()}, TypeError, "distributions.custom"),
        ({"log_constant": np.inf}, ValueError, "log_constant must be finite"),
        ({"logdensity": lambda x: x}, ValueError, "scalar"),
        ({"args": np.ones(3)}, TypeError, "args must be a tuple"),
    ],
)
def test_bad_arguments_are_named(change, error, words):
    good = {"kernel": js.kernels.rwm(1.0), "regeneration": LAW.gaussian(np.ones(2)), "log_constant": 0.0}
    with pytest.raises(error, match=words):
        js.restore.jump(**{"logdensity": log_gamma, **good, **change})


@pytest.mark.parametrize(
    "build",
    [
        lambda: blackjax.dynamic_hmc(log_gamma, 0.2, jnp.ones(2)),
        pytest.param(lambda: blackjax.ghmc(log_gamma, 0.4, jnp.ones(2), 0.3, 0.2), marks=pytest.mark.slow),
    ],
)
def test_kernels_whose_state_starts_from_a_key(key, build):
    assert_log_gamma(js.run(key, around(build()), num_replicates=100_000))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: blackjax.mclmc(log_gamma, L=1.0, step_size=0.1), "MCLMC"),
        (lambda: blackjax.sgld(lambda x, batch: x), "SGLD"),
    ],
)
def test_kernels_that_only_approximate_the_target_are_refused_by_name(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        around(build())
