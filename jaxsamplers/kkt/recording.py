"""One path of a Kick-Kac process, state by state, for pictures and checks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamplers.base import checks, random
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import PyTree, float_dtype
from jaxsamplers.engine.sampler import Sampler
from jaxsamplers.kkt.teleporter import Teleporter
from jaxsamplers.targets import support

_MAX_WAIT = 1_000_000  # evaluations between two states


class Path(NamedTuple):
    """States on a leading axis, and whether a teleport led to each."""

    positions: PyTree
    teleported: np.ndarray


class _Walk(NamedTuple):
    key: Array
    state: Any
    states: Array
    wait: Array
    points: Array
    teleported: Array
    counters: dict[str, Array]


@jax.jit(static_argnums=2)
def _walk(key: Array, sampler: Teleporter, num_steps: int) -> _Walk:
    def step(walk: _Walk) -> _Walk:
        key, step_key = random.split(walk.key)
        state, info = sampler.step(step_key, walk.state)
        arrived = info.weight > 0
        # A step that ends at no state writes a row that the next one overwrites.
        return _Walk(
            key,
            state,
            walk.states + arrived,
            jnp.where(arrived, 0, walk.wait + 1),
            walk.points.at[walk.states].set(info.point),
            walk.teleported.at[walk.states].set(info.counters["teleports"]),
            {name: total + info.counters[name] for name, total in walk.counters.items()},
        )

    key, first_key = random.split(key)
    state, zero = sampler.init(first_key), jnp.int32(0)
    counters = dict.fromkeys(jax.eval_shape(sampler.step, key, state)[1].counters, jnp.zeros((), float_dtype()))
    points = jnp.zeros((num_steps, sampler.target.dimension), float_dtype())
    first = _Walk(key, state, zero, zero, points, jnp.zeros(num_steps, bool), counters)
    return lax.while_loop(lambda walk: (walk.states < num_steps) & (walk.wait < _MAX_WAIT), step, first)


def record(key: jax.Array, sampler: Sampler, *, num_steps: int) -> Path:
    """The first `num_steps` states of one run of the process, as `(positions, teleported)` in NumPy arrays.

    A memoryless sampler's excursions follow one another. A Markov one's burn-in is included.
    """
    checks.on_the_host("record")
    key, num_steps = checks.key(key), checks.count("num_steps", num_steps)
    if not isinstance(sampler, Teleporter):
        raise TypeError(
            f"sampler must come from kkt.memoryless, kkt.hybrid or kkt.markov, not be {type(sampler).__name__}"
        )
    walk = _walk(key, sampler.from_first_step(num_steps), num_steps)
    counters = {name: float(total) for name, total in walk.counters.items()}
    support.check(counters)
    sampler.check_counters(counters)
    if int(walk.states) < num_steps:
        raise SamplingError(f"The path had no new state in {_MAX_WAIT:,} evaluations. {sampler.cap_advice}.")
    return Path(sampler.target.layout.unflatten(np.asarray(walk.points)), np.asarray(walk.teleported))
