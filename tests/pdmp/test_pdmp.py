"""Each process alone: exact moments under each kind of bound, its rules of integration, and its skeleton."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxsamplers as js
from jaxsamplers import pdmp
from jaxsamplers.couplings.arrivals import wait
from jaxsamplers.pdmp import flows
from tests.exact import MAX_Z, assert_mean, slow_but, z_scores
from tests.pdmp.targets import EXACT, PROCESSES, SCALE, log_gamma, start

START = js.distributions.gaussian(np.zeros(2))


def run(key, logdensity, process, initial=None, duration=400):
    paths = pdmp.sampler(logdensity, process, initial or start(), duration=duration, burn_in=40)
    return js.run(key, paths, num_replicates=256)


def assert_log_gamma(result):
    assert_mean(result, EXACT.mean(), max_stderr=0.008)
    np.testing.assert_allclose(result.sd, EXACT.std(), rtol=0.03)
    assert (result.guarantee, result.diagnostics["bound_violations"]) == ("asymptotic", 0)


@pytest.mark.parametrize("name", slow_but([*PROCESSES, "plain coordinate", "zigzag"], "bps", "zigzag"))
def test_exact_moments_from_a_log_density_alone(key, precision, name):
    others = {"plain coordinate": lambda: pdmp.coordinate(scale=SCALE), "zigzag": lambda: pdmp.zigzag(scale=SCALE)}
    result = run(key, log_gamma, (PROCESSES | others)[name]())
    assert_log_gamma(result)
    assert np.all(abs(result.draws.mean(axis=0) - EXACT.mean()) < 0.05)


def logistic(x):
    """Independent logistic coordinates about 1: the gradient is within ±1 in each, and the Hessian within 1/2."""
    return jnp.sum(x - 1 - 2 * jax.nn.softplus(x - 1))


def rising(position, velocity):
    return jnp.sum(jnp.tanh((position - 1) / 2) * velocity), jnp.sum(velocity**2) / 2


@pytest.mark.parametrize(
    "process",
    [
        lambda: pdmp.zigzag(bound=pdmp.constant_bound(2**0.5), scale=[2.0, 1.5]),
        lambda: pdmp.bouncy_particle(bound=pdmp.affine_bound(rising), scale=[2.0, 1.5]),
        lambda: pdmp.boomerang(bound=pdmp.hessian_bound(np.eye(2) / 2), scale=[2.0, 1.5], centre=np.ones(2) / 2),
    ],
    ids=["constant", "affine", "hessian"],
)
@pytest.mark.slow
def test_a_true_bound_is_never_broken(key, process):
    result = run(key, logistic, process(), START, 1200)
    assert_mean(result, np.ones(2), max_stderr=0.015)
    np.testing.assert_allclose(result.sd, np.pi / 3**0.5, rtol=0.03)
    assert result.diagnostics["bound_violations"] == 0


@pytest.mark.parametrize("make", [pdmp.bouncy_particle, pdmp.zigzag])
def test_a_hessian_bound_on_a_gaussian_is_above_the_growth_of_the_rate_and_can_be_reached(make):
    hessian = np.linalg.inv(SCALE).T @ np.array([[2.0, 1.0], [1.0, 2.0]]) @ np.linalg.inv(SCALE)
    process = build(make(bound=pdmp.hessian_bound(hessian), scale=SCALE)).motion.process
    # In the process's coordinates, the slopes grow by 3 each along the diagonal and by 1 each across it.
    along, across = (
        process.steepest(process.bound.hessian, process.bound.norm, None, np.array([1.0, sign]), None)
        for sign in (1, -1)
    )
    assert along == pytest.approx(6, rel=1e-5)
    assert across > 2 - 1e-5


def test_a_false_bound_is_reported_with_its_rate_and_does_bias_the_answer(key):
    with pytest.warns(js.ReliabilityWarning, match=r"above its bound at .* checks \(\d+.*%\)"):
        result = run(key, logistic, pdmp.zigzag(bound=pdmp.constant_bound(0.3), scale=[2.0, 1.5]), START)
    assert result.guarantee == "approximate"
    assert np.all(result.sd > 1.3 * np.pi / 3**0.5)


def stepped(x, drop):
    """Uniform on [0, 2], but for a fall in the log-density at 1."""
    return jnp.where((x > 0) & (x < 2), -drop * (x > 1), -jnp.inf)


@pytest.mark.slow
def test_a_local_bound_turns_back_at_a_wall_and_reports_a_jump(key):
    def run_with(drop):
        start = js.distributions.gaussian(0.5, 1e-4)
        paths = pdmp.sampler(stepped, pdmp.bouncy_particle(), start, duration=50, burn_in=10, args=(drop,))
        return js.run(key, paths, num_replicates=256, fn=lambda x: jnp.stack([x, x < 0.1]))

    assert_mean(run_with(0.0), np.array([1.0, 0.05]), max_stderr=0.01)
    with pytest.warns(js.ReliabilityWarning, match="has a jump"):
        result = run_with(1.0)
    assert result.guarantee == "approximate"
    assert z_scores(result, np.array([(0.5 + 1.5 / np.e) / (1 + 1 / np.e), 0.0]))[0] > 10


RULES = {"line": (flows.line, jax.jit(flows.line_rule)), "arc": (flows.arc, jax.jit(flows.arc_rule))}
POINT, VELOCITY = np.array([0.3, -1.0]), np.array([1.5, 0.7])


def path(kind, times):
    along = (1, times[:, None]) if kind == "line" else (np.cos(times[:, None]), np.sin(times[:, None]))
    return along[0] * POINT + along[1] * VELOCITY


@given(st.sampled_from(list(RULES)), st.floats(0, flows.LONGEST_ARC), st.floats(0, 1))
def test_rules_are_exact_for_quadratics(kind, length, uniform):
    def quadratic(x):
        return 1 + x[:, 0] - 2 * x[:, 0] * x[:, 1] + x[:, 1] ** 2

    with jax.enable_x64(True):
        points, weights = jax.device_get(RULES[kind][1](POINT, VELOCITY, length, uniform))
    nodes, shares = np.polynomial.legendre.leggauss(20)
    exact = shares / 2 @ quadratic(path(kind, max(length, 2e-6 * (kind == "arc")) * (nodes + 1) / 2))
    assert weights @ quadratic(points) == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize("kind", RULES)
def test_rules_are_unbiased_for_an_indicator(kind):
    uniforms = (np.arange(20_000) + 0.5) / 20_000
    points, weights = jax.jit(jax.vmap(RULES[kind][1], (None, None, None, 0)))(POINT, VELOCITY, 1.2, uniforms)
    found = np.mean(np.sum(np.asarray(weights) * (np.asarray(points)[..., 0] > 0.7), axis=1))
    assert found == pytest.approx(np.mean(path(kind, 1.2 * uniforms)[:, 0] > 0.7), abs=2e-4)


@given(st.floats(-5, 5), st.floats(0.01, 5), st.floats(0.001, 0.999))
def test_a_wait_inverts_the_integrated_rate(intercept, slope, uniform):
    with jax.enable_x64(True):
        time = float(jax.jit(wait)(intercept, slope, uniform))
    area = (max(intercept + slope * time, 0) ** 2 - max(intercept, 0) ** 2) / (2 * slope)
    assert area == pytest.approx(-np.log(uniform), rel=1e-6)


def assert_bounces_reflect_and_refreshments_keep_their_rate(skeleton):
    """Of a Boomerang about (1, 1). To reverse at a bounce, or refresh at any rate, would keep the target too."""
    positions, inverse = skeleton.positions["x"][:-1], np.linalg.inv(SCALE).T
    points, velocities = (positions - 1) @ inverse, skeleton.velocities["x"][:-1] @ inverse
    angles = np.diff(skeleton.times[:-1])[:, None]
    arriving = np.cos(angles) * velocities[:-1] - np.sin(angles) * points[:-1]
    normals = ((np.exp(positions) - [3, 5]) @ SCALE - points)[1:]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    reflected = arriving - 2 * np.sum(arriving * normals, axis=1, keepdims=True) * normals
    refreshments = np.sum(abs(velocities[1:] - reflected).max(axis=1) > 0.02)
    assert abs(refreshments - skeleton.times[-1]) < MAX_Z * np.sqrt(skeleton.times[-1])


@pytest.mark.parametrize("make", [pdmp.bouncy_particle, pdmp.boomerang])
def test_an_aim_closes_a_gap(make):
    process, gap = make(), np.array([0.4, -0.9])
    aimed = process.flow(POINT - gap, VELOCITY + process.aim(gap, 1.3), 1.3)[0]
    np.testing.assert_allclose(aimed, process.flow(POINT, VELOCITY, 1.3)[0], atol=1e-5)


def test_a_skeleton_is_a_continuous_path_with_the_targets_law(key):
    start = js.distributions.gaussian({"x": EXACT.mean()}, 0.1)
    process = pdmp.boomerang(scale=SCALE, centre={"x": np.ones(2)})
    paths = pdmp.sampler(lambda position: log_gamma(position["x"]), process, start, duration=3000, burn_in=10)
    skeleton = pdmp.record(key, paths)
    assert skeleton.times[[0, -1]] == pytest.approx([0, 3010], abs=1e-3)
    arriving = skeleton.at(np.maximum(skeleton.times[1:] - 1e-9, 0))["x"]
    np.testing.assert_allclose(arriving, skeleton.positions["x"][1:], atol=2e-3)
    assert stats.kstest(skeleton.at(np.arange(10, 3010, 6))["x"][:, 0], stats.loggamma(3).cdf).pvalue > 1e-4
    assert_bounces_reflect_and_refreshments_keep_their_rate(skeleton)
    with pytest.raises(js.SamplingError, match="max_steps"):
        pdmp.record(key, paths, max_steps=10)
    with pytest.raises(ValueError, match="where the path ends"):
        skeleton.at(4000)


def build(process=None, **options):
    return pdmp.sampler(log_gamma, process or pdmp.zigzag(), START, **{"duration": 1.0, **options})


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: pdmp.bouncy_particle(0.0), ValueError, "refresh_rate must be positive"),
        (lambda: pdmp.on_off_coordinate(off_rate=-1.0), ValueError, "off_rate must be positive"),
        (lambda: pdmp.boomerang(bound=3.0), TypeError, "bound must come from"),
        (lambda: pdmp.hessian_bound(-np.eye(2)), ValueError, "positive definite"),
        (lambda: build("bps"), TypeError, "process must come from"),
        (lambda: build(duration=0), ValueError, "duration must be positive"),
        (lambda: build(burn_in=-1), ValueError, "burn_in must not be negative"),
        (lambda: build(pdmp.boomerang(centre=np.zeros(3))), ValueError, "centre must be shaped"),
        (lambda: build(pdmp.zigzag(bound=pdmp.hessian_bound(np.eye(3)))), ValueError, "2 coordinates"),
        (lambda: build(pdmp.zigzag(bound=pdmp.affine_bound(lambda x, v: x))), ValueError, "two scalars"),
    ],
)
def test_bad_arguments_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
