"""Ordinary inputs on which a sampler can be confidently wrong. Each has an exact answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from scipy import special, stats

import jaxsamplers as js
from jaxsamplers.adaptation.settings import SETTINGS
from tests.exact import assert_evidence, assert_mean

pytestmark = pytest.mark.slow


def standard(x):
    return -jnp.sum(x**2) / 2


def noted(result, words):
    return any(words in note for note in result.notes)


def test_a_constant_that_float32_rounds_is_taken_off_the_evidence(key):
    result = js.estimate(key, lambda x, n: standard(x) + (gammaln(n + 1) - gammaln(n) - jnp.log(n)), 0.0, args=(3e5,))
    assert_evidence(result, np.log(2 * np.pi) / 2, max_stderr=0.01)
    assert result.draws.dtype == np.float32


@pytest.mark.parametrize("passed", [True, False], ids=["in args", "closed over"])
def test_times_that_float32_blurs_are_done_in_float64_and_resume(key, passed, tmp_path):
    times = 1.7e9 + np.arange(10.0)

    def logdensity(slope, times=times):
        times = jnp.asarray(times)
        return standard(np.arange(10) * 0.3 - slope * (times - times[0])) + standard(slope / 100)

    options = {"args": (times,) * passed, "checkpoint": tmp_path / "run.npz"}
    first, again = (js.estimate(key, logdensity, 0.1, **options) for _ in range(2))
    assert_mean(first, 0.3, max_stderr=0.001)
    assert noted(first, "started again in float64")
    assert again.mean == first.mean
    assert not jax.config.jax_enable_x64


def test_a_tail_that_float32_cuts_off_is_kept(key):
    """A Gamma(0.05) on the log scale, written through its exponential."""

    def logdensity(x):
        return jnp.where(jnp.exp(x) > 0, 0.05 * jnp.log(jnp.exp(x)) - jnp.exp(x), -jnp.inf)

    result = js.estimate(key, logdensity, 0.0)
    assert_mean(result, special.digamma(0.05), max_stderr=0.3)
    assert_evidence(result, special.gammaln(0.05), max_stderr=0.02)


def test_a_nan_behind_a_where_is_differentiated_forwards(key, precision):
    readings = np.array([2.0, np.nan, 4.0])
    result = js.estimate(key, lambda x: jnp.where(np.isfinite(readings), norm.logpdf(readings, x), 0.0).sum(), 0)
    assert_mean(result, 3.0, max_stderr=0.01)
    assert noted(result, "forward mode")
    assert noted(result, "holds integers")


def test_an_angle_is_kept_to_one_turn_about_its_mode(key):
    result = js.estimate(key, lambda x: 2 * jnp.cos(x[0] - 3) + standard(x[1]), np.zeros(2), fn=lambda x: jnp.cos(x[0]))
    assert_mean(result, np.cos(3) * special.i1(2) / special.i0(2), max_stderr=0.006)
    assert_evidence(result, np.log((2 * np.pi) ** 1.5 * special.i0(2)), max_stderr=0.02)


def test_quantities_too_small_or_large_to_square_have_error_bars(key):
    sizes = np.array([1e-30, 1e30])
    result = js.estimate(key, standard, 0.0, fn=lambda x: sizes * (x + 2))
    assert_mean(result, 2 * sizes, max_stderr=0.014 * sizes)
    np.testing.assert_allclose(result.sd, sizes, rtol=0.05)


def raising_beyond(limit):
    def check(x):
        if np.any(abs(x) > limit):
            raise ArithmeticError("the solver gave up")
        return np.zeros_like(x)

    def logdensity(x):
        return standard(x) + jax.pure_callback(check, x, jax.lax.stop_gradient(x), vmap_method="broadcast_all")

    return logdensity


def test_a_model_that_raises_far_away_is_not_taken_there(key):
    result = js.estimate(key, raising_beyond(9.0), 0.5, target_ess=2000)
    assert_mean(result, 0.0, max_stderr=0.03)
    assert_evidence(result, np.log(2 * np.pi) / 2, max_stderr=0.02)


@pytest.mark.parametrize("start", [0.5, 2.5])
def test_a_model_that_raises_where_it_has_mass_is_told_where(key, start):
    with pytest.raises(js.SamplingError, match=r"at x = -?[2-9][.\d]*, .*the solver gave up"):
        js.estimate(key, raising_beyond(2.0), start, target_ess=2000)


def test_an_ode_solved_by_diffrax(key):
    diffrax = pytest.importorskip("diffrax")

    def logdensity(log_rate):
        term, control = diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.PIDController(rtol=1e-5, atol=1e-6)
        options = {"stepsize_controller": control, "max_steps": 64}
        end = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, jnp.exp(log_rate), **options).ys[0]
        return norm.logpdf(log_rate) + norm.logpdf(0.4, end, 0.03)

    grid = np.linspace(-1, 1, 4001)
    density = stats.norm.pdf(grid) * stats.norm.pdf(0.4, np.exp(-np.exp(grid)), 0.03)
    result = js.estimate(key, logdensity, 0.0, target_ess=2000)
    assert_mean(result, np.average(grid, weights=density), max_stderr=0.003)
    assert_evidence(result, np.log(np.trapezoid(density, grid)), max_stderr=0.02)


def test_a_search_that_stops_short_says_so(key, monkeypatch):
    monkeypatch.setitem(vars(SETTINGS.covering), "most_maps", 3)
    with pytest.raises(js.ReliabilityWarning) as caught:  # the suite makes warnings errors
        js.estimate(key, lambda x: standard(abs(x) - 9), np.full(3, 9.0))
    assert caught.value.code == "missed-modes"


def test_perfect_sampling_does_not_miss_a_rare_and_heavy_state(key):
    """One particle in 50,000 enters a state that holds 30% of the law."""
    chance = 2e-5
    model = js.FeynmanKac(
        lambda key: jax.random.uniform(key) < chance,
        lambda key, t, rare: rare,
        lambda t, rare: jnp.where(rare & (t == 0), np.log(3 / 7 / chance), 0.0),
        2,
    )
    result = js.perfect_sample(key, model, num_draws=2, diagnostic=False)
    assert result.diagnostics["num_particles"] > 0.3 / chance
    assert abs(result.diagnostics["pilot_log_evidence"] + np.log(0.7)) < 0.15
    assert noted(result, "one particle in")


def test_a_model_with_a_loop_still_has_its_mirrored_mode_found(key):
    def logdensity(x):
        turns = jax.lax.while_loop(lambda count: count < abs(jax.lax.stop_gradient(x)), lambda count: count + 1, 0)
        return standard(abs(x) - 12) + 0 * turns

    assert_evidence(js.estimate(key, logdensity, 11.0), np.log(8 * np.pi) / 2, max_stderr=0.02)
