"""Recording one replicate, and the skeleton of a path."""

import dataclasses
import types
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsamplers.base import checks, random
from jaxsamplers.base.errors import SamplingError, announce
from jaxsamplers.base.trees import PyTree, select
from jaxsamplers.engine.sampler import Sampler
from jaxsamplers.pdmp.alone import Paths
from jaxsamplers.pdmp.frame import Frame
from jaxsamplers.pdmp.particle import Motion, Particle
from jaxsamplers.pdmp.processes import Boomerang
from jaxsamplers.targets import support

_CHUNK = 1024


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Skeleton:
    """A path by its events, in NumPy arrays. The first row is its start, and the last is its end.

    Attributes:
        times: from 0, never decreasing.
        positions, velocities: pytrees with the rows on a leading axis. A velocity is the one after its event.
        centre: the position that a Boomerang's ellipses go round, or None where the path is straight.
    """

    times: np.ndarray
    positions: PyTree
    velocities: PyTree
    centre: PyTree = None

    def at(self, times: Any) -> PyTree:
        """The exact positions at any times from 0 to the end, with the shape of `times` in front."""
        times = np.asarray(times, np.float64)
        if not np.all((times >= 0) & (times <= self.times[-1] * (1 + 1e-6))):
            raise ValueError(f"times must be between 0 and {self.times[-1]:g}, where the path ends")
        rows = np.searchsorted(self.times, times, side="right") - 1

        def follow(position: np.ndarray, velocity: np.ndarray, centre: Any = None) -> np.ndarray:
            since = np.reshape(times - self.times[rows], times.shape + (1,) * (position.ndim - 1))
            if centre is None:
                return position[rows] + since * velocity[rows]
            return centre + (position[rows] - centre) * np.cos(since) + velocity[rows] * np.sin(since)

        return jax.tree.map(follow, self.positions, self.velocities, *([] if self.centre is None else [self.centre]))


@jax.jit
def _chunk(sampler: Sampler, key: Array, state: Any, first: Array) -> tuple[Any, tuple[Any, Array, Any]]:
    def step(state: Any, key: Array) -> tuple[Any, tuple[Any, Array, Any]]:
        state, info = sampler.step(key, state)
        return state, (state, info.done, dict(info.counters))

    keys = random.split(key, _CHUNK + 1)
    return jax.lax.scan(step, select(first, sampler.init(keys[0]), state), keys[1:])


def record_states(key: Array, sampler: Sampler, max_steps: int, motion: Motion | None) -> Any:
    """The state after each step of one replicate, on a leading axis. It raises and warns as a run would."""
    checks.on_the_host("record")
    rng, max_steps = random.generator(checks.key(key)), checks.count("max_steps", max_steps)
    shapes = jax.eval_shape(sampler.init, random.host_key(rng))
    state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    chunks = []
    for index in range(-(-max_steps // _CHUNK)):
        state, chunk = _chunk(sampler, random.host_key(rng), state, np.bool_(index == 0))
        chunks.append(jax.device_get(chunk))
        if chunks[-1][1].any():
            break
    states, done, counters = jax.tree.map(lambda *leaves: np.concatenate(leaves)[:max_steps], *chunks)
    steps = int(done.argmax()) + 1 if done.any() else max_steps
    totals = {name: float(values[:steps].sum(dtype=np.float64)) for name, values in counters.items()}
    support.check(totals)
    sampler.check(types.SimpleNamespace(counters=totals))  # type: ignore[arg-type]
    if not done.any():
        raise SamplingError(
            f"The recording had not ended after {max_steps:,} steps. Record a shorter one, or raise max_steps."
        )
    announce((*(motion.warnings(totals) if motion else ()), *support.warnings(totals, steps)))
    return jax.tree.map(lambda leaf: leaf[:steps], states)


def in_users_terms(frame: Frame, times: np.ndarray, points: Any, velocities: Any, elliptical: bool) -> Skeleton:
    """The skeleton with these rows, given in the frame's coordinates."""
    layout, shift = frame.target.layout, np.asarray(frame.shift, np.float64)
    scale = np.asarray(1.0 if frame.scale is None else frame.scale, np.float64)
    points, velocities = (rows @ scale.T if scale.ndim == 2 else rows * scale for rows in (points, velocities))
    return Skeleton(
        times=times,
        positions=layout.unflatten(shift + points),
        velocities=layout.unflatten(velocities),
        centre=layout.unflatten(shift) if elliptical else None,
    )


def from_steps(motion: Motion, times: np.ndarray, particles: Particle) -> Skeleton:
    """Keep the steps that set the velocity, and the last."""
    kept = np.append(particles.turned[:-1], True)
    times = np.maximum.accumulate(np.maximum(times[kept], 0))
    elliptical = isinstance(motion.process, Boomerang)
    return in_users_terms(motion.frame, times, particles.point[kept], particles.velocity[kept], elliptical)


def record(key: Array, sampler: Sampler, *, max_steps: int = 1_000_000) -> Skeleton:
    """Run one path of a `pdmp.sampler`, burn-in included, and keep its events.

    `max_steps` caps the evaluations, and with them the memory: reaching it raises `SamplingError`.
    """
    if not isinstance(sampler, Paths):
        raise TypeError(f"sampler must come from jaxsamplers.pdmp.sampler, not be {type(sampler).__name__}")
    states = record_states(key, sampler, max_steps, sampler.motion)
    return from_steps(sampler.motion, float(sampler.burn_in) + states.clock.read(sampler.spacing), states.particle)
