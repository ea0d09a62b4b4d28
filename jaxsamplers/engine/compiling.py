"""`jit`, with the compiler options that the loop needs on a CPU. No global setting changes."""

import functools
from collections.abc import Callable
from typing import Any

import jax

#: A program holds some 300 memory maps, and Linux allows a process 65,530. With no limit, a loop over a few
#: hundred models would crash.
_PROGRAMS = 96
_CPU_OPTIONS = {
    # jax 0.10 drops optimization barriers before it fuses, and then repeats the work behind them.
    "xla_disable_hlo_passes": "cse_barrier_expander",
    "xla_cpu_prefer_vector_width": 512,
}


@functools.cache
def _options(platform: str) -> dict[str, Any]:
    """The options change speed alone, so an XLA that does not know them runs without."""
    if platform != "cpu":
        return {}
    try:
        jax.jit(jax.lax.optimization_barrier, compiler_options=_CPU_OPTIONS).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _CPU_OPTIONS


@functools.lru_cache(maxsize=_PROGRAMS)
def _jitted(function: Callable[..., Any], platform: str, structure: Any) -> Callable[..., Any]:
    # JAX keeps a function's programs for as long as the function lives, so each entry gets one of its own.
    @functools.wraps(function)
    def own(*args: Any) -> Any:
        return function(*args)

    return jax.jit(own, compiler_options=_options(platform))


def compiled(function: Callable[..., Any], platform: str | None = None) -> Callable[..., Any]:
    """The jitted form of a module-level function. It must be called outside any other transformation.

    Programs are kept by the structure of the first argument, which holds the user's functions.
    """
    return lambda *args: _jitted(function, platform or jax.default_backend(), jax.tree.structure(args[0]))(*args)
