"""A sparse Cholesky factor, for correlated neighbours: places on a map, days of a series, or the effects of one group.

There can be as many such pairs as coordinates, which no low rank holds. The factor is that of the precision, so a few
entries give correlations at any distance. It eliminates at once a set of coordinates of which no two are neighbours,
and drops the weakest of the entries that this fills in.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxsamplers.base.trees import Layout
from jaxsamplers.maps.affine import balance, rank_for
from jaxsamplers.maps.precision import precision, strongest
from jaxsamplers.maps.sample import Sample

_CHUNKS, _PER_ENTRY = 160, 16  # of entries, and coordinates for each entry of a chunk
_PARENTS = 16  # of a coordinate
_WEAKEST = 0.015  # a partial correlation
_FEWEST = 8  # entries of a set. The low rank will do for fewer.


class Sparse(NamedTuple):
    """x = u + W x, where W is strictly triangular in some order of the coordinates.

    Each array has a row for each chunk of W's entries. A chunk reads only coordinates that those before it have
    finished, and its entries are in the order of their parents. Padding has a weight of 0.
    """

    children: Any
    parents: Any
    weights: Any
    chunks: Any  # that are in use

    @classmethod
    def identity(cls, dimension: int) -> "Sparse":
        """It has no chunk where the affine layer has full rank."""
        shape = _CHUNKS * (rank_for(dimension) < dimension), max(dimension // _PER_ENTRY, _PER_ENTRY)
        return cls(np.zeros(shape, np.int32), np.zeros(shape, np.int32), np.zeros(shape), np.zeros((), np.int32))

    def forward(self, point: Array) -> tuple[Array, float]:
        if len(self.weights):
            point = jax.lax.scan(lambda x, chunk: (_added(x, *chunk), None), point, self[:3])[0]
        return point, 0.0

    def inverse(self, image: Any, xp: Any = jnp) -> tuple[Any, Any]:
        children, parents, weights = (part[: self.chunks if xp is np else None].ravel() for part in self[:3])
        if not len(weights):
            return image, 0.0
        if xp is np:
            return image - image @ sparse.csr_array((weights, (parents, children)), shape=image.shape[-1:] * 2), 0.0
        return _added(image, children, parents, -weights), 0.0

    def pull(self, points: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.chunks:
            return points, gradients
        columns = gradients.T.copy()
        for children, parents, weights in zip(*(part[: self.chunks][::-1] for part in self[:3]), strict=True):
            firsts = np.flatnonzero(np.diff(parents, prepend=-1))
            columns[parents[firsts]] += np.add.reduceat(weights[:, None] * columns[children], firsts)
        return self.inverse(points, np)[0], columns.T

    def for_chains(self) -> "Sparse":
        """For reverse mode alone. It runs only the chunks that are in use, so a refit compiles nothing."""
        return _Reversed(*self) if len(self.weights) else self

    def trimmed(self) -> "Sparse":
        """One layer or a stack, with few idle chunks, since `forward` runs them all."""
        most = int(np.max(self.chunks))
        kept = most and 1 << (most - 1).bit_length()
        children, parents, weights = (part[..., :kept, :] for part in self[:3])
        return Sparse(children, parents, weights, self.chunks)

    @classmethod
    def fit(cls, sample: Sample, layout: Layout) -> "Sparse":
        layer, used = cls.identity(layout.size), 0
        if not len(layer.weights):
            return layer
        points, gradients = (rows - rows.mean(axis=0) for rows in sample)
        points /= (scale := balance(points, gradients))
        gradients *= scale
        least = len(points) / (np.einsum("ij,ij->j", points, points) + 1e-100)
        for level in _eliminated(*precision(Sample(points, gradients), layout), least):
            width = layer.weights.shape[1]
            if (
                level.nnz < _FEWEST
                or not np.isfinite(level.data).all()
                or (used := used + -(-level.nnz // width)) > _CHUNKS
            ):
                break
            entries = level.row, level.col, level.data * scale[level.row] / scale[level.col]
            for part, new in zip(
                layer[:3], entries, strict=True
            ):  # The last to be eliminated is the first to be drawn.
                new = np.pad(new[np.argsort(level.col)], (-level.nnz % width, 0)).reshape(-1, width)
                part[:] = np.vstack([new, part[: -len(new)]])
            layer = layer._replace(chunks=np.array(used, np.int32))
        return layer


def _eliminated(diagonal: np.ndarray, rest: sparse.csr_array, least: np.ndarray) -> Iterator[sparse.coo_array]:
    """The rows of W for each set in turn. No conditional precision is under the `least`, which is the marginal one."""
    for _ in range(_CHUNKS):
        diagonal = np.fmax(diagonal, least)
        units = sparse.diags_array(diagonal**-0.5)
        rest = rest * (abs(units @ rest @ units) > _WEAKEST)
        chosen = _independent(rest)
        level = strongest(sparse.diags_array(chosen * diagonal**-0.5) @ rest @ units, _PARENTS) @ units.power(-1)
        yield (-units @ level).tocoo()
        fill, others = level.T @ level, sparse.diags_array(~chosen, dtype=float)
        diagonal, rest = diagonal - fill.diagonal(), others @ rest @ others - fill + sparse.diags_array(fill.diagonal())


def _independent(graph: sparse.csr_array) -> np.ndarray:
    """Coordinates that have neighbours, but none among one another. Those with the fewest go first."""
    degrees = np.diff(graph.indptr)
    chosen = degrees > 0
    for index in np.argsort(degrees, kind="stable")[np.sum(~chosen) :]:
        if chosen[index]:
            chosen[graph.indices[graph.indptr[index] : graph.indptr[index + 1]]] = False
    return chosen


def _added(vector: Array, targets: Array, sources: Array, weights: Array) -> Array:
    options: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    vector = jnp.asarray(vector)
    return vector.at[targets].add(weights * vector.at[sources].get(**options), **options)


class _Reversed(Sparse):
    def forward(self, point: Array) -> tuple[Array, float]:
        return _solved(Sparse(*self), point), 0.0


def _sweep(layer: Sparse, vector: Array, *, back: bool) -> Array:
    def add(number: Array, vector: Array) -> Array:
        index = layer.chunks - 1 - number if back else number
        children, parents, weights = (jax.lax.dynamic_index_in_dim(part, index, keepdims=False) for part in layer[:3])
        return _added(vector, *((parents, children) if back else (children, parents)), weights)

    return jax.lax.fori_loop(np.int32(0), layer.chunks, add, vector)  # type: ignore[no-any-return]


@jax.custom_vjp
def _solved(layer: Sparse, point: Array) -> Array:
    return _sweep(layer, point, back=False)


_solved.defvjp(
    lambda layer, point: (_solved(layer, point), layer), lambda layer, slope: (None, _sweep(layer, slope, back=True))
)
