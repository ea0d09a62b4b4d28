"""Spreading a run over devices. Each has a pool of lanes of its own, and none talks to another."""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsamplers.base import checks
from jaxsamplers.base.compiling import compiled
from jaxsamplers.engine import lanes
from jaxsamplers.engine.hardware.hosts import Hosts
from jaxsamplers.engine.lanes import Control, Job, Pool, Status

T = TypeVar("T")
DeviceChoice: TypeAlias = int | Sequence[Any] | None

_SMALL = 2**14  # bytes
_EACH, _ALL = PartitionSpec("devices"), PartitionSpec()


@dataclasses.dataclass(frozen=True)
class Devices:
    """This process's part of a run's devices. With several, pools are stacked on a leading axis, one on each."""

    local: tuple[Any, ...]
    offset: int  # how many the processes before this one have
    total: int
    hosts: Hosts

    @property
    def platform(self) -> str:
        return self.local[0].platform

    def _sharding(self, spec: PartitionSpec) -> Any:
        return self.local[0] if len(self.local) == 1 else NamedSharding(_mesh(self.local), spec)

    def share(self, tree: T) -> T:
        """The same on every device. One CPU reads a small array from NumPy at each call for less than to place it."""
        if len(self.local) > 1 or self.local[0].platform != "cpu":
            return jax.device_put(tree, self._sharding(_ALL))

        def stays(leaf: Any) -> bool:
            if isinstance(leaf, jax.Array):
                return leaf.devices() == set(self.local)
            return isinstance(leaf, np.ndarray | np.generic) and leaf.nbytes < _SMALL

        leaves, structure = jax.tree.flatten(tree)
        moved = {index: leaf for index, leaf in enumerate(leaves) if not stays(leaf)}
        return jax.tree.unflatten(structure, (dict(enumerate(leaves)) | jax.device_put(moved, self.local[0])).values())

    def deal(self, trees: Sequence[T]) -> T:
        """One tree on each device."""

        def stack(*leaves: Any) -> Any:
            return (jnp if isinstance(leaves[0], jax.Array) else np).stack(leaves)

        if len(trees) == 1:
            return self.share(trees[0])
        return jax.device_put(jax.tree.map(stack, *trees), self._sharding(_EACH))

    def fetch(self, tree: T) -> list[T]:
        """The inverse of `deal`, in NumPy."""
        tree = jax.tree.map(np.asarray, tree)
        if len(self.local) == 1:
            return [tree]
        return [jax.tree.map(lambda leaf, index=index: leaf[index], tree) for index in range(len(self.local))]

    def advance(self, job: Job, control: Control, pool: Pool) -> tuple[Pool, Status]:
        """`lanes.advance` on every device at once. It uses up the pool's buffer of draws, and its tape's records."""
        alone = len(self.local) == 1
        function, device = (lanes.advance, self.local[0]) if alone else (sharded_advance(_mesh(self.local)), None)
        ended, status = compiled(_in_place(function), self.platform, (3,), device=device)(job, control, *_split(pool))
        return ended._replace(tape=pool.tape and pool.tape._replace(records=ended.tape)), status


def _split(pool: Pool, stores: tuple[Any, Any] = (None, None)) -> tuple[Pool, tuple[Any, Any]]:
    """The pool with these items in its buffer of draws and these records on its tape, and those that were there."""
    buffers = pool.buffers._replace(draws=pool.buffers.draws._replace(items=stores[0]))
    tape, records = (pool.tape._replace(records=stores[1]), pool.tape.records) if pool.tape else (None, None)
    return pool._replace(buffers=buffers, tape=tape), (pool.buffers.draws.items, records)


@functools.cache
def _in_place(function: Callable[..., tuple[Pool, Status]]) -> Callable[..., tuple[Pool, Status]]:
    """The draws and the records are most of a pool. As an argument of their own, they need not be copied."""

    def advance(job: Job, control: Control, pool: Pool, stores: tuple[Any, Any]) -> tuple[Pool, Status]:
        pool, status = function(job, control, _split(pool, stores)[0])
        return pool._replace(tape=pool.tape and pool.tape.records), status

    return advance


@functools.cache
def _mesh(local: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(local), ("devices",))


@functools.cache
def sharded_advance(mesh: Any) -> Callable[[Job, Control, Pool], tuple[Pool, Status]]:
    """`lanes.advance` for stacked pools. It has no collective, so each device's loop ends when it likes."""

    def advance(job: Job, control: Control, pool: Pool) -> tuple[Pool, Status]:
        results = lanes.advance(job, control, jax.tree.map(lambda leaf: leaf[0], pool))
        return jax.tree.map(lambda leaf: leaf[None], results)

    return jax.shard_map(advance, mesh=mesh, in_specs=(_ALL, _ALL, _EACH), out_specs=_EACH, check_vma=False)


def choose(choice: Any) -> Devices:
    """Check the `devices` argument: None for all, how many of each process's to use, or the devices themselves."""
    if choice is None:
        preferred = jax.config.values["jax_default_device"]
        chosen = [preferred] if isinstance(preferred, jax.Device) else jax.devices(preferred)
    elif isinstance(choice, jax.Device):
        chosen = [choice]
    elif isinstance(choice, list | tuple) or (isinstance(choice, np.ndarray) and choice.ndim):
        chosen = list(np.ravel(choice) if isinstance(choice, np.ndarray) else choice)
    else:
        chosen = _first_of_each(checks.count("devices", choice))
    if not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(f"devices must be a count, or a list such as jax.devices() gives, not {choice!r}")
    if len({device.platform for device in chosen}) != 1 or len(set(chosen)) < len(chosen):
        raise ValueError(f"devices must list at least one device, each once and all of one platform, not {choice!r}")
    processes, own = {device.process_index for device in chosen}, jax.process_index()
    if processes != {own} and len(processes) != jax.process_count():
        raise ValueError("devices must all belong to this process, or include some of every process's")
    return Devices(
        local=tuple(device for device in chosen if device.process_index == own),
        offset=sum(device.process_index < own for device in chosen),
        total=len(chosen),
        hosts=Hosts(len(processes), own) if len(processes) > 1 else Hosts(),
    )


def _first_of_each(count: int) -> list[Any]:
    owned = [jax.local_devices(process) for process in range(jax.process_count())]
    if count > (fewest := min(map(len, owned))):
        hint = f" Set JAX_NUM_CPU_DEVICES={count} before JAX starts." if jax.default_backend() == "cpu" else ""
        raise ValueError(f"devices is {count}, but JAX has only {fewest}.{hint}")
    return [device for devices in owned for device in devices[:count]]


_IN_USE: contextvars.ContextVar[Devices | None] = contextvars.ContextVar("devices", default=None)


@contextlib.contextmanager
def using(devices: Devices) -> Iterator[None]:
    """Make these the devices of the pilots in the block, which then share the main run's compiled program."""
    token = _IN_USE.set(devices)
    try:
        yield
    finally:
        _IN_USE.reset(token)


def preferring(devices: Devices) -> contextlib.AbstractContextManager[None]:
    """Make the first of these JAX's default, for the small programs that run beside the engine's."""
    usual = choose(None).local[0] == devices.local[0]
    return contextlib.nullcontext() if usual else jax.default_device(devices.local[0])


def in_use() -> Devices:
    return _IN_USE.get() or choose(None)
