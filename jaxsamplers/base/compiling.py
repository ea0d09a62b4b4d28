"""`jit`, with the compiler options that the loop needs on a CPU. No global setting changes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsamplers.base.trees import PyTree, as_float

#: A program holds some 300 memory maps, and Linux allows a process 65,530. With no limit, a loop over a few
#: hundred models would crash.
_PROGRAMS = 96
_BATCH = 32
_CPU_OPTIONS = {
    # jax 0.10 drops optimization barriers before it fuses, and then repeats the work behind them.
    "xla_disable_hlo_passes": "cse_barrier_expander",
    "xla_cpu_prefer_vector_width": 512,
    # With these two a loop compiles in under half the time, and runs as fast.
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}


@functools.cache
def _options(platform: str) -> dict[str, Any]:
    """The options change speed alone, so an XLA that does not know one runs without it."""

    def known(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x, compiler_options=options).lower(0.0).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if platform != "cpu":
        return {}
    return _CPU_OPTIONS if known(_CPU_OPTIONS) else {name: v for name, v in _CPU_OPTIONS.items() if known({name: v})}


@functools.lru_cache(maxsize=_PROGRAMS)
def _jitted(function: Callable[..., Any], platform: str, structure: Any, donated: tuple[int, ...] = ()) -> Any:
    # JAX keeps a function's programs for as long as the function lives, so each entry gets one of its own.
    def own(*args: Any) -> Any:
        return function(*args)

    own.__name__ = getattr(function, "__name__", own.__name__)
    return jax.jit(own, compiler_options=_options(platform), donate_argnums=donated)


def compiled(
    function: Callable[..., Any], platform: str | None = None, donated: tuple[int, ...] = ()
) -> Callable[..., Any]:
    """The jitted form of a module-level function. It must be called outside any other transformation.

    Programs are kept by the structure of the first argument, which holds the user's functions.
    """

    def call(*args: Any) -> Any:
        return _jitted(function, platform or jax.default_backend(), jax.tree.structure(args[0]), donated)(*args)

    return call


def hastily(function: Callable[..., Any]) -> Any:
    """The jitted form of a function that is run too seldom to be worth optimising."""
    options = _options(jax.default_backend())
    return jax.jit(function, compiler_options=options | {name: 0 for name in options if name.endswith("_level")})


@functools.cache
def _mapped(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return lambda first, *rows: jax.vmap(functools.partial(function, first))(*rows)


def in_batches(function: Callable[..., PyTree], first: PyTree, *arrays: np.ndarray) -> PyTree:
    """`function(first, *rows)` for each row of the arrays, in float64 on the host. Any count shares one program."""
    count, first = len(arrays[0]), jax.tree.map(as_float, first)
    order = (np.arange(count + -count % _BATCH) % count).reshape(-1, _BATCH)
    parts = [compiled(_mapped(function))(first, *(as_float(rows[batch]) for rows in arrays)) for batch in order]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, dtype=np.float64)[:count], *parts)
