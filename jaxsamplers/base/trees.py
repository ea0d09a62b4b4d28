"""Pytrees: dataclasses that `jit` can take, selection, and flattening to a vector."""

import dataclasses
import itertools
import math
from collections.abc import Iterable
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

PyTree: TypeAlias = Any
T = TypeVar("T")
_OURS: set[type] = set()


def static(**options: Any) -> Any:
    """Mark a field of a `pytree_dataclass` as compiled in. Its value must be hashable."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree_dataclass(cls: type[T]) -> type[T]:
    """Make a frozen dataclass whose fields are traced, so that new values compile nothing.

    `register_dataclass` will not do. JAX finds its trees equal whatever their class, and so on a hash collision
    runs one class's compiled code for another with as many fields.
    """
    record: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fixed = [field.name for field in dataclasses.fields(record) if field.metadata.get("static")]
    traced = [field.name for field in dataclasses.fields(record) if field.name not in fixed]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, name) for name in traced], tuple(getattr(node, name) for name in fixed)

    def flatten_with_keys(node: T) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children, constants = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, traced), children, strict=True)), constants

    def unflatten(constants: tuple[Any, ...], children: Iterable[Any]) -> T:
        return record(**dict(zip(fixed + traced, (*constants, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(record, flatten_with_keys, unflatten, flatten)
    _OURS.add(record)
    return record


def is_ours(node: Any) -> bool:
    """Whether it is a `pytree_dataclass`."""
    return type(node) in _OURS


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

    def __hash__(self) -> int:
        return hash((self.treedef, self.shapes))

    def __eq__(self, other: object) -> bool:
        # Only the hashes of two treedefs tell a user's dataclasses apart: see `pytree_dataclass`.
        return isinstance(other, Layout) and (hash(self), self.treedef, self.shapes) == (
            hash(other),
            other.treedef,
            other.shapes,
        )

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
        if isinstance(vector, jax.core.Tracer) and len(edges) > 2:  # its gradient is one join, not a sum of paddings
            parts = jnp.split(vector, edges[1:-1], axis=-1)
        else:
            parts = [vector[..., start:stop] for start, stop in itertools.pairwise(edges)]
        return self.treedef.unflatten(
            part.reshape(vector.shape[:-1] + shape) for part, shape in zip(parts, self.shapes, strict=True)
        )
