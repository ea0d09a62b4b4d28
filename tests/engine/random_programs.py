"""Random JAX programs of one lane, over many types, for holding `map_lanes` to `vmap`.

Every number is a small integer, in any type, so that sums are exact in any order and no branch hangs on rounding.
"""

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

TYPES = ("float32", "float64", "float16", "bfloat16", "complex64", "int32", "int8", "uint8", "uint32", "bool")
SHAPES = ((), (1,), (3,), (6,), (2, 3), (6, 6), (3, 1, 2), (70,), (0,))


def _real(x):
    return x.real if x.dtype.kind == "c" else x


def _small(x):
    """Whole numbers from 0 to 3, of the same type."""
    return x if x.dtype == bool else (_real(x).astype(np.int32) % 4).astype(x.dtype)


def _like(y, x, shape=None):
    shape = x.shape if shape is None else shape
    return jnp.resize(y if x.dtype.kind == "c" else _real(y), shape).astype(x.dtype)


def _flag(x):
    return _real(x).astype(np.int32).sum() % 2 == 0


@custom_vmap
def _any_lane(flag):
    """Like Equinox's `unvmap_any`: its result has no lanes."""
    return flag


_any_lane.def_vmap(lambda _size, _mapped, flag: (flag.any(), False))


def _never(x):
    raise AssertionError("a branch ran that vmap would not have run")


def _behind(flag, x):
    """A branch that is skipped only if the flag, which is false, has no lanes."""
    shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return lax.cond(flag, lambda: jax.pure_callback(_never, shape, x, vmap_method="sequential"), lambda: x)


def _product(x, y, rng):
    rows, terms = rng.choice([1, 3, 40]), rng.choice([2, 6, 15])
    left = _like(x, x, [(terms,), (rows, terms)][rng.integers(2)])
    right = _like(y, x, [(terms,), (terms, rows)][rng.integers(2)])
    if rng.random() < 0.2 and x.dtype.name in ("int8", "float16", "bfloat16"):
        return jnp.matmul(left, right, preferred_element_type=np.int32 if x.dtype == np.int8 else np.float32)
    return left @ right if rng.random() < 0.5 else right.T @ left.T


def _axes(x, rng):
    return tuple(np.flatnonzero(rng.random(x.ndim) < 0.6).tolist())


def _indices(y, rng):
    """Shared by the lanes or not, and some out of range."""
    return rng.integers(-1, 7, 4) if rng.random() < 0.5 else 2 * jnp.resize(_real(y), 4).astype(np.int32)


def _scatter(x, y, rng):
    return _like(x, x, (5, 2)).at[_indices(y, rng)].add(_like(y, x, (4, 2)), mode="drop")


def _wide(x, function):
    return jnp.round(function(jnp.resize(_real(x), 70).astype(float)) * 3)


def _gradient(x, y):
    def height(v):
        return jnp.sum(v[1:] * v[:-1] ** 2) + jnp.maximum(v, 1.5).sum() + (v + np.arange(6) / 8).max() + v[::2] @ v[:3]

    return jax.grad(height)(jnp.resize(_real(x), 6).astype(float) + _flag(y))


def _counted(x, y):
    count, total = lax.scan(lambda c, v: ((c[0] + 1, _small(c[1] + v)), None), (0, x), _like(y, x, (2, *x.shape)))[0]
    return _behind(count > 2, total)


def _looped(x, y, rng):
    limit = 2 if rng.random() < 0.5 else 1 + _flag(y)
    start = 0, x, _like(y, x), jnp.zeros_like(x)
    ends = lax.while_loop(lambda c: c[0] < limit, lambda c: (c[0] + 1, c[3], _small(c[1] + c[2]), c[2]), start)
    return _behind(ends[0] > 2, ends[1]) if isinstance(limit, int) else ends[2]


def _branched(x, y, rng):
    shared = rng.random() < 0.5
    flag = jnp.asarray(rng.random() < 0.5) if shared else _flag(y)
    value, count = lax.cond(flag, lambda: (x + x, 1), lambda: (_like(y, x), 2))
    return _behind(count > 2, value) if shared else value


OPERATIONS = {
    "add": lambda x, y, rng: x + _like(y, x),
    "scale": lambda x, y, rng: x * _like(y, x, ()) + 1,
    "outer": lambda x, y, rng: x.ravel()[:6, None] * _like(y, x, (3,)),
    "compare": lambda x, y, rng: jnp.where(_real(x) > _real(_like(y, x)), x, _like(y, x, ())),
    "clamp": lambda x, y, rng: lax.clamp(_flag(y).astype(np.int32), _real(x).astype(np.int32), np.int32(2)),
    "power": lambda x, y, rng: _real(x).astype(np.int32) ** 2 << _flag(y).astype(np.int32),
    "cast": lambda x, y, rng: _real(x).astype(jax.dtypes.canonicalize_dtype(jnp.dtype(rng.choice(TYPES)))),
    "sum": lambda x, y, rng: jnp.sum(x, _axes(x, rng), dtype=x.dtype),
    "extremum": lambda x, y, rng: _real(x).max(_axes(x, rng), initial=0),
    "any": lambda x, y, rng: _real(x).any(_axes(x, rng)),
    "running": lambda x, y, rng: jnp.cumsum(_like(x, x, (6,))),
    "product": _product,
    "batched product": lambda x, y, rng: jnp.einsum("bi,bi->b", _like(x, x, (2, 5)), _like(y, x, (2, 5))),
    "transpose": lambda x, y, rng: jnp.flip(x.transpose(rng.permutation(x.ndim))).squeeze(),
    "reshape": lambda x, y, rng: lax.reshape(x, (x.size,), tuple(rng.permutation(x.ndim).tolist())),
    "join": lambda x, y, rng: jnp.concatenate([x.ravel(), _like(y, x, (2,))]),
    "stack": lambda x, y, rng: jnp.stack([x, _like(y, x)], int(rng.integers(x.ndim + 1))),
    "split": lambda x, y, rng: jnp.pad(jnp.split(_like(x, x, (6,)), 2)[1], 1),
    "gather": lambda x, y, rng: _like(x, x, (5, 2)).at[_indices(y, rng)].get(mode="clip"),
    "along": lambda x, y, rng: jnp.take_along_axis(_like(x, x, (4, 7)), abs(_indices(y, rng))[:, None], 1),
    "scatter": lambda x, y, rng: _scatter(x * 1, y, rng),
    "window": lambda x, y, rng: lax.dynamic_slice(_like(x, x, (6,)), (_indices(y, rng)[0],), (2,)),
    "sort": lambda x, y, rng: jnp.argsort(_like(x, x, (6,))),
    "exp": lambda x, y, rng: _wide(x, jnp.exp),
    "log": lambda x, y, rng: _wide(x, jnp.log1p),
    "gradient": lambda x, y, rng: _gradient(x, y),
    "random": lambda x, y, rng: jax.random.randint(jax.random.key(_flag(x).astype(np.int32)), (3,), 0, 4),
    "scan": lambda x, y, rng: _counted(x, y),
    "while": _looped,
    "cond": _branched,
    "remat": lambda x, y, rng: jax.checkpoint(jax.jit(lambda x, y: x + _like(y, x)))(x, y),
    "callback": lambda x, y, rng: jax.pure_callback(
        np.logical_not, jax.ShapeDtypeStruct(x.shape, bool), x, vmap_method=rng.choice(["sequential", "expand_dims"])
    ),
    "custom_vmap": lambda x, y, rng: _behind(_any_lane((_real(y) > 9).any()), x),
    "error_if": lambda x, y, rng: equinox.error_if(x, (_real(y) > 9).any(), "never"),
}


def _array(rng, lanes=()):
    shape, dtype = SHAPES[rng.integers(len(SHAPES))], jax.dtypes.canonicalize_dtype(jnp.dtype(rng.choice(TYPES)))
    return rng.integers(0, 2 if dtype.kind == "b" else 4, (*shape, *lanes)).astype(dtype)


def program(seed, lanes, length=10):
    """A function, its arguments with lanes last, and the names of its operations. Seeds take those in turn."""
    rng = np.random.default_rng(seed)
    arguments, shared = [_array(rng, (lanes,)) for _ in range(4)], [_array(rng) for _ in range(2)]
    names = rng.permutation(np.roll(list(OPERATIONS), -seed * length)[:length]).tolist()

    def function(*arguments):
        rng, values = np.random.default_rng([seed, 1]), [*arguments, *map(jnp.asarray, shared)]
        results = []
        for name in names:
            x, y = (values[index] for index in rng.integers(len(values), size=2))
            results.append(OPERATIONS[name](x, y, rng))
            values.append(_small(results[-1]))
        return results

    return function, arguments, names
