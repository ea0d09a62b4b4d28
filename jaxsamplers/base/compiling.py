"""`jit`, with the compiler options that the loop needs on a CPU. No global setting changes."""

import contextvars
import functools
import operator
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsamplers.base.conventions import conventions
from jaxsamplers.base.lapack import without_deadlock
from jaxsamplers.base.lifting import any_unoptimised, lift, lower
from jaxsamplers.base.trees import PyTree, float_dtype

#: A program holds some 300 memory maps, and Linux allows a process 65,530. With no limit, a loop over a few
#: hundred models would crash.
_PROGRAMS = 96
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_CPU_OPTIONS = {
    # jax 0.10 drops optimization barriers before it fuses, and then repeats the work behind them.
    "xla_disable_hlo_passes": "cse_barrier_expander",
    "xla_cpu_prefer_vector_width": 512,
    # With these two a loop compiles in under half the time, and runs as fast.
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    # XLA compiles a program in 32 pieces. Those beyond the cores at hand only add work.
    "xla_cpu_parallel_codegen_split_count": min(_CORES, 32),
}
_OPTIMISING = contextvars.ContextVar("optimising", default=True)


def optimising() -> bool:
    """False while `compiled` traces a program with a function that is marked as `unoptimised`."""
    return _OPTIMISING.get()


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
def _jitted(
    function: Callable[..., Any],
    platform: str,
    structure: Any,
    donated: tuple[int, ...],
    hasty: bool,
    device: Any = None,
) -> Any:
    plain = any_unoptimised(structure)
    threads = max(_CORES, jax.local_device_count("cpu")) if platform == "cpu" else 0

    # JAX keeps a function's programs for as long as the function lives, so each entry gets one of its own.
    def own(arrays: Any, *rest: Any) -> Any:
        token = _OPTIMISING.set(not plain)
        try:
            with conventions():
                call = functools.partial(function, lower(structure, arrays), *rest)
                return without_deadlock(call, threads) if threads > 1 else call()
        finally:
            _OPTIMISING.reset(token)

    own.__name__, options = getattr(function, "__name__", own.__name__), _options(platform)
    options = options | {name: 0 for name in options if (hasty or plain) and name.endswith("_level")}
    placed = {} if device is None else {"in_shardings": jax.sharding.make_single_device_sharding(device)}
    return jax.jit(own, compiler_options=options, donate_argnums=donated, **placed)


def compiled(
    function: Callable[..., Any],
    platform: str | None = None,
    donated: tuple[int, ...] = (),
    *,
    hasty: bool = False,
    device: Any = None,
) -> Callable[..., Any]:
    """The jitted form of a module-level function. It must be called outside any other transformation.

    Programs are kept by the structure of the first argument, which holds the user's functions. A `hasty` one is run
    too seldom to be worth optimising. One with a `device` takes NumPy arrays and that device's alike, with no second
    compilation: a small array costs a fiftieth as much that way as through `device_put`.
    """

    def call(first: PyTree, *rest: Any) -> Any:
        structure, arrays = lift(first)
        return _jitted(function, platform or jax.default_backend(), structure, donated, hasty, device)(arrays, *rest)

    return call


def shapes(function: Callable[[PyTree], PyTree], tree: PyTree) -> PyTree:
    """`jax.eval_shape`, remembered as programs are."""
    structure, arrays = lift(tree)
    leaves, nesting = jax.tree.flatten(arrays)
    return _shapes(function, structure, nesting, tuple(map(jax.typeof, leaves)), float_dtype())


@functools.lru_cache(maxsize=_PROGRAMS)
def _shapes(
    function: Callable[..., Any], structure: Any, nesting: Any, kinds: tuple[Any, ...], _precision: Any
) -> PyTree:
    leaves = [jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type) for kind in kinds]
    return _jitted(function, "", structure, (), False).eval_shape(nesting.unflatten(leaves))


@functools.cache
def _mapped(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    def over_rows(first: PyTree, *rows: PyTree) -> PyTree:
        return jax.vmap(functools.partial(function, first))(*rows)

    return over_rows


def in_batches(
    function: Callable[..., PyTree],
    first: PyTree,
    *trees: PyTree,
    size: int = 32,
    kept: Callable[[PyTree], PyTree] = lambda results: results,
    **options: Any,
) -> Any:
    """What is `kept` of `function(first, *rows)` for each row of the trees, in NumPy.

    Every count shares one small program, whatever is kept.
    """
    count, program = len(jax.tree.leaves(trees)[0]), compiled(_mapped(function), **options)
    rows = (np.arange(count + -count % size) % count).reshape(-1, size)
    first = first if len(rows) == 1 else jax.device_put(first)
    parts = [kept(program(first, *jax.tree.map(operator.itemgetter(batch), trees))) for batch in rows]
    return jax.tree.map(lambda *leaves: np.concatenate(list(map(np.asarray, leaves)))[:count], *parts)
