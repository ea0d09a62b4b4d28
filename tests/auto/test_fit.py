"""The fit alone. Every target is in three dimensions, so that they share the compiled optimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamplers as js
from jaxsamplers.auto.fit import fit
from jaxsamplers.auto.probe import Probe
from jaxsamplers.targets.target import make_target

LOG_VOLUME = 1.5 * np.log(2 * np.pi)


def normal(x):
    return -jnp.sum(x**2) / 2


def funnel(x):
    return -(x[0] ** 2) / 18 - jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) / 2 - x[0]


def fitted(logdensity, *starts):
    points = np.array(starts or [[0.1, 0.2, 0.3]], float)
    return fit(Probe(make_target(logdensity, points[0])), points, np.random.default_rng(0))


def test_laplace_is_exact_for_a_gaussian_with_scales_far_apart(precision):
    scale = np.diag([1e-3, 1.0, 1e3]) @ np.array([[1, 0, 0], [0.9, 0.4, 0], [-0.5, 0.2, 1]])
    mean, inverse = scale @ np.full(3, 20.0), np.linalg.inv(scale)
    (component,) = fitted(lambda x: normal(inverse @ (x - mean))).components
    whitened = inverse @ component.scale
    assert not component.variational
    assert component.distance(mean[None]) < 0.01
    np.testing.assert_allclose(whitened @ whitened.T, np.eye(3), atol=0.01)
    np.testing.assert_allclose(component.log_mass, LOG_VOLUME + np.log(0.4), atol=0.01)


def test_modes_come_from_the_search_and_from_starts():
    centres, widths = np.array([[0, 0, 0], [25, 0, 0], [3000, -700, 1900]]), np.array([1.0, 0.5, 0.2])

    def logdensity(x):
        return jax.nn.logsumexp(-jnp.sum((x - centres) ** 2, 1) / (2 * widths**2) + np.log([5, 3, 2] / widths**3))

    np.testing.assert_allclose(fitted(logdensity, [1, 1, 1], centres[2] + 1).weights, [0.5, 0.3, 0.2], atol=0.01)


@pytest.mark.parametrize(
    ("logdensity", "mean", "log_evidence"),
    [
        (funnel, np.zeros(3), LOG_VOLUME + np.log(3)),
        (lambda x: jnp.where(jnp.all(x > 0), -x.sum(), -jnp.inf), np.ones(3), 0.0),
    ],
    ids=["funnel", "boundary"],
)
def test_a_useless_mode_falls_to_the_variational_fit(logdensity, mean, log_evidence):
    (component,) = fitted(logdensity).components
    assert component.variational
    assert abs(component.mean - mean).max() < 1
    assert log_evidence - 2 < component.log_mass < log_evidence + 0.2


@pytest.mark.parametrize(
    "logdensity",
    [
        lambda x: -normal(x),
        lambda x: normal(x[:2]),
        lambda x: normal(x[:2]) + x[2],
        lambda x: normal(x[:2] - x[1:]),
        lambda x: normal(x[:2]) + jax.nn.log_sigmoid(x[2]),
        lambda x: normal(x[:2]) + jnp.logaddexp(normal(x[2]), -8.0),
        lambda x: normal(x[:2]) - jnp.log1p(x[2] ** 2) / 2,
    ],
    ids=["sign flipped", "unused coordinate", "linear", "only differences", "separable data", "plateau", "slow decay"],
)
def test_improper_targets_are_refused(precision, logdensity):
    with pytest.raises(js.SamplingError, match="improper"):
        fitted(logdensity)


@pytest.mark.parametrize(
    "logdensity",
    [
        lambda x: normal(x) - 1e8,
        lambda x: normal((x - 1e5) * 100),
        lambda x: (normal(x) - 3e7 * jnp.cos(1e-6 * x[0])) + 3e7,
    ],
    ids=["large value", "large position", "cancellation"],
)
def test_a_target_beyond_float32_says_to_turn_on_x64(logdensity):
    with pytest.raises(js.SamplingError, match="x64"):
        fitted(logdensity)
    with jax.enable_x64(True):
        assert fitted(logdensity).warnings == ()


def test_a_floor_far_below_the_mode_is_warned_of():
    assert "improper" in fitted(lambda x: normal(x[:2]) + jnp.log(jnp.exp(normal(x[2])) + 1e-10)).warnings[0]


def test_coarse_rounding_is_warned_of():
    assert "x64" in fitted(lambda x: normal(x) - 1e6).warnings[0]


def test_a_wrong_gradient_is_not_taken_for_rounding():
    assert fitted(lambda x: normal(x) + 0.5 * jax.lax.stop_gradient(x).sum()).warnings == ()


def test_kinks_are_not_taken_for_rounding():
    assert fitted(lambda x: normal(x) - jnp.sum(abs(jnp.sin(np.array([20.0, 21, 22]) * x))) / 10).warnings == ()
