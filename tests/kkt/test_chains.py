import blackjax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsamplers as js
from jaxsamplers import kkt
from tests.exact import MAX_Z, assert_mean, compilations
from tests.kkt import finite

CHAINS = 256
EXACT = stats.loggamma([3, 5])
MEAN = {"a": EXACT.mean()[0], "b": EXACT.mean()[1:]}
START = {"a": 1.0, "b": np.array([1.5])}
FAR = {"a": -1.0, "b": np.array([1.5])}
HMC, RWM = js.kernels.hmc(0.3, 3, jitter=0.5), js.kernels.rwm(1.0)
SOFT = kkt.envelope(js.distributions.gaussian(START, 2.0), log_constant=4.0, soft=True)


def log_gamma(x):
    return 3 * x["a"] - jnp.exp(x["a"]) + jnp.sum(5 * x["b"] - jnp.exp(x["b"]))


def chains(kernel=HMC, teleport=RWM, region=None, start=START, **changes):
    options = {"anchors": FAR, "num_steps": 2000, "burn_in": 200, **changes}
    return kkt.markov(log_gamma, kernel, teleport, region or kkt.level_set(2.0), start, **options)


def run(key, sampler, count=CHAINS):
    return js.run(key, sampler, num_replicates=count)


def assert_log_gamma(result):
    assert_mean(result, MEAN, max_stderr=0.003)
    np.testing.assert_allclose([result.sd["a"], *result.sd["b"]], EXACT.std(), rtol=0.02)
    assert (result.method, result.guarantee, result.log_evidence) == ("kkt", "asymptotic", None)


def test_our_kernels_give_exact_moments(key, precision):
    assert_log_gamma(run(key, chains(), 1024) if precision == "float32" else run(key, chains(RWM, HMC, SOFT)))


@pytest.mark.slow
def test_blackjax_kernels_give_exact_moments(key, precision):
    mala = blackjax.mala(log_gamma, 0.2)
    teleport = HMC if precision == "float32" else kkt.restrict(log_gamma, mala, SOFT)
    assert_log_gamma(run(key, chains(mala, teleport, SOFT)))


@pytest.mark.slow
def test_an_unrestricted_teleportation_kernel_is_named(key):
    mala = blackjax.mala(log_gamma, 0.2)
    with pytest.raises(js.SamplingError, match=r"left the region.*kkt\.restrict"):
        kkt.record(key, chains(RWM, mala), num_steps=500)
    with pytest.warns(js.ReliabilityWarning, match=r"follows the target, not alpha.*kkt\.restrict"):
        run(key, chains(RWM, mala, SOFT), 32)


def test_picked_level_gives_the_wanted_share_and_new_numbers_compile_nothing(key):
    def teleport_share(share):
        _, region, anchors = kkt.pick_level(key, log_gamma, HMC, START, share=share, num_chains=CHAINS)
        chains(region=region, anchors=anchors)  # refuses an anchor outside the region
        return run(key, chains(region=region, anchors={name: rows[0] for name, rows in anchors.items()})).diagnostics

    # The level is a quantile of 4,000 draws, which are far enough apart to be nearly independent.
    assert abs(teleport_share(0.2)["teleport_share"] - 0.2) < MAX_Z * np.sqrt(0.2 * 0.8 / 4000)
    with compilations() as compiled:
        assert abs(teleport_share(0.4)["teleport_share"] - 0.4) < MAX_Z * np.sqrt(0.4 * 0.6 / 4000)
    assert not compiled


def test_r_hat_is_that_of_the_chains_themselves(key):
    with pytest.warns(js.ReliabilityWarning) as caught:
        result = js.run(key, chains(num_steps=10), num_replicates=CHAINS, num_draws=10 * CHAINS)
    assert any("largest R-hat" in str(warning.message) for warning in caught)
    paths = np.column_stack([result.draws["a"], result.draws["b"]]).reshape(CHAINS, 10, 2)
    within, between = paths.var(axis=1, ddof=1).mean(axis=0), paths.mean(axis=1).var(axis=0, ddof=1)
    np.testing.assert_allclose(result.diagnostics["r_hat"], np.sqrt(0.9 + between / within), rtol=1e-4)


def test_a_bias_that_r_hat_cannot_see_is_named(key):
    with pytest.warns(js.ReliabilityWarning, match="still drifting"):
        result = run(key, chains(anchors={"a": -6.0, "b": [1.5]}, burn_in=0), 1024)
    assert result.diagnostics["r_hat"].max() < 1.01
    assert abs(result.mean["a"] - MEAN["a"]) > MAX_Z * result.stderr["a"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"region": kkt.level_set(-100.0), "anchors": {"a": -50.0, "b": [0.0]}}, "region was never hit"),
        ({"region": kkt.level_set(100.0)}, "region was never left"),
        ({"teleport": js.kernels.rwm(1000.0)}, "Z moved only"),
        ({"kernel": js.kernels.hmc(1000.0, 3)}, "base kernel never moved"),
    ],
)
def test_chains_that_cannot_explore_are_named(key, change, words):
    with pytest.warns(js.ReliabilityWarning) as caught:
        run(key, chains(num_steps=300, **change))
    assert any(words in str(warning.message) for warning in caught)


def test_an_alpha_that_leaves_the_unit_interval_on_the_way_is_named(key):
    with pytest.raises(js.SamplingError, match=r"alpha was outside \[0, 1\]"):
        kkt.record(key, chains(RWM, RWM, lambda x: jnp.exp(x["a"] - 1.5)), num_steps=500)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"anchors": None}, ValueError, "first Z is outside the region"),
        ({"anchors": {"a": [-1.0, 1.0], "b": [[1.5], [1.5]]}}, ValueError, "outside the region, in 1 of 2 rows"),
        ({"anchors": {"a": np.nan, "b": [1.5]}}, ValueError, "not finite at a first Z"),
        ({"anchors": np.ones(2)}, ValueError, "anchors must hold positions"),
        ({"starts": {"a": [1.0, 2.0], "b": [1.0, 2.0]}}, ValueError, "starts must be shaped like"),
        ({"start": {"a": np.nan, "b": np.ones(1)}}, ValueError, "not finite at initial_position"),
        ({"region": lambda x: 1.5}, ValueError, r"alpha is outside \[0, 1\]"),
        ({"teleport": "rwm"}, TypeError, "teleport must"),
        ({"teleport": js.kernels.rwm(1.0, scale=np.ones(3))}, ValueError, "2 coordinates"),
        ({"num_steps": 1}, ValueError, "num_steps must be at least 2"),
        ({"burn_in": 10**9}, ValueError, "leapfrog steps"),
    ],
)
def test_bad_arguments_are_named(change, error, words):
    with pytest.raises(error, match=words):
        chains(**change)


def test_bad_arguments_of_the_helpers_are_named(key):
    with pytest.raises(ValueError, match="strictly between 0 and 1"):
        kkt.pick_level(key, log_gamma, HMC, START, share=1.0)
    with pytest.raises(ValueError, match="too few"):
        kkt.pick_level(key, log_gamma, HMC, START, share=1e-6)
    with pytest.raises(js.SamplingError, match="No level gives"):
        kkt.pick_level(key, log_gamma, js.kernels.hmc(1000.0, 3), START, share=0.5, num_steps=20, num_chains=CHAINS)
    with pytest.raises(TypeError, match="sampler must come from"):
        kkt.record(key, RWM, num_steps=10)


@pytest.mark.slow
def test_metropolis_hastings_as_teleportation_is_right_and_unwarned(key):
    """Algorithm 4: the base kernel stands still, alpha is the chance of a move, and Q is the law of that move."""
    moves = finite.metropolis(finite.PI, finite.ring(1)) * (1 - np.eye(finite.SIZE))
    alpha = moves.sum(axis=1)
    still = finite.Matrix(finite.State, lambda key, state: (state, None))
    teleport, region = finite.Matrix.of(moves / alpha[:, None]), lambda x: finite.lookup(alpha, x)
    sampler = kkt.markov(finite.logdensity, still, teleport, region, 0.0, num_steps=2000, burn_in=200)
    result = js.run(key, sampler, num_replicates=CHAINS, fn=lambda x: x == np.arange(finite.SIZE))
    assert_mean(result, finite.PI, max_stderr=0.002)
