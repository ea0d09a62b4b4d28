"""Totals over blocks of rows are those over all the rows at once."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsamplers.engine.vectorise.blocks import LONG, in_blocks
from jaxsamplers.engine.vectorise.replay import map_lanes
from tests.exact import slow_but

#: Each is a function of a point, a design, groups and readings, and says whether its rows stay apart.
MODELS = {
    "regression": (lambda w, x, g, y: -jnp.sum((y - x @ w) ** 2) * jnp.exp(w[0]), True),
    "groups": (lambda w, x, g, y: jnp.sum(y * w[g] - jax.nn.softplus(w[g] * x[:, 0] + w[0])), True),
    "classes": (lambda w, x, g, y: jnp.sum(jax.nn.log_softmax(x[:, :3] * w[:3])[:, 1] * y), True),
    "checked": (lambda w, x, g, y: jnp.where(jnp.all(x @ w < 9), jnp.tanh(x @ w).sum(), -jnp.inf), True),
    "checked once": (lambda w, x, g, y: jnp.sum(jnp.where(w[0] < 1, (x @ w) ** 2, -jnp.ones(len(y)) * w[1])), True),
    "centred on a total": (lambda w, x, g, y: jnp.sum((jnp.sin(x @ w) - jnp.sin(x @ w).mean() - y) ** 2), True),
    "running total": (lambda w, x, g, y: jnp.sum(y * jnp.sin(jnp.cumsum(x @ w) / 100)), False),
    "neighbours": (lambda w, x, g, y: jnp.sum(jnp.diff(jnp.sin(x @ w)) ** 2), False),
    "reversed": (lambda w, x, g, y: jnp.sum((x @ w) * jnp.sin(x @ w)[::-1]), False),
    "shuffled": (lambda w, x, g, y: jnp.sum(y * jnp.sin(x @ w)[np.argsort(g)]), False),
    "greatest": (lambda w, x, g, y: jnp.max(x @ w), False),
}


@pytest.mark.parametrize("rows", [LONG, LONG + 77])
@pytest.mark.parametrize("name", slow_but(MODELS, "groups", "centred on a total", "neighbours"))
def test_values_and_gradients_are_unchanged(x64, name, rows):
    rng, (model, apart) = np.random.default_rng(0), MODELS[name]
    data = rng.normal(size=(rows, 6)), rng.integers(6, size=rows), rng.normal(size=rows)
    whole, points = jax.value_and_grad(lambda w: model(w, *data)), rng.normal(size=(6, 4)) * [0.1, 0.3, 0.5, 5]
    blocked = in_blocks(whole, rows)
    assert ("while" in str(jax.make_jaxpr(blocked)(points[:, 0]))) == apart
    found = jax.jit(lambda points: (map_lanes(blocked, points), jax.vmap(whole, -1, -1)(points)))(points)
    chex.assert_trees_all_close(*found, rtol=1e-9, atol=1e-8)


def test_a_point_with_an_entry_for_each_row_is_left_whole():
    gradient = in_blocks(jax.grad(lambda w: jnp.sum(w**2)), LONG)
    np.testing.assert_array_equal(gradient(jnp.ones(LONG)), 2)
