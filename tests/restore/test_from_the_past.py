import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxsamplers as js
from tests.exact import assert_mean

LAW, RESTORE = js.distributions, js.restore
DRAWS, FLOOR, BOUND = 30_000, 4.0, 16.0
UNSTABLE = RESTORE.ornstein_uhlenbeck(1.0)
CAUCHY = js.examples.get("cauchy-posterior")
GRID = np.sinh(np.linspace(-8, 8, 40_001))
DENSITY = 1 / np.prod(1 + (np.array([1.3, -11.6, 4.4]) - GRID[:, None]) ** 2, axis=1)


def cauchy_cdf(x):
    mass = integrate.cumulative_trapezoid(DENSITY, GRID, initial=0)
    return np.interp(x, GRID, mass / mass[-1])


def interval_draw(key):
    return jax.random.uniform(key, minval=-12, maxval=5)


def interval_logdensity(x):
    return jnp.where((x >= -12) & (x <= 5), -np.log(17), -jnp.inf)


def cauchy_sampler(height=0.0037):
    law, envelope = LAW.custom(interval_draw, interval_logdensity), np.log(17 * height)
    return RESTORE.minimal(
        CAUCHY.logdensity, law, log_constant=envelope, rate_bound=BOUND, floor=FLOOR, dynamics=UNSTABLE
    )


def test_cauchy_draws_are_exact_and_come_back_once_each(key, precision):
    sampler = cauchy_sampler()
    result = js.run(key, RESTORE.exact(sampler), num_replicates=DRAWS, num_draws=DRAWS)
    assert (result.guarantee, result.draws.shape) == ("exact", (DRAWS,))
    assert stats.kstest(result.draws, cauchy_cdf).pvalue > 1e-3
    assert_mean(result, CAUCHY.mean, max_stderr=0.02)
    np.testing.assert_allclose(result.draws.mean(dtype=np.float64), result.mean, rtol=1e-5)
    fewer = js.run(key, RESTORE.exact(sampler), num_replicates=DRAWS, num_draws=500).draws
    assert len(np.unique(fewer)) == 500
    assert np.isin(fewer, result.draws).all()


@pytest.mark.parametrize("misprint", [False, True])
def test_the_rate_at_the_previous_point_fails_the_same_test(key, misprint):
    """Algorithm 2 in NumPy, with the rate taken at the new point, and as printed at the one before."""
    partial = np.asarray(
        jax.jit(jax.vmap(lambda x: RESTORE.partial_rate(CAUCHY.logdensity, x, dynamics=UNSTABLE)))(GRID)
    )
    assert (partial.min(), partial.max()) == pytest.approx((-8.27, 15.77), abs=0.01)
    minimal = integrate.cumulative_trapezoid(np.maximum(FLOOR - partial, 0) * DENSITY, GRID, initial=0)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))

    def regenerate(count):
        return np.interp(rng.random(count) * minimal[-1], minimal, GRID)

    points, draws = regenerate(DRAWS), []
    while len(points):
        wait, level = rng.exponential(1 / BOUND, len(points)), BOUND * rng.random(len(points))
        moved = points * np.exp(wait) + np.sqrt(np.expm1(2 * wait) / 2) * rng.standard_normal(len(points))
        rate = np.interp(points if misprint else moved, GRID, partial)
        draws.append(moved[level < FLOOR])
        points = np.where(level < rate, regenerate(len(points)), moved)[level >= FLOOR]
    pvalue = stats.kstest(np.concatenate(draws), cauchy_cdf).pvalue
    assert pvalue < 1e-6 if misprint else pvalue > 1e-3


def test_a_broken_floor_is_not_called_exact(key):
    with pytest.warns(js.ReliabilityWarning, match="under the floor in .* not exact"):
        result = js.run(key, RESTORE.exact(cauchy_sampler(height=0.0025)), num_replicates=2000)
    assert result.guarantee == "approximate"


def normal(x):
    return -(x**2) / 2


def test_jump_restore_gives_exact_draws(key):
    # C μ / p is least at 0, where it is exactly the floor.
    sampler = RESTORE.jump(normal, js.kernels.rwm(1.5), LAW.gaussian(0.0, 9.0), log_constant=0.0)
    result = js.run(
        key, RESTORE.exact(sampler, floor=stats.norm.pdf(0, scale=3)), num_replicates=DRAWS, num_draws=DRAWS
    )
    assert result.guarantee == "exact"
    assert stats.kstest(result.draws, stats.norm.cdf).pvalue > 1e-3


def test_rejection_sampling_is_exact_until_its_envelope_breaks(key, precision):
    law, tight = LAW.gaussian(0.0, 4.0), np.log(2 * np.sqrt(2 * np.pi))
    result = js.run(key, RESTORE.rejection(normal, law, log_constant=tight), num_replicates=DRAWS, num_draws=DRAWS)
    assert (result.method, result.guarantee) == ("rejection", "exact")
    assert stats.kstest(result.draws, stats.norm.cdf).pvalue > 1e-3
    assert result.diagnostics["tours_per_draw"] == pytest.approx(2, abs=4 * np.sqrt(2 / DRAWS))
    with pytest.warns(js.ReliabilityWarning, match="Raise log_constant: the envelope fell to 0.905"):
        result = js.run(key, RESTORE.rejection(normal, law, log_constant=tight - 0.1), num_replicates=DRAWS)
    assert result.guarantee == "approximate"


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="must not be above rate_bound"):
        RESTORE.exact(cauchy_sampler(), floor=17.0)
    with pytest.raises(ValueError, match="floor must be positive"):
        RESTORE.exact(cauchy_sampler(), floor=0.0)
    with pytest.raises(TypeError, match="exact needs floor"):
        RESTORE.exact(RESTORE.jump(normal, js.kernels.rwm(1.0), LAW.gaussian(0.0), log_constant=0.0))
    with pytest.raises(TypeError, match="exact already"):
        RESTORE.exact(RESTORE.exact(cauchy_sampler()))
    with pytest.raises(TypeError, match="come from a builder"):
        RESTORE.exact(normal, floor=1.0)
