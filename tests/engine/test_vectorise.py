import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsamplers.base.compiling import compiled
from jaxsamplers.engine.vectorise.replay import map_lanes
from tests.engine.random_programs import program
from tests.exact import slow_but

MATRIX = np.arange(12.0).reshape(4, 3) / 10


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, bar: (2 * bar,))

FUNCTIONS = {
    "broadcasts": lambda x, s: (x[:, None] * MATRIX.T + s, jnp.where(s > 0, x, 1.0), jnp.clip(x, -s, 2.0), 3.0),
    "products": lambda x, s: (MATRIX @ x, x @ MATRIX.T, x @ x, jnp.outer(x, x) @ x, jnp.einsum("i,j->", x, x)),
    "long products": lambda x, s: (
        jnp.tile(MATRIX, 2) @ jnp.tile(x, 2),
        jnp.tile(x, 2) @ jnp.tile(x, 2),
        jnp.tile(x, 2).sum(),
    ),
    "short sums": lambda x, s: (x.sum(), jnp.outer(x, x + s).sum(1), (x > 0).sum(), jnp.outer(x, x + s) @ MATRIX.T),
    "short contractions": lambda x, s: (
        jnp.einsum("ij,ji", jnp.outer(x[:2], x[1:]), jnp.outer(x[1:] + s, x[1:])),
        jnp.einsum("ij,kj->ik", MATRIX * s, MATRIX + x),
        jnp.einsum("ij,ij->i", MATRIX * s, MATRIX + x),
    ),
    "joins": lambda x, s: (jnp.concatenate([x, np.ones(2), s[None]]), jnp.stack([x, x * s], -1), jnp.pad(x, 1)),
    "shapes": lambda x, s: (jnp.outer(x, x + s).T.reshape(-1), x.reshape(3, 1).squeeze(), jnp.split(x, 3), x[::-1]),
    "indexing": lambda x, s: (x[x.argmax()], x.at[x.argmin()].set(s), jnp.sort(x), jnp.cumsum(x)),
    "shared indices": lambda x, s: (
        jnp.outer(x, x + s)[np.array([[2, 0], [2, 1]]), 1:],
        jnp.take_along_axis(jnp.outer(x, x + s), np.array([[1], [0], [1]]), axis=1),
        x.at[np.array([1, 7])].get(mode="fill", fill_value=2.0),
        jnp.ones((3, 3)).at[np.array([2, 2, 9])].add(x, mode="drop"),
        x.at[np.array([0, 0])].add(1.0),
    ),
    "linear algebra": lambda x, s: jnp.linalg.solve(jnp.eye(3) + jnp.outer(x, x), x),
    "derivatives": lambda x, s: jax.value_and_grad(
        lambda x: jax.nn.softplus(doubled(jax.checkpoint(jnp.sin)(x))).sum()
    )(x),
    "loops": lambda x, s: (
        lax.scan(lambda c, v: (c * s + v, c), s, x),
        lax.while_loop(lambda v: v < 5, lambda v: v + 1 + s * s, s),
    ),
    "common loops": lambda x, s: (
        lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[2] * 2, c[3] + 1, c[1] + x), (0, *np.ones((3, 3)))),
        lax.while_loop(lambda c: c[0] < 5, lambda c: (c[0] + c[1], c[1] + s * s), (0.0, 1.0)),
    ),
    "branches": lambda x, s: (
        lax.cond(s > 0, jnp.sin, jnp.cos, x),
        lax.cond(jnp.sum(MATRIX) > 0, lambda: (x * s, 1.0), lambda: (jnp.zeros(3), s)),
    ),
    "wide loops": lambda x, s: jax.value_and_grad(lambda x: jnp.log1p(jnp.exp(jnp.tanh(jnp.tile(x, 30) * s))).sum())(x),
    "keys": lambda x, s: jax.random.normal(jax.random.fold_in(jax.random.key(0), x.argmax()), (2,)),
    "complex": lambda x, s: abs(jnp.fft.fft(x) * s) ** 2,
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("lanes", [5, 33])
def test_map_lanes_equals_vmap(name, lanes):
    rng = np.random.default_rng(0)
    arguments = np.resize(rng.normal(size=(3, 5)).T, (lanes, 3)).T, np.resize(rng.normal(size=5), lanes)

    @jax.jit
    def both(*arguments):
        return map_lanes(FUNCTIONS[name], *arguments), jax.vmap(FUNCTIONS[name], -1, -1)(*arguments)

    chex.assert_trees_all_close(*both(*arguments), rtol=1e-5, atol=1e-6, strict=True)


def assert_as_vmap(function, arguments, note=""):
    traces = []

    def counted(*arguments):
        traces.append(note)
        return function(*arguments)

    found = compiled(lambda arguments: map_lanes(counted, *arguments), hasty=True)(arguments)
    expected = compiled(lambda arguments: jax.vmap(function, -1, -1)(*arguments), hasty=True)(arguments)
    assert len(traces) == 1, "it fell back on vmap as a whole"
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True, err_msg=note)


@pytest.mark.parametrize("seed", slow_but(range(14), 0, 1, 2, 3))
def test_map_lanes_equals_vmap_on_random_programs(seed):
    with jax.enable_x64(seed % 3 == 2):
        function, arguments, names = program(seed, lanes=(3, 16, 40)[seed % 5 % 3])
        assert_as_vmap(function, arguments, str(names))


@pytest.mark.parametrize("dtype", [bool, np.int8, np.float16])
def test_products_add_up_in_their_own_type(dtype):
    matrix, columns = np.ones((2, 6), dtype), np.random.default_rng(0).integers(100, size=(6, 5)).astype(dtype)
    assert_as_vmap(lambda x: [matrix @ x, x @ x, matrix[:, :3] @ x[:3]], [columns])


def test_a_value_equals_its_own_maximum_although_it_has_other_uses():
    def function(at):
        product = 5 * jnp.exp(at[1]) * jax.nn.sigmoid(at[0] * np.linspace(-2, 2, 24))
        terms = product + np.linspace(1, 2, 24)
        return jnp.sum((terms == jnp.maximum(terms, 0.5)) * (1 + product * 1e-9))

    points = np.random.default_rng(0).normal(size=(2, 32))
    np.testing.assert_allclose(compiled(lambda points: map_lanes(function, points))(points), 24, rtol=1e-5)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_no_known_operation_falls_back_on_vmap_as_a_whole(name):
    traces = []

    def counted(x, s):
        traces.append(name)
        return jax.grad(lambda s: 2 * s + s * s)(s), FUNCTIONS[name](x, s)  # the gradient adds a number to an array

    jax.eval_shape(lambda *arguments: map_lanes(counted, *arguments), np.ones((3, 5)), np.ones(5))
    assert len(traces) == 1


def test_a_shared_value_is_stored_only_if_it_is_costly_since_the_last_stored_one():
    def shared(x):
        dear = jnp.exp(x)
        cheap = 2 * dear + 1
        return dear + x, cheap * x, cheap - x

    assert str(jax.make_jaxpr(lambda x: map_lanes(shared, x))(np.ones((3, 5)))).count("optimization_barrier") == 1


@pytest.mark.parametrize("shape", [(7, 5), (7, 7), (70, 50)])
def test_products_with_a_shared_matrix_are_right_either_way_round(x64, shape):
    rng = np.random.default_rng(0)
    matrix, rows, columns = (rng.normal(size=size) for size in (shape, (shape[0], 16), (shape[1], 16)))
    found = jax.jit(
        lambda m, *vectors: map_lanes(lambda r, c: (m @ c, r @ m, jnp.einsum("j,ij", c, m), m.T @ r), *vectors)
    )(matrix, rows, columns)
    chex.assert_trees_all_close(found, (matrix @ columns, matrix.T @ rows) * 2, atol=1e-12)


def test_wide_exponentials_are_within_rounding(x64):
    edges = [0.0, np.inf, -np.inf, np.nan, 709.78, 709.79, 1e300, -1e300, -750.0, 1e-300]
    values = np.concatenate([edges, np.linspace(-708, 709, 8001), np.linspace(-1, 1, 8001)])[:, None]
    with np.errstate(all="ignore"):
        expected = np.exp(values)
    np.testing.assert_allclose(jax.jit(lambda x: map_lanes(jnp.exp, x))(values), expected, rtol=5e-16)


def test_wide_logistics_are_within_rounding(x64):
    values = np.concatenate([[0.0, np.inf, -np.inf, np.nan, 1e300, -1e300], np.linspace(-700, 700, 8001)])[:, None]
    found = jax.jit(lambda x: map_lanes(jax.nn.sigmoid, x))(values)
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(found, 1 / (1 + np.exp(-values)), rtol=1e-15)


@pytest.mark.parametrize("name", ["log", "log1p"])
def test_wide_logs_are_within_rounding(x64, name):
    edges = [0.0, -1.0, -2.0, 1.0, np.inf, -np.inf, np.nan, np.finfo(float).max, np.finfo(float).tiny]
    near = np.geomspace(1e-300, 1, 4000)
    values = np.concatenate([edges, np.geomspace(1e-300, 1e300, 4001), near, -near, 1 + near, 1 - near])[:, None]
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(values)
    np.testing.assert_allclose(jax.jit(lambda x: map_lanes(getattr(jnp, name), x))(values), expected, rtol=1e-15)
