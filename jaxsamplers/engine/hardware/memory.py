"""How many lanes a device's memory holds."""

import functools
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsamplers.base.conventions import conventions
from jaxsamplers.base.tracing import TracedFunction
from jaxsamplers.base.trees import Layout, float_dtype
from jaxsamplers.engine.failures import OutOfMemoryError
from jaxsamplers.engine.hardware import cgroups
from jaxsamplers.engine.lanes import Job
from jaxsamplers.targets.target import Target

_SHARE = 0.5  # of an accelerator's free memory
_CPU_BYTES = 2**29  # More lanes than this holds would gain a CPU nothing, and it is shared with other work.
_CPU_SHARE = 0.25  # of the host's memory, for all its CPU devices. The compiler, the data and the draws need the rest.
_PROCESS = Path("/proc/self")


def _host_bytes() -> float:
    """The machine's memory, or a container's limit if that is less."""
    known = hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else np.inf
    return min(physical, cgroups.memory_limit(_PROCESS))


def _limits(device: Any) -> tuple[float, float]:
    """The bytes that lanes may take, and those that there are."""
    if stats := device.memory_stats():
        return _SHARE * (stats["bytes_limit"] - stats.get("bytes_in_use", 0)), stats["bytes_limit"]
    total = _host_bytes()
    return min(_CPU_BYTES, _CPU_SHARE * total / device.client.local_device_count()), total


@functools.lru_cache(maxsize=8)
def _gradient_bytes(function: TracedFunction, layout: Layout, structure: Any, leaves: tuple[Any, ...]) -> float:
    """The scratch memory of the compiled gradient at one point. Zero if there is none to compile."""
    target, point = Target(function, layout, structure.unflatten(leaves)), np.zeros(layout.size, float_dtype())
    try:
        with conventions():
            analysis = jax.jit(jax.grad(Target.raw, 1)).lower(target, point).compile().memory_analysis()
    except (ValueError, TypeError, NotImplementedError):
        return 0.0
    return float(getattr(analysis, "temp_size_in_bytes", function.history * float_dtype().itemsize))


def targets(job: Job) -> list[Target]:
    return [node for node in jax.tree.leaves(job, lambda node: isinstance(node, Target)) if isinstance(node, Target)]


def fitting(job: Job, wanted: int, device: Any) -> int:
    """The power of two of lanes, up to `wanted`, whose gradients the device can hold.

    What a gradient keeps from a scan shows in no one array of the function. It is measured only if it may matter.
    """
    (budget, total), lanes = _limits(device), wanted
    for target in targets(job):
        copies = max(job.sampler.footprint // target.footprint, 1)  # a population has many
        if wanted * copies * target.function.history * float_dtype().itemsize <= budget:
            continue
        leaves, structure = jax.tree.flatten(target.args)
        outline = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        each = copies * _gradient_bytes(target.function, target.layout, structure, outline)
        if each > total:
            raise OutOfMemoryError(
                f"One lane needs {each / 2**30:.3g} GiB for the model's gradient, and the device has "
                f"{total / 2**30:.3g}. Wrap the body of a long scan in jax.checkpoint, or use less data."
            )
        lanes = min(lanes, 1 << max(int(budget / max(each, 1)), 1).bit_length() - 1)
    return lanes
