"""Pytrees: dataclasses that `jit` can take, selection, and flattening to a vector."""

import dataclasses
import itertools
import math
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

PyTree: TypeAlias = Any
T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field of a `pytree_dataclass` as compiled in. Its value must be hashable."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree_dataclass(cls: type[T]) -> type[T]:
    """Make a frozen dataclass whose fields are traced, so that new values compile nothing."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def float_dtype() -> np.dtype:
    """The working precision: float64 where JAX's x64 mode is on, and otherwise float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def as_float(value: Any) -> Any:
    """Cast to the working precision. Known values stay in NumPy, which compiles nothing."""
    if isinstance(value, jax.core.Tracer):
        return jnp.asarray(value, float_dtype())
    return np.asarray(value, float_dtype())


def select(condition: Any, if_true: T, if_false: T) -> T:
    """`jnp.where` on every leaf, for a scalar condition."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def zeros(shapes: PyTree) -> PyTree:
    """Zeros shaped like the result of `jax.eval_shape`."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Maps a pytree to one vector and back. Unlike `ravel_pytree`'s closure, equal layouts hash equal."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, treedef = jax.tree.flatten(tree)
        return cls(treedef, tuple(tuple(getattr(leaf, "shape", ())) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def flatten(self, tree: PyTree) -> Any:
        """Join the leaves into a float vector: a NumPy one unless a leaf is traced."""
        leaves = [as_float(leaf).reshape(-1) for leaf in self.treedef.flatten_up_to(tree)]
        if len(leaves) == 1:
            return leaves[0]
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        return (jnp if traced else np).concatenate(leaves or [as_float([])])

    def unflatten(self, vector: Any) -> PyTree:
        """Split the last axis into the leaves, keeping any leading axes."""
        edges = [0, *itertools.accumulate(map(math.prod, self.shapes))]
        return self.treedef.unflatten(
            vector[..., start:stop].reshape(vector.shape[:-1] + shape)
            for (start, stop), shape in zip(itertools.pairwise(edges), self.shapes, strict=True)
        )
