"""The path of a short run, to look at."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxsamplers.base import checks, random
from jaxsamplers.base.errors import SamplingError, announce
from jaxsamplers.base.trees import PyTree, select
from jaxsamplers.engine.sampler import Sampler
from jaxsamplers.restore.recordable import Event, Process, as_process
from jaxsamplers.targets import support

_CHUNK = 1024


class Path(NamedTuple):
    """Tours laid end to end, one row a point, in NumPy arrays.

    A tour's first row is its start and its last row is its end, at the time when the next one starts. A
    diffusion has a row for each event. A jump process stays at a row's position until the next row's time.

    Attributes:
        times: from 0, never decreasing.
        positions: a pytree with the rows on a leading axis.
        tours: each row's tour, counted from 0.
    """

    times: np.ndarray
    positions: PyTree
    tours: np.ndarray


@dataclasses.dataclass(frozen=True)
class _Totals:
    """The part of `Sums` that a sampler's `check` reads."""

    counters: dict[str, float]
    capped: int = 0


@jax.jit
def _chunk(process: Process, key: Array, state: Any, fresh: Array) -> tuple[Any, tuple[Event, Any, Any]]:
    def step(state: Any, key: Array) -> tuple[Any, tuple[Event, Any, Any]]:
        state, info, event = process.advance(key, state)
        start = event.point if event.start is None else event.start
        event = event._replace(point=process.position(event.point), start=process.position(start))
        return state, (event, dict(info.counters), dict(info.maxima))

    keys = random.split(key, _CHUNK + 1)
    return lax.scan(step, select(fresh, process.init(keys[0]), state), keys[1:])


def record(key: Array, sampler: Sampler, *, num_tours: int = 10, max_steps: int = 1_000_000) -> Path:
    """Run any Restore sampler for a few tours, one after another, and keep the whole path.

    Adaptive Restore is recorded from time 0, burn-in included, and a population by its first member.

    Args:
        key: a JAX random key.
        sampler: what a builder of `jaxsamplers.restore` returns.
        num_tours: how many whole tours to record.
        max_steps: the cap on the steps of all the tours together.

    Raises:
        SamplingError: if the tours reach the cap.

    >>> import jaxsamplers as js
    >>> law = js.distributions.gaussian(0.0)
    >>> sampler = js.restore.jump(lambda x: -(x**2), js.kernels.rwm(1.0), law, log_constant=0.0)
    >>> np.unique(record(jax.random.key(0), sampler, num_tours=3).tours).tolist()
    [0, 1, 2]
    """
    checks.on_the_host("record")
    rng, process = random.generator(checks.key(key)), as_process(sampler)
    num_tours, max_steps = checks.count("num_tours", num_tours), checks.count("max_steps", max_steps)
    shapes = jax.eval_shape(process.init, random.host_key(rng))
    state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    chunks, ended = [], 0
    for index in range(-(-max_steps // _CHUNK)):
        state, chunk = _chunk(process, random.host_key(rng), state, np.bool_(index == 0))
        chunks.append(jax.device_get(chunk))
        ended += chunks[-1][0].ends.sum()
        if ended >= num_tours:
            break
    steps = jax.tree.map(lambda *leaves: np.concatenate(leaves)[:max_steps], *chunks)
    ends = np.flatnonzero(steps[0].ends)[:num_tours]
    if len(ends) < num_tours:
        raise SamplingError(
            f"Only {len(ends):,} of {num_tours:,} tours had ended after {max_steps:,} steps. Record fewer tours, "
            "make the regeneration rate larger, or raise max_steps."
        )
    events, counters, maxima = jax.tree.map(lambda leaf: leaf[: ends[-1] + 1], steps)
    _report(process, len(events.ends), counters, maxima)
    return _lay_out(events, rng)


def _report(process: Process, steps: int, counters: dict[str, Any], maxima: dict[str, Any]) -> None:
    totals: Any = _Totals({name: float(values.sum(dtype=np.float64)) for name, values in counters.items()})
    support.check(totals.counters)
    process.check(totals)
    largest = {name: float(np.fmax.reduce(values)) for name, values in maxima.items()}
    announce((*process.breaches(totals.counters, largest), *support.warnings(totals.counters, steps)))


def _lay_out(events: Event, rng: np.random.Generator) -> Path:
    """Each step gives up to three rows: its tour's start, its point, and that point again as a held tour ends."""
    holds = events.hold * rng.exponential(size=len(events.hold))
    times = np.cumsum(np.column_stack([np.zeros(len(holds)), events.wait, holds]))
    kept = np.column_stack([events.begins, events.arrived, events.ends & (holds > 0)]).ravel()
    positions = jax.tree.map(
        lambda start, point: np.stack([start, point, point], axis=1).reshape(-1, *point.shape[1:])[kept],
        events.start,
        events.point,
    )
    return Path(times[kept], positions, np.repeat(np.cumsum(events.ends) - events.ends, 3)[kept])
