"""The compiled loop: a pool of lanes, each running one replicate and taking the next as it finishes."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamplers.base import random
from jaxsamplers.base.compiling import shapes
from jaxsamplers.base.tracing import TracedFunction
from jaxsamplers.base.trees import Layout, PyTree, float_dtype, pytree_dataclass, select, static
from jaxsamplers.couplings.discrete import pick
from jaxsamplers.engine import draws
from jaxsamplers.engine.buffers import Item, LaneBuffer
from jaxsamplers.engine.sampler import Info, Sampler
from jaxsamplers.engine.vectorise.replay import map_lanes
from jaxsamplers.results.sums import DRIFT, DRIFT_SQUARED

#: A lane adds at most about this many terms to a sum before the host takes it over in float64.
TERMS = 2048
_SLOTS = 2**15  # for draws, over all the lanes. They are all moved whenever one lane has filled its own.
_NUMBERS = 2**16  # that they may hold in any case, so that a few lanes of small draws seldom wait for the host
#: The records of a replicate's Σ w and Σ w (f - centre).
OWN_SUMS = ("own weight", "own total")
_DRIFT_POWERS = {DRIFT: 1, DRIFT_SQUARED: 2}


@pytree_dataclass
class Job:
    """A sampler, and the function of its positions to average."""

    sampler: Sampler
    fn: TracedFunction | None = static()
    itemised: bool = static(default=False)  # every replicate's records are kept, with its `OWN_SUMS` among them

    def value(self, point: PyTree) -> PyTree:
        position = self.sampler.position(point)
        return position if self.fn is None else self.fn(position)

    @property
    def period(self) -> int:
        """Rounds of `stride` steps between hand-overs of the sums."""
        return max(1, TERMS // self.sampler.stride)


class Tally(NamedTuple):
    """One lane's share of `Sums`, which explains the fields."""

    replicates: Array
    weight: Array
    weight_squared: Array
    total: Array
    total_squared: Array
    cross: Array
    square: Array
    largest: Array
    steps: Array
    evaluations: Array
    longest: Array
    capped: Array
    counters: dict[str, Array]
    maxima: dict[str, Array]


class Current(NamedTuple):
    """The replicate that a lane is running."""

    open: Array  # it was running at the start of this round
    running: Array
    replicate: Array
    age: Array  # steps so far
    weight: Array
    total: Array
    records: dict[str, Array]
    drifts: dict[str, Array]


class LaneBuffers(NamedTuple):
    """One entry for each kind of item that a run keeps."""

    draws: Any
    heaviest: Any
    records: Any


class Lane(NamedTuple):
    state: PyTree
    current: Current
    tally: Tally


class Pool(NamedTuple):
    lanes: Lane
    buffers: LaneBuffers
    upcoming: Any  # the next replicate to hand out
    clock: Any  # rounds since the sums were handed over
    tape: Any = None  # see `Sampler.tape`


class Control(NamedTuple):
    """The host's orders for one call of `advance`."""

    words: Any  # of the run's key
    centre: Any
    stop: Any  # hand out no replicate from this index up
    spacing: Any  # between the indices that this pool hands out
    max_steps: Any
    rounds: Any
    floors: LaneBuffers
    gain: Any = 1.0  # multiplies each deviation from the centre, so that its square neither underflows nor overflows


class Status(NamedTuple):
    """Why `advance` returned."""

    finished: Array  # nothing is running, and nothing is left to hand out
    crowded: Array  # a buffer has no room for another round
    capped: Array  # a replicate has reached the step cap since the sums were handed over


def _key_words(control: Control, replicate: Array, step: Any) -> tuple[Array, Array]:
    """Randomness is a function of (key, replicate, step). Threefry makes neighbouring keys independent."""
    return control.words[0] + replicate.astype(np.uint32), control.words[1] + jnp.asarray(step, np.uint32)


def _floats(values: Any) -> dict[str, Array]:
    return {name: jnp.asarray(value, float_dtype()) for name, value in values.items()}


def _drift_counters(totals: dict[str, Any]) -> dict[str, Any]:
    return {kind + name: total**power for name, total in totals.items() for kind, power in _DRIFT_POWERS.items()}


def _own_sums(job: Job, weight: Any, total: Any) -> dict[str, Any]:
    return dict(zip(OWN_SUMS, (weight, total), strict=True)) if job.itemised else {}


def _add_rows(terms: Array) -> Array:
    """A few rows are added one by one, which fuses with the work that makes them."""
    return sum(terms[1:], terms[0]) if len(terms) <= 8 else terms.sum(axis=0)


def _moments(job: Job, info: Info, running: Array, control: Control) -> tuple[Array, Array, Array]:
    """Σ w, Σ w (f - centre) and Σ w (f - centre)² over the points of one step."""

    def one(point: PyTree, weight: Array) -> tuple[Array, Array, Array]:
        value = job.value(point)
        deviation = jnp.where(weight != 0, (Layout.of(value).flatten(value) - control.centre) * control.gain, 0.0)
        return weight, weight * deviation, weight * deviation * deviation

    weight = jnp.where(running, jnp.asarray(info.weight, float_dtype()), 0.0)
    if weight.ndim == 0:
        return one(info.point, weight)
    return jax.tree.map(_add_rows, jax.vmap(one)(info.point, weight))


def _drawn(job: Job, info: Info, words: Any) -> tuple[PyTree, Array]:
    """The position that a step offers to the draws, and its weight. Of several points, one is chosen by its weight."""
    point, weight = (info.point, info.weight) if info.draw is None else info.draw
    weight = jnp.asarray(weight, float_dtype())
    if weight.ndim:
        chosen = pick(abs(weight), 1 / draws.priority(jnp.ones((), weight.dtype), ~words[1], words[0]))
        point, weight = jax.tree.map(lambda leaf: leaf[chosen], point), jnp.sign(weight[chosen]) * abs(weight).sum()
    return job.sampler.position(point), weight


def _begin(job: Job, control: Control, lane: Lane, offered: Array) -> Lane:
    """Give an idle lane the replicate on offer."""
    old = lane.current
    state = job.sampler.restart(random.from_words(*_key_words(control, offered, 0)), lane.state)
    blank = jax.tree.map(jnp.zeros_like, old)._replace(
        open=offered < control.stop, running=offered < control.stop, replicate=offered
    )
    return Lane(select(old.running, lane.state, state), select(old.running, old, blank), lane.tally)


def _step(job: Job, control: Control, lane: Lane) -> tuple[Lane, Item]:
    """Take one step, count it if the lane's replicate is still running, and offer its draw."""
    current, tally = lane.current, lane.tally
    running, age = current.running, current.age + current.running
    words = _key_words(control, current.replicate, age)
    state, info = job.sampler.step(random.from_words(*words), lane.state)
    weight, total, square = _moments(job, info, running, control)
    going_on = running & jnp.logical_not(info.done)
    capped = going_on & (age >= control.max_steps)
    drifts = {name: current.drifts[name] + value for name, value in _floats(info.drifts).items()}
    ended = {name: jnp.where(info.done, value, 0.0) for name, value in drifts.items()}
    counters, maxima = _floats(info.counters) | _drift_counters(ended), _floats(info.maxima)
    tally = tally._replace(
        weight=tally.weight + weight,
        total=tally.total + total,
        square=tally.square + square,
        steps=tally.steps + running,
        evaluations=tally.evaluations + jnp.where(running, jnp.asarray(info.evaluations, float_dtype()), 0.0),
        capped=tally.capped + capped,
        counters={name: old + jnp.where(running, counters[name], 0.0) for name, old in tally.counters.items()},
        maxima={name: jnp.where(running, jnp.fmax(old, maxima[name]), old) for name, old in tally.maxima.items()},
    )
    current = current._replace(
        running=going_on & ~capped,
        age=age,
        weight=current.weight + weight,
        total=current.total + total,
        records=select(running, _floats(info.records), current.records),
        drifts=drifts,
    )
    position, draw_weight = _drawn(job, info, words)
    priority = jnp.where(running & (abs(draw_weight) > 0), draws.priority(abs(draw_weight), *words), -jnp.inf)
    return Lane(state, current, tally), Item(priority, current.replicate, age, (position, draw_weight))


def _close(job: Job, control: Control, lane: Lane) -> tuple[Lane, Item, Item]:
    """Add a replicate that has just ended to the sums behind the error bars, and offer its weight and records."""
    current, tally = lane.current, lane.tally
    ended = current.open & ~current.running
    weight, total = jnp.where(ended, current.weight, 0.0), jnp.where(ended, current.total, 0.0)
    tally = tally._replace(
        replicates=tally.replicates + ended,
        weight_squared=tally.weight_squared + weight * weight,
        total_squared=tally.total_squared + total * total,
        cross=tally.cross + total * weight,
        largest=jnp.maximum(tally.largest, abs(total)),
        longest=jnp.maximum(tally.longest, current.age),
    )
    heavy = Item(jnp.where(ended, weight, -jnp.inf), None, None, None)
    record = Item(
        jnp.where(ended, -current.replicate.astype(weight.dtype), -jnp.inf),
        current.replicate,
        None,
        current.records | _own_sums(job, weight, total / control.gain),
    )
    return lane._replace(tally=tally), heavy, record


def _round(job: Job, control: Control, lanes: Lane, buffers: LaneBuffers, offered: Array) -> tuple[Lane, LaneBuffers]:
    """Refill the idle lanes, take `stride` steps, and close the replicates that end."""
    axis = job.sampler.lane_axis
    over_lanes: Any = map_lanes if axis == -1 else lambda function, *args: jax.vmap(function)(*args)
    begin, step, close = partial(_begin, job, control), partial(_step, job, control), partial(_close, job, control)

    def whole(lane: Lane, offered: Array) -> tuple[Lane, Item, Item, Item]:
        lane, draw = step(begin(lane, offered))
        return *close(lane), draw

    def inner(_: Array, carry: tuple[Lane, LaneBuffer]) -> tuple[Lane, LaneBuffer]:
        lanes, draw = over_lanes(step, carry[0])
        return lanes, carry[1].offer(draw, control.floors.draws, axis)

    if job.sampler.stride == 1:
        lanes, heavy, record, draw = over_lanes(whole, lanes, offered)
        drawn = buffers.draws.offer(draw, control.floors.draws, axis)
    else:
        lanes, drawn = lax.fori_loop(0, job.sampler.stride, inner, (over_lanes(begin, lanes, offered), buffers.draws))
        lanes, heavy, record = over_lanes(close, lanes)
    heaviest = buffers.heaviest.offer(heavy, control.floors.heaviest, axis)
    records = buffers.records.offer(record, control.floors.records, axis) if record.payload else buffers.records
    return lanes, LaneBuffers(drawn, heaviest, records)


def _flags(job: Job, control: Control, pool: Pool) -> Array:
    """Bits for work left, a crowded buffer and a capped replicate: one reduction, as each is slow to compile."""
    room = LaneBuffers(job.sampler.stride, 1, 1)
    crowded = [buffer.used + needed > buffer.depth for buffer, needed in zip(pool.buffers, room, strict=True)]
    conditions = (
        pool.lanes.current.running | (pool.upcoming < control.stop),
        crowded[0] | crowded[1] | crowded[2],
        pool.lanes.tally.capped > 0,
    )
    bits = sum(jnp.where(condition, np.int32(1 << bit), np.int32(0)) for bit, condition in enumerate(conditions))
    return lax.reduce_or(bits, (0,))


def ranks(flags: Array) -> tuple[Array, Array]:
    """How many flags are set before each one, and in all. On a CPU, counting bits is cheaper than `cumsum`."""
    bits = np.uint32(1) << np.arange(32, dtype=np.uint32)
    groups = jnp.pad(flags, (0, -len(flags) % 32)).reshape(-1, 32)
    words = lax.reduce_or(jnp.where(groups, bits, np.uint32(0)), (1,))
    counts = lax.population_count(words).astype(np.int32)
    totals = jnp.cumsum(counts, dtype=np.int32)
    within = lax.population_count(words[:, None] & (bits - 1)).astype(np.int32)
    return ((totals - counts)[:, None] + within).reshape(-1)[: len(flags)], totals[-1]


def advance(job: Job, control: Control, pool: Pool) -> tuple[Pool, Status]:
    """Run up to `control.rounds` rounds. Return early when the pool is finished or the host is needed.

    A pool with a tape does so once for each turn on it.
    """
    if pool.tape is None:
        pool, flags = _rounds(job, control, pool)
    else:
        start = pool, jnp.int32(0)
        pool, flags = lax.fori_loop(0, pool.tape.turns, lambda index, last: _turn(job, control, last[0], index), start)
    return pool, Status(flags & 1 == 0, flags & 2 > 0, flags & 4 > 0)


def _turn(job: Job, control: Control, pool: Pool, index: Array) -> tuple[Pool, Array]:
    sampler, lanes = pool.tape.cue(index, job.sampler, pool.lanes)
    ended, flags = _rounds(dataclasses.replace(job, sampler=sampler), control, pool._replace(lanes=lanes, tape=None))
    tape, lanes = pool.tape.record(index, ended.lanes)
    return ended._replace(lanes=lanes, tape=tape), flags


def _rounds(job: Job, control: Control, pool: Pool) -> tuple[Pool, Array]:
    last = jnp.minimum(pool.clock + control.rounds, job.period)

    def go_on(carry: tuple[Pool, Array]) -> Array:
        return (carry[0].clock < last) & (carry[1] & 3 == 1)

    def one_round(carry: tuple[Pool, Array]) -> tuple[Pool, Array]:
        pool = carry[0]
        rank, idle = ranks(~pool.lanes.current.running)
        offered = lax.optimization_barrier(pool.upcoming + rank * control.spacing)
        lanes, buffers = _round(job, control, pool.lanes, pool.buffers, offered)
        upcoming = jnp.minimum(pool.upcoming + idle * control.spacing, control.stop)
        pool = Pool(lanes, buffers, upcoming, pool.clock + 1)
        return pool, _flags(job, control, pool)

    return lax.while_loop(go_on, one_round, (pool, _flags(job, control, pool)))


def specimen(job: Job, *, sketched: bool = False) -> tuple[PyTree, Info, tuple[PyTree, Array], PyTree]:
    """A state, an info, a draw and a value of the job. It is only ever traced."""
    key = random.from_words(jnp.uint32(0), jnp.uint32(0))
    state, info = (job.sampler.sketch if sketched else job.sampler.step)(key, job.sampler.init(key))
    point = info.point if jnp.ndim(info.weight) == 0 else jax.tree.map(lambda leaf: leaf[0], info.point)
    return state, info, _drawn(job, info, (jnp.uint32(0), jnp.uint32(0))), job.value(point)


_sketch = partial(specimen, sketched=True)


def outline(job: Job) -> tuple[PyTree, Info, tuple[PyTree, Array], PyTree]:
    """The shapes of a `specimen`."""
    return shapes(_sketch, job)


def empty_pool(job: Job, lanes: int) -> Pool:
    """A pool of idle lanes, built on the host."""
    state, info, drawn, value = outline(job)
    axis, real = job.sampler.lane_axis, float_dtype()

    def blank(shape: tuple[int, ...], dtype: Any, axis: int = axis) -> Any:
        make: Any = jnp.zeros if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) else np.zeros
        return make((lanes, *shape) if axis == 0 else (*shape, lanes), dtype)

    def buffer(depth: int, item: Item) -> LaneBuffer:
        return LaneBuffer(whole, jax.tree.map(lambda leaf: blank((depth, *leaf.shape), leaf.dtype, 0), item))

    whole, scalar, vector = blank((), np.int32), blank((), real), blank((Layout.of(value).size,), real)
    records, drifts = dict.fromkeys(info.records, scalar), dict.fromkeys(info.drifts, scalar)
    tally = Tally(
        *(whole, scalar, scalar, vector, vector, vector, vector, vector, whole, scalar, whole, whole),
        counters=dict.fromkeys(info.counters, scalar) | _drift_counters(drifts),
        maxima=dict.fromkeys(info.maxima, scalar - np.inf),
    )
    number, index = real.type(0), np.int32(0)
    recorded = dict.fromkeys(records, number) | _own_sums(job, number, np.zeros(Layout.of(value).size, real))
    deepest = max(_NUMBERS // (lanes * (sum(leaf.size for leaf in jax.tree.leaves(drawn)) + 3)), 24)
    buffers = LaneBuffers(
        buffer(int(np.clip(_SLOTS // lanes, 8, deepest)) + job.sampler.stride, Item(number, index, index, drawn)),
        buffer(32, Item(number, None, None, None)),
        buffer(32 if recorded else 1, Item(number, index, None, recorded)),
    )
    current = Current(blank((), bool), blank((), bool), whole, whole, scalar, vector, records, drifts)
    state = jax.tree.map(lambda leaf: blank(leaf.shape, leaf.dtype), state)
    return Pool(Lane(state, current, tally), buffers, index, index, job.sampler.tape(Layout.of(value).size, lanes))
