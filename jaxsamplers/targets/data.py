"""The data that a user's functions are given, and what they could lose on the way into JAX."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsamplers.base.errors import Doubt, PrecisionError, announce
from jaxsamplers.base.trees import PyTree, float_dtype

T = TypeVar("T")
X64 = 'Turn on x64: jax.config.update("jax_enable_x64", True) before anything else, or --x64 on the command line.'
_BLURRED = 1e-3  # a rounding error, over the differences that it falls on
_WHOLE = 2.0**24  # from here up, float32 skips whole numbers


def _is_table(leaf: Any) -> bool:
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(leaf, pandas.Series):
        return True
    return hasattr(leaf, "columns") and hasattr(leaf, "to_numpy")


def _by_name(table: Any) -> Any:
    """The columns of a table, or the entries of a series, that hold numbers."""
    names = list(table.columns if hasattr(table, "columns") else table.index)
    if not all(isinstance(name, str) for name in names):
        return table
    return {name: table[name] for name in names if np.asarray(table[name]).dtype.kind in "biufc"}


def as_arrays(leaf: Any) -> Any:
    """A series as an array, and a table as a dict of them."""
    if not _is_table(leaf):
        return leaf
    return jax.tree.map(np.asarray, _by_name(leaf) if hasattr(leaf, "columns") else leaf)


def check_unmasked(tree: PyTree, name: str) -> None:
    """JAX drops a mask, and would use the values under it."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, np.ma.MaskedArray) and np.ma.is_masked(leaf):
            raise ValueError(
                f"{name} hold a masked array, and JAX would drop its mask and use the hidden values. Leave those out "
                "with .compressed(), or pass .filled(0) and the mask as two arrays."
            )


def _arrays(tree: PyTree) -> Iterator[np.ndarray]:
    for leaf in jax.tree.leaves(tree):
        if _is_table(leaf) and hasattr(leaf, "columns"):
            yield from (np.asarray(leaf[name]) for name in leaf.columns)
        elif not isinstance(leaf, jax.Array):
            yield np.asarray(leaf)


def _blurred(values: np.ndarray) -> bool:
    """Whether float32 spoils the spread of these values, or the steps between large ones such as times."""
    values = values[np.isfinite(values)]
    with np.errstate(over="ignore", invalid="ignore"):
        errors = values.astype(np.float32) - values
        if not np.isfinite(errors).all():
            return True
        if len(values) < 2 or np.ptp(values) <= 1e3 * np.spacing(abs(values).max()):
            return False
        steps = abs(np.diff(values))
        stepped = abs(values).max() > _WHOLE and np.mean(abs(np.diff(errors)) > _BLURRED * steps) > 0.1
        return bool(stepped or np.ptp(errors) > _BLURRED * np.ptp(values))


def losses(tree: PyTree) -> tuple[Doubt, ...]:
    """What the working precision would blur.

    Raises:
        PrecisionError: for integers that would wrap round.
    """
    if float_dtype() == np.float64:
        return ()
    arrays = [array for array in _arrays(tree) if array.dtype.itemsize == 8 and array.size]
    for array in arrays:
        if array.dtype.kind in "iu" and np.any(array.astype(jax.dtypes.canonicalize_dtype(array.dtype)) != array):
            raise PrecisionError(
                f"The data hold integers as large as {abs(array).max():.3g}, which would wrap round in int32. "
                f"Subtract an offset from them first. Or: {X64}"
            )
    if not any(_blurred(array.ravel()) for array in arrays if array.dtype.kind == "f"):
        return ()
    text = "The data hold float64 values whose differences float32 cannot hold. Centre and scale them first."
    return (Doubt("rounding", f"{text} Or: {X64}"),)


def is_blurred(tree: PyTree) -> bool:
    """Whether the working precision would spoil the data."""
    try:
        return bool(losses(tree))
    except PrecisionError:
        return True
    except (TypeError, ValueError):  # an argument that is no pytree of arrays
        return False


def widened(tree: PyTree) -> PyTree:
    """With 32-bit arrays as 64-bit ones. JAX would do arithmetic among them in float32 even under x64."""

    def widen(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray | np.generic | jax.Array) and leaf.dtype in (np.float32, np.int32):
            return np.asarray(leaf, f"{leaf.dtype.kind}8")
        return leaf

    return jax.tree.map(widen, tree)


def _cast(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        return leaf
    array = np.asarray(leaf)
    if array.dtype.kind not in "biufc":
        advice = "bind other values to logdensity with functools.partial"
        raise TypeError(
            f"args are traced, so they must hold numbers, not {type(leaf).__name__}: "
            + ("pass a dict of its numeric columns, each from .to_numpy()" if _is_table(leaf) else advice)
        )
    return jax.device_put(array)


def with_args(trace: Callable[[tuple[Any, ...]], T], args: Any) -> tuple[T, tuple[Any, ...]]:
    """Check the data, make each leaf an array, and give them to `trace`. Return its result, and the data.

    A table is one matrix, or else a dict of its columns if the function takes it that way.
    """
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, not {type(args).__name__}: for one argument write args=(data,)")
    check_unmasked(args := tuple(args), "args")
    announce(losses(args))
    try:
        return trace(arrays := jax.tree.map(_cast, args)), arrays
    except Exception:
        if any(map(_is_table, jax.tree.leaves(args))):
            with contextlib.suppress(Exception):  # the first error is the one to report
                named = jax.tree.map(lambda leaf: _by_name(leaf) if _is_table(leaf) else leaf, args)
                return trace(arrays := jax.tree.map(_cast, named)), arrays
        raise
