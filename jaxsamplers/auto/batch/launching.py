"""Running the pure functions of `adaptation/` over data sets, a chunk at a time, on a process's devices."""

import collections
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.base.compiling import compiled
from jaxsamplers.base.trees import PyTree
from jaxsamplers.engine.failures import translated
from jaxsamplers.engine.hardware import threads
from jaxsamplers.engine.vectorise.replay import under_vmap
from jaxsamplers.targets.family import Family

T = TypeVar("T")
#: Numbers in the largest array of a chunk, and the most data sets in one. A CPU's should stay in its cache.
_CPU, _ACCELERATOR = (2**17, 16), (2**24, 2048)
_AHEAD = 4  # chunks that are started before the first is waited for


def rows_of(tree: T, rows: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def put_rows(tree: T, rows: Any, part: T) -> None:
    for leaf, new in zip(jax.tree.leaves(tree), jax.tree.leaves(part), strict=True):
        leaf[rows] = new


def chunk_size(family: Family, platform: str) -> int:
    numbers, most = _CPU if platform == "cpu" else _ACCELERATOR
    each = SETTINGS.batch.chains(family.layout.size) * family.footprint
    return 1 << int(np.clip(numbers // each, 1, most)).bit_length() - 1


@functools.cache
def batched(function: Callable[..., PyTree], devices: tuple[Any, ...] = ()) -> Callable[..., PyTree]:
    """With a leading axis on every argument but the family. Several devices divide that axis between them."""

    def over_data_sets(family: Family, *rows: PyTree) -> PyTree:
        mapped = jax.vmap(functools.partial(function, family))
        if len(devices) > 1:
            mesh, each = Mesh(np.array(devices), ("devices",)), PartitionSpec("devices")
            mapped = jax.shard_map(mapped, mesh=mesh, in_specs=each, out_specs=each, check_vma=False)
        with under_vmap(len(jax.tree.leaves(rows)[0]) // max(len(devices), 1)):
            return mapped(*rows)

    over_data_sets.__name__ = function.__name__
    return over_data_sets


class Launcher:
    """For one family, and the data of one wave. `calls` and `slots` count round trips and what they had room for."""

    def __init__(self, family: Family, data: list[np.ndarray], devices: tuple[Any, ...]) -> None:
        self.family, self.data, self.platform = family, data, devices[0].platform
        if self.platform == "cpu" and len(devices) > 1 and _has_matrix_routines(family, rows_of(data, 0)):
            devices = devices[:1]
        self.devices, self.size = devices, chunk_size(family, self.platform) * len(devices)
        self.calls = self.slots = self.used = 0

    def program(self, function: Callable[..., T], *, hasty: bool = False) -> Callable[..., T]:
        """Of one chunk's data and its other arguments."""
        program = compiled(batched(function, self.devices if len(self.devices) > 1 else ()), self.platform, hasty=hasty)
        return functools.partial(program, self.family)

    def __call__(self, work: Callable[..., T], rows: np.ndarray, *arguments: PyTree, few: bool = False) -> T:
        """`work(data, *arguments)` in NumPy. Each argument has an entry for each of the `rows` of the wave.

        Work that is long and that `few` data sets need gets small chunks on a CPU, where an empty slot takes time.
        """
        size = max(self.size // (8 if few and self.platform == "cpu" else 1), len(self.devices))
        started: collections.deque[T] = collections.deque()
        parts = []
        with translated():
            for first in range(0, len(rows), size):
                chunk = np.minimum(np.arange(first, first + size), len(rows) - 1)
                started.append(work(rows_of(self.data, rows[chunk]), *rows_of(arguments, chunk)))
                if len(started) > _AHEAD:
                    parts.append(jax.device_get(started.popleft()))
            parts += jax.device_get(list(started))
        self.calls, self.slots, self.used = (
            self.calls + len(parts),
            self.slots + len(parts) * size,
            self.used + len(rows),
        )
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(rows)], *parts)  # type: ignore[no-any-return]


def _has_matrix_routines(family: Family, data: list[np.ndarray]) -> bool:
    """Those can deadlock on several CPU devices. A joint prior's layer has some of its own."""
    position = family.layout.unflatten(np.zeros(family.layout.size, np.float32))
    functions = [function for function in (family.logdensity, family.fn) if function is not None]

    def everything(position: PyTree) -> PyTree:
        return jax.grad(family.logdensity)(position, data), [function(position, data) for function in functions]

    two = jax.tree.map(lambda leaf: np.stack([leaf, leaf]).astype(float), position)
    joint = family.priors is not None and any(label[2] for label in family.priors.output)
    return joint or threads.waits_on_the_pool(jax.make_jaxpr(jax.vmap(everything))(two))
