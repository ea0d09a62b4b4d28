import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from jaxsamplers.targets import derivatives, kinks
from jaxsamplers.targets.target import make_target


def regression(x, design):
    return jax.nn.log_sigmoid(design @ x).sum()


@pytest.mark.parametrize(("dimension", "rows"), [(2, 5), (6, 5), (6, 1000)])
def test_every_mode_gives_the_trace_of_the_scaled_hessian(x64, dimension, rows):
    rng = np.random.default_rng(0)
    design, scale = rng.standard_normal((rows, dimension)), rng.standard_normal((dimension, dimension))
    target, chance = make_target(regression, scale[0], (design,)), special.expit(design @ scale[0])
    found = jax.jit(lambda x: [derivatives.curvature(target, x, scale, mode) for mode in derivatives.MODES])(scale[0])
    for curvature in found:
        np.testing.assert_allclose(
            curvature.laplacian, -(chance * (1 - chance)) @ np.sum((design @ scale) ** 2, axis=1)
        )
        np.testing.assert_allclose(curvature.gradient, (1 - chance) @ design)


def with_gradient(value, gradient):
    function = jax.custom_vjp(value)
    function.defvjp(lambda x: (function(x), x), lambda x, cotangent: (cotangent * gradient(x),))
    return make_target(function, np.zeros(2))


def test_a_custom_gradient_is_differentiated_again():
    target = with_gradient(lambda x: -jnp.sum(x**4), lambda x: -4 * x**3)
    mode = derivatives.choose_mode(target)
    assert jax.jit(lambda x: derivatives.curvature(target, x, None, mode))(np.array([1.0, 2.0])).laplacian == -60


def test_a_target_without_second_derivatives_is_named():
    def opaque(x):
        return jax.pure_callback(np.negative, x, x)

    with pytest.raises(TypeError, match=r"no second derivatives.*pass your own laplacian"):
        derivatives.choose_mode(with_gradient(lambda x: -jnp.sum(x**2) / 2, opaque))
    with pytest.raises(TypeError, match="no gradient"):
        derivatives.choose_mode(make_target(lambda x: opaque(x).sum(), np.zeros(2)))


@given(st.integers(0, 2**32 - 1), st.floats(1e-3, 1e3), st.floats(-30, 30))
def test_a_kink_is_found_and_a_sharp_bend_is_not_in_any_units(seed, unit, offset):
    points = unit * (offset + np.random.default_rng(seed).standard_t(3, (2 * kinks.SEGMENTS, 3)))

    def evaluate_with(bend):
        def evaluate(rows):
            standard = (rows.astype(np.float32) / np.float32(unit) - np.float32(offset)).astype(float)
            return np.zeros(len(rows)), (-standard - [0, 0, 1] * bend(standard)) / unit

        return evaluate

    assert kinks.find_kink(evaluate_with(np.sign), points) == 2
    assert kinks.find_kink(evaluate_with(lambda x: np.tanh(100 * x)), points) is None
