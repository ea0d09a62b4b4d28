"""Ancestral draws from a NumPyro model's prior, by a program that is quick to compile.

Threefry and the gamma sampler's loops would take most of a second. These draws only start a search, so their bits come
from a short integer hash, and a gamma variate from a fixed number of proposals.
"""

import functools
import math
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl

from jaxsamplers.base import jaxprs
from jaxsamplers.base.tracing import Model, TracedFunction, trace_function
from jaxsamplers.base.trees import float_dtype
from jaxsamplers.results.parameters import Sites, over_draws

_PROPOSALS = 5  # Each is accepted at least 19 times in 20. A variate that has none is NaN.


def sampler(
    model: Callable[[], Any], names: dict[str, str], start: Sites, improper: Collection[str]
) -> Callable[[np.random.Generator, int], Sites]:
    """A function for `Model.prior`. `names` gives the site of each entry of a position, such as `start`."""
    from numpyro import handlers
    from numpyro.distributions import biject_to

    def value(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        law, options = site["fn"], site["kwargs"]
        if site["name"] not in improper:
            try:
                return law.sample(options["rng_key"], options["sample_shape"])
            except (NotImplementedError, ImportError):  # it has no sampler, or one that needs another package
                pass
        return jnp.full(law.shape(options["sample_shape"]), 0 if law.support.is_discrete else np.nan)

    def position(words: jax.Array) -> Sites:
        seeded = handlers.seed(model, jax.random.wrap_key_data(words, impl=_HASH))
        with handlers.block():
            sites = handlers.trace(handlers.substitute(seeded, substitute_fn=value)).get_trace()
        found = {label: biject_to(sites[name]["fn"].support).inv(sites[name]["value"]) for label, name in names.items()}
        return {label: jnp.reshape(leaf, start[label].shape).astype(float) for label, leaf in found.items()}

    @functools.cache
    def program(_precision: np.dtype) -> TracedFunction | None:
        try:
            return trace_function(Model(jaxprs.replaced(position, _without_loops)), np.zeros(2, np.uint32))
        except Exception:  # a sampler of the user's own that JAX cannot trace. The search then has its scatter.
            return None

    def prior(rng: np.random.Generator, count: int) -> Sites:
        words, function = rng.integers(2**32, size=(count, 2), dtype=np.uint32), program(float_dtype())
        if function is None or not count:
            return {label: np.full((count, *leaf.shape), np.nan, float_dtype()) for label, leaf in start.items()}
        return jax.tree.map(
            lambda leaf: np.where(np.isfinite(leaf), leaf, np.nan), over_draws(function, words, most=64)
        )

    return prior


def _without_loops(equation: Any) -> Any:
    if equation.primitive.name != "random_gamma":
        return None
    return jaxprs.calling(equation, functools.partial(_gamma, log_space=equation.params["log_space"]))


def _mixed(word: Any) -> Any:
    """The 32-bit finaliser of MurmurHash3."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _bits(key: Any, width: int, shape: tuple[int, ...]) -> Any:
    halves = (2,) * (width == 64)
    counter = jax.lax.iota(np.uint32, math.prod((*shape, *halves))).reshape((*shape, *halves))
    words = _mixed(_mixed(key[0] + counter) ^ key[1])
    return jax.lax.bitcast_convert_type(words, np.uint64) if halves else words.astype(f"uint{width}")


_HASH = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jnp.stack([seed, ~seed]).astype(np.uint32),
    split=lambda key, shape: _bits(~key, 32, (*shape, 2)),
    random_bits=lambda key, width, shape: _bits(key, width, tuple(shape)),
    fold_in=lambda key, data: _mixed(key ^ _mixed(~jnp.asarray(data, np.uint32))),
    name="short_hash",
    tag="hash",
)


@functools.partial(jax.jit, static_argnames="log_space")
def _gamma(key: Any, shape: Any, *, log_space: bool) -> Any:
    """Marsaglia and Tsang (2000) for Gamma(shape + 1), which U^(1 / shape) takes down to Gamma(shape)."""
    logs = jnp.log1p(-jax.random.uniform(key.ravel()[0], (4, _PROPOSALS, *shape.shape), shape.dtype))
    normal, mode = jnp.sqrt(-2 * logs[0]) * jnp.cos(2 * np.pi * jnp.exp(logs[1])), shape + 2 / 3
    log_ratio = 3 * jnp.log1p(normal / jnp.sqrt(9 * mode))
    accepted = logs[2] < normal**2 / 2 + mode * (log_ratio - jnp.expm1(log_ratio))
    chosen: Any = jnp.nan
    for index in range(_PROPOSALS):
        chosen = jnp.where(accepted[index], log_ratio[index], chosen)
    found = jnp.log(mode) + chosen + logs[3, 0] / shape
    return found if log_space else jnp.exp(found)
