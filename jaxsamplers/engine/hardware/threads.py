"""Jobs that must not run on several CPU devices at once.

A process's CPU devices share one pool of threads. jaxlib's batched matrix routines and its FFT run on a thread of
that pool, split their work among the others, and wait. With a device a core, every thread ends up waiting for ever.
Such a job gets one device a process, and `base/lapack.py` keeps that one from hanging.
"""

import math
from typing import Any

import jax
import numpy as np

from jaxsamplers.base import lapack, random
from jaxsamplers.base.trees import PyTree
from jaxsamplers.engine import lanes
from jaxsamplers.engine.hardware.devices import Devices
from jaxsamplers.engine.lanes import Job

_MATRIX_ROUTINES = {*lapack.WORK, "tridiagonal_solve"}

NOTE = "It ran on one CPU device a process, since jaxlib's matrix routines and FFT can deadlock on several."


def safe_for(job: Job, team: Devices) -> Devices:
    """These devices, or the first of each process's."""
    if team.platform != "cpu" or team.total == team.hosts.count:
        return team
    one = jax.eval_shape(random.from_words, np.uint32(0), np.uint32(0)), lanes.outline(job)[0]
    two = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((2, *leaf.shape), leaf.dtype), one)
    if waits_on_the_pool(_steps.trace(job, *two).jaxpr):
        return Devices(team.local[:1], team.hosts.index, team.hosts.count, team.hosts)
    return team


@jax.jit
def _steps(job: Job, keys: jax.Array, states: PyTree) -> PyTree:
    """All that the loop does to a few lanes. It is only ever traced."""

    def step(key: jax.Array, state: PyTree) -> PyTree:
        _, info = job.sampler.step(key, state)
        value = jax.vmap(job.value) if jax.numpy.ndim(info.weight) else job.value
        return value(info.point), job.sampler.restart(key, state)

    return jax.vmap(step)(keys, states)


def waits_on_the_pool(program: Any) -> bool:
    for equation in getattr(program, "jaxpr", program).eqns:
        name = equation.primitive.name
        if name == "fft" or (name in _MATRIX_ROUTINES and math.prod(equation.invars[0].aval.shape[:-2]) > 1):
            return True
        if any(waits_on_the_pool(part) for part in jax.tree.leaves(equation.params) if hasattr(part, "eqns")):
            return True
    return False
