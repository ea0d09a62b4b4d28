import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxsamplers as js
from jaxsamplers.restore.diffusions.noise import exponential, noise
from tests.exact import MAX_Z, assert_evidence, assert_mean, compilations

LAW, RESTORE = js.distributions, js.restore
GAUSSIAN = js.examples.get("gaussian")
SD = np.array([0.5, 2.0])


def on_gaussian(log_constant=2.07, rate_bound=100.0):
    law = LAW.gaussian(np.zeros(2))
    return RESTORE.diffusion(GAUSSIAN.logdensity, law, log_constant=log_constant, rate_bound=rate_bound)


def test_brownian_restore_gives_the_gaussians_evidence(key, precision):
    # The law is wider than the target in one direction, so about one rate in 60,000 is truncated.
    with pytest.warns(js.ReliabilityWarning, match=r"truncated in \d+ of .* Raise rate_bound"):
        result = js.run(key, on_gaussian(), num_replicates=400_000)
    assert_mean(result, GAUSSIAN.mean, max_stderr=0.003)
    assert_evidence(result, np.log(5.61985), max_stderr=0.002)
    np.testing.assert_allclose(result.sd, GAUSSIAN.sd, rtol=0.01)
    np.testing.assert_allclose(result.draws.std(axis=0), GAUSSIAN.sd, rtol=0.05)
    assert (result.method, result.guarantee) == ("brownian-restore", "approximate")
    assert 0 < result.diagnostics["truncated_rates"] < 1e-4 * result.num_evaluations
    assert result.diagnostics["negative_rates"] == 0


def test_negative_rates_are_counted_and_the_advice_ends_them(key):
    with pytest.warns(js.ReliabilityWarning) as caught:
        result = js.run(key, on_gaussian(log_constant=1.0), num_replicates=20_000)
    assert result.guarantee == "approximate"
    assert f"negative in {result.diagnostics['negative_rates']:,} of" in str(caught[0].message)
    # At the mode κ̃ is -1.25 and μ / p is 1 / 2π.
    assert f"Raise log_constant by more than {np.log(1.25 * 2 * np.pi) - 1:.2g}" in str(caught[0].message)
    with compilations() as names, pytest.warns(js.ReliabilityWarning, match="truncated"):
        result = js.run(key, on_gaussian(log_constant=2.1, rate_bound=20.0), num_replicates=20_000)
    assert result.diagnostics["negative_rates"] == 0
    assert not names


def shifted(position, edge, sign):
    standard = jnp.stack([(position["a"] - 1) / 0.5, (position["b"] + 3) / 2])
    return jnp.where(standard[0] > edge, -jnp.sum(standard**2) / 2, -jnp.inf)


def laplacian(position, edge, sign):
    return -2.0 * sign


def stable(edge=-np.inf, sign=1.0):
    centre = {"a": 1.0, "b": -3.0}
    return RESTORE.diffusion(
        shifted,
        LAW.gaussian(centre, SD**2),
        log_constant=np.log(2 * np.pi),
        rate_bound=12.0,
        dynamics=RESTORE.ornstein_uhlenbeck(-0.3, centre=centre, scale=SD),
        laplacian=laplacian,
        args=(edge, sign),
    )


@pytest.mark.slow
def test_stable_ornstein_uhlenbeck_with_a_scale_and_a_users_laplacian(key, precision):
    result = js.run(key, stable(), num_replicates=300_000)
    assert_mean(result, [1, -3], max_stderr=0.004 * SD)
    assert_evidence(result, np.log(2 * np.pi), max_stderr=0.003)
    np.testing.assert_allclose([result.sd["a"], result.sd["b"]], SD, rtol=0.01)
    assert (result.method, result.guarantee) == ("ornstein-uhlenbeck-restore", "regenerative")


@pytest.mark.parametrize(
    ("change", "words"), [({"sign": 0.8}, "any laplacian you gave"), ({"edge": 0.0}, "zero density")]
)
def test_a_wrong_laplacian_or_a_cliff_is_reported(key, change, words):
    with pytest.warns(js.ReliabilityWarning) as caught:
        result = js.run(key, stable(**change), num_replicates=20_000)
    assert words in str(caught[0].message)
    assert result.guarantee == "approximate"


def beta_moments(x):
    return jnp.stack([x, x**2])


def minimal_beta(floor, log_constant, centre=0.5):
    example, law = js.examples.get("transformed-beta"), LAW.gaussian(centre, 2.0)
    return RESTORE.minimal(example.logdensity, law, log_constant=log_constant, rate_bound=2.0, floor=floor)


@pytest.mark.parametrize(("floor", "log_constant", "short"), [(0.0, 0.0, False), (1.0, 1.2, False), (1.0, 0.0, True)])
@pytest.mark.slow
def test_minimal_law_is_right_even_under_a_short_envelope(key, precision, floor, log_constant, short):
    result = js.run(key, minimal_beta(floor, log_constant), num_replicates=300_000, fn=beta_moments)
    assert_mean(result, [0, (np.pi**2 - 6) / 3], max_stderr=0.007)
    assert_evidence(result, 0.0, max_stderr=0.004)
    assert result.guarantee == "regenerative"
    assert (result.diagnostics["short_envelopes"] > 0) == short


def test_the_evidences_error_includes_that_of_the_acceptance_rate(key):
    """With the floor at the bound every tour has one event, so this is all the error that there is."""
    result = js.run(key, minimal_beta(2.0, 2.0), num_replicates=20_000, fn=beta_moments)
    assert_evidence(result, 0.0, max_stderr=0.007)
    assert result.log_evidence_stderr == pytest.approx(np.sqrt((1 - 2 / np.exp(2)) / 20_000), rel=0.01)


@pytest.mark.parametrize("drift", [-0.8, 0.0, 0.6])
def test_a_long_ornstein_uhlenbeck_move_solves_the_equations_of_its_moments(key, drift):
    def slope(time, moments):
        return [drift * (moments[0] - 1), 2 * drift * moments[1] + 0.25]

    mean, variance = integrate.solve_ivp(slope, (0, 1.5), [3, 0], rtol=1e-9, atol=1e-9).y[:, -1]
    motion = RESTORE.ornstein_uhlenbeck(drift, centre=1.0, scale=[0.5])
    np.testing.assert_allclose(motion.move(key, 3.0, 1.5, 2.0), mean + 2 * np.sqrt(variance), rtol=1e-5)


def test_a_proposal_that_misses_the_minimal_law_is_an_error(key):
    with pytest.raises(js.SamplingError, match="proposals for the minimal"):
        js.run(key, minimal_beta(0.0, 0.0, centre=30.0), num_replicates=1000, fn=beta_moments)


def test_partial_rate_is_the_adjoint_generator_over_the_density(x64):
    def logdensity(x):
        return jnp.sum(jnp.arange(1, 6) * x - jnp.exp(x)) - x[0] ** 2 * x[3] ** 2

    scale, centre, point = np.tril(np.cos(np.arange(25.0)).reshape(5, 5)), np.arange(5.0), np.sin(np.arange(5.0))
    dynamics = RESTORE.ornstein_uhlenbeck(0.7, centre=centre, scale=scale)

    @jax.jit
    def both(x):
        spread = jnp.trace(scale.T @ jax.hessian(lambda y: jnp.exp(logdensity(y)))(x) @ scale) / 2
        outflow = jnp.trace(jax.jacfwd(lambda y: 0.7 * (y - centre) * jnp.exp(logdensity(y)))(x))
        return (spread - outflow) / jnp.exp(logdensity(x)), RESTORE.partial_rate(logdensity, x, dynamics=dynamics)

    np.testing.assert_allclose(*both(point), rtol=1e-10)


def test_noise_has_its_laws_and_is_uncorrelated(key):
    count = 200_000
    normal, wait, uniform = map(np.asarray, jax.jit(noise, static_argnums=(1, 2, 3))(key, *[count] * 3))
    for values, law in ((normal, stats.norm), (wait, stats.expon), (uniform, stats.uniform)):
        assert stats.kstest(values, law.cdf).pvalue > 1e-3
    first, second = np.split(normal, 2)
    assert stats.kstest((first**2 + second**2) / 2, stats.expon.cdf).pvalue > 1e-3
    assert abs(np.mean(first * second)) < MAX_Z / np.sqrt(count / 2)


def test_exponentials_match_the_logarithm_over_every_scale():
    words = np.unique(np.geomspace(1, 2**32, 20_000).astype(np.int64) - 1).astype(np.uint32)
    values = np.asarray(jax.jit(exponential)(words))
    np.testing.assert_allclose(values, -np.log(((words >> 1) + 0.5) / 2**31), rtol=2e-7, atol=2e-7)
    assert values.min() >= 0


def test_a_builder_works_under_jit(key):
    @jax.jit
    def first_weight(bound):
        sampler = on_gaussian(rate_bound=bound)
        return sampler.step(key, sampler.init(key))[1].weight

    assert 0 < first_weight(50.0) < 15.1 / 50


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"rate_bound": 0.0}, ValueError, "rate_bound must be positive"),
        ({"rate_bound": np.inf}, ValueError, "rate_bound must be finite"),
        ({"floor": 11.0}, ValueError, r"floor \(11\) must not be above rate_bound"),
        ({"floor": -1.0}, ValueError, "floor must not be negative"),
        ({"dynamics": "brownian"}, TypeError, "dynamics must come from"),
        ({"dynamics": RESTORE.brownian(scale=np.ones(3))}, ValueError, "2 coordinates"),
        ({"dynamics": RESTORE.ornstein_uhlenbeck(1.0, centre=0.0)}, ValueError, "centre of dynamics"),
        ({"laplacian": lambda x: x}, ValueError, "laplacian must return a scalar"),
        ({"logdensity": lambda x: -(x[0] ** 2) - abs(x[1])}, ValueError, r"x\[1\] jumps.*no second derivatives"),
    ],
)
def test_bad_arguments_are_named(change, error, words):
    good = {"logdensity": GAUSSIAN.logdensity, "log_constant": 0.0, "rate_bound": 10.0}
    with pytest.raises(error, match=words):
        RESTORE.minimal(proposal=LAW.gaussian(np.zeros(2)), **good | change)
