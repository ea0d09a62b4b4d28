import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import betaln

from jaxsamplers.base.compiling import compiled
from jaxsamplers.base.tracing import trace_function
from jaxsamplers.base.trees import as_float
from tests.exact import slow_but

GRID = np.linspace(-2, 2, 24)


def terms(at):
    size, predictor = 5 * jnp.exp(at[1]), at[0] * GRID + 0.3
    return size * jax.nn.sigmoid(predictor), size * jax.nn.sigmoid(-predictor)


FUNCTIONS = {
    "betaln": lambda a, b: betaln(a, b),
    "clip": lambda a, b: jnp.log(jnp.clip(a, b / 2, 6.0)) * jnp.hypot(a, b),
    "reductions": lambda a, b: jnp.log(a.max()) * jnp.stack([a, b]).reshape(2, 4, 6).min(axis=(0, 2)),
    "running": lambda a, b: jnp.log(lax.cummax(a)) * lax.cummin(b, reverse=True),
    "segments": lambda a, b: jnp.log(jax.ops.segment_max(a, np.arange(24) % 5, 5)) * b[:5].at[np.arange(24) % 5].min(a),
    "in a scan": lambda a, b: lax.scan(lambda c, v: (c + jnp.log(jnp.max(v * a + b) + (v * a).sum()), c), 0.0, a[:3])[
        0
    ],
    "in a branch": lambda a, b: lax.cond(a[0] > b[0], jax.checkpoint(betaln), jnp.minimum, a, b),
}


def _gradients(function, points):
    return jax.vmap(jax.grad(function))(points)


CASES = [*((name, "float32") for name in FUNCTIONS), ("betaln", "float64")]


@pytest.mark.parametrize(("name", "precision"), slow_but(CASES, CASES[0], CASES[2]), indirect=["precision"])
def test_compiled_batched_gradients_agree_with_differences_of_the_values(name, precision):
    def function(at):
        # XLA fuses a product into a sum only where the product has no other use.
        a, b = terms(at)
        return FUNCTIONS[name](a + GRID**2, b + (4 - GRID)).sum() + (a * b).sum() / 100

    points = as_float(np.random.default_rng(0).normal(size=(32, 2)))
    traced_fn = trace_function(function, points[0], replayed=True)
    found = compiled(_gradients)(jax.tree_util.Partial(traced_fn), points)
    with jax.enable_x64():
        values = jax.jit(jax.vmap(function))
        exact = np.column_stack([(values(points + step) - values(points - step)) / 2e-6 for step in 1e-6 * np.eye(2)])
    np.testing.assert_allclose(found, exact, rtol=2e-3, atol=2e-3)


def test_ties_and_second_derivatives_are_as_in_jax():
    def function(x):
        return (jnp.maximum(x, x[::-1]) ** 3).sum() + jnp.minimum(x, 2).prod() + x.max() ** 2 + np.arange(3).max()

    point = as_float([1.0, 2.0, 3.0])
    traced_fn = trace_function(function, point, replayed=True)
    for derivative in (jax.grad, jax.hessian):
        np.testing.assert_allclose(
            jax.jit(derivative(traced_fn))(point), jax.jit(derivative(function))(point), rtol=1e-6
        )
