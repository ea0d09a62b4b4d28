import jax
import numpy as np
from scipy import special as exact

from jaxsamplers.interop import special


def test_erfcx_has_no_hole(precision):
    points = np.linspace(-8, 40, 4801)
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(special.erfcx)))(points)
    np.testing.assert_allclose(value, exact.erfcx(points), rtol=3e-5 if precision == "float32" else 1e-12)
    np.testing.assert_allclose(
        slope, 2 * points * exact.erfcx(points) - 2 / np.sqrt(np.pi), rtol=1e-2 if precision == "float32" else 1e-8
    )


def test_softplus_has_a_slope_everywhere(precision):
    points = np.concatenate([[-1e4, 0.0, 1e4], np.linspace(-80, 80, 321)])
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(special.softplus)))(points)
    np.testing.assert_allclose([value, slope], [np.logaddexp(0, points), exact.expit(points)], rtol=1e-5)


def test_betainc_has_all_three_derivatives(precision):
    points = np.array(
        [[0.5, 2, 3, 40, 1, 300, 2, 2], [0.7, 1, 7.5, 2, 30, 500, 3, 3], [0.3, 0.9, 0.1, 0.97, 0.01, 0.38, 0, 1]]
    )
    slopes = np.array(jax.jit(jax.grad(lambda parts: special.betainc(*parts).sum()))(points))
    steps = 1e-6 * np.eye(3)[:, :, None]
    differences = [
        (exact.betainc(*points[:, :6] + step) - exact.betainc(*points[:, :6] - step)) / 2e-6 for step in steps
    ]
    np.testing.assert_allclose(slopes[:, :6], differences, rtol=5e-3 if precision == "float32" else 1e-5)
    assert not slopes[:, 6:].any()
