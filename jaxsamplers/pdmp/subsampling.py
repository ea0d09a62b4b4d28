"""The bouncy particle and Zig-Zag samplers on a sum of many terms, reading one term at each proposal.

With U = Σ uᵢ over n rows and a centre c near the mode, a uniform row J gives the unbiased estimate
∇U(c) + n (∇u_J(x) - ∇u_J(c)) of ∇U(x). A process that takes both its rate and its bounce from that estimate keeps the
target invariant. If no term's Hessian has a norm above L, the second part is at most n L |x - c| long, which bounds the
rate. In the posterior's own scale that does not grow with n.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import checks, random
from jaxsamplers.base.compiling import in_batches
from jaxsamplers.base.errors import Doubt, SamplingError
from jaxsamplers.base.trees import Layout, PyTree, as_float, float_dtype, pytree_dataclass
from jaxsamplers.couplings.arrivals import wait
from jaxsamplers.distributions.laws import Distribution
from jaxsamplers.engine import verification
from jaxsamplers.engine.sampler import Harvest, Info, Sampler, Verdict
from jaxsamplers.pdmp.alone import STEPS_A_TIME, timetable
from jaxsamplers.pdmp.clock import Clock
from jaxsamplers.pdmp.frame import Frame, make_frame
from jaxsamplers.pdmp.processes import BouncyParticle, Process, ZigZag
from jaxsamplers.results.sums import Sums
from jaxsamplers.targets.data import with_args

_ULPS = 16  # by which rounding may put a rate above a bound that holds


class State(NamedTuple):
    point: Array  # whitened, with the centre at 0
    velocity: Array
    clock: Clock  # tick 0 ends the burn-in


def _energy_gradient(frame: Frame, row: PyTree, point: Array) -> Array:
    """Of one row's term. It is NaN wherever the term is not finite."""
    target = dataclasses.replace(frame.target, args=(row,))
    value, gradient = jax.value_and_grad(target.raw)(frame.shift + frame.stretch(point))
    return jnp.where(jnp.isfinite(value), -frame.stretch(gradient, transpose=True), jnp.nan)


def _at_centre(frame: Frame, row: PyTree) -> Array:
    return _energy_gradient(frame, row, jnp.zeros_like(frame.shift))


@pytree_dataclass
class SubsampledPaths(Sampler):
    frame: Frame  # of one term
    process: Process
    args: PyTree  # the rows
    anchor: Any  # ∇U at the centre
    curvature: Any  # n L, in whitened coordinates
    offset: Any  # the centre's distance from the origin, in the same units
    burn_in: Any
    spacing: Any
    ticks: Any

    stride = 16
    cap_advice = "The path had too many proposals. Give the process the target's scale, and put centre at the mode"
    tail_advice = "Run longer paths."

    def init(self, key: Array) -> State:
        point_key, velocity_key = random.split(key)
        point = self.frame.start(point_key)
        velocity = self.process.first_velocity(*random.noise(velocity_key, point.size, 2))
        return State(point, velocity, Clock(jnp.int32(0), jnp.asarray(self.burn_in)))

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        (start, velocity, clock), process, count = state, self.process, len(jax.tree.leaves(self.args)[0])
        normal, uniform = random.noise(key, start.size, 6)
        # A word picks a row evenly only under a multiple of n. The others are rejected, and proposals come faster.
        word, usable = random.bits(random.spare(key), 1)[0], 2**32 // count * count
        speed, faster = jnp.linalg.norm(velocity), 2**32 / usable
        intercept = jnp.maximum(process.slopes(self.anchor, velocity), 0).sum()
        intercept, slope = intercept + self.curvature * speed * jnp.linalg.norm(start), self.curvature * speed**2
        to_proposal = wait(faster * intercept, faster * slope, uniform[0])
        to_refresh = -jnp.log(uniform[1]) / process.refreshment(velocity)
        time = jnp.fmin(jnp.minimum(to_refresh, clock.remaining), to_proposal)
        point, height = start + time * velocity, intercept + slope * time

        row = jax.tree.map(lambda leaf: jnp.asarray(leaf)[word % np.uint32(count)], self.args)
        here = _energy_gradient(self.frame, row, point)
        gradient = self.anchor + count * (here - _at_centre(self.frame, row))
        rate = jnp.maximum(process.slopes(gradient, velocity), 0).sum()
        proposed = (to_proposal <= time) & (word <= np.uint32(usable - 1))
        bounced = proposed & (uniform[2] * height < rate)
        turned = bounced | (to_refresh <= time)
        new = jnp.where(turned, process.next_velocity(velocity, gradient, bounced, normal, uniform[4:]), velocity)
        sizes = height + speed * (count * jnp.linalg.norm(here) + self.curvature * self.offset)
        counters = {
            "checks": proposed,
            "violations": proposed & (rate > height + _ULPS * np.finfo(float_dtype()).eps * sizes),
            "events": turned,
            "undefined": ~jnp.isfinite(gradient).all(),
        }

        points, weights = process.rule(start, velocity, time, uniform[3])
        counted = jnp.where(clock.tick > 0, time / (self.spacing * self.ticks), 0.0)
        clock, _ = clock.after(time, self.spacing)
        info = Info(points, counted * weights, clock.tick > self.ticks, 2, (points[-1], counted), counters)
        return State(point, new, clock), info

    def position(self, point: Array) -> PyTree:
        return self.frame.position(point)

    @property
    def footprint(self) -> int:
        return max(self.frame.target.footprint, 4 * self.frame.target.dimension)

    @property
    def max_steps(self) -> int:
        rate = (1 + float(self.curvature)) * self.frame.target.dimension + float(self.process.refresh_rate)
        time = float(self.burn_in) + float(self.spacing) * int(self.ticks)
        return int(min(1_000_000 + STEPS_A_TIME * rate * time, checks.MAX_COUNT))

    def check(self, sums: Sums) -> None:
        if sums.counters["undefined"]:
            raise SamplingError("A path met a term or a gradient that is not finite: use unconstrained parameters.")

    def conclude(self, harvest: Harvest) -> Verdict:
        events, tried, broken = (int(harvest.sums.counters[name]) for name in ("events", "checks", "violations"))
        text = (
            f"The rate of bounces was above its bound at {broken:,} of {tried:,} checks, so bounces were missed and "
            "the answer is approximate. Raise curvature."
        )
        return Verdict(
            f"subsampled-{self.process.name}",
            "approximate" if broken else "asymptotic",
            warnings=(Doubt("broken-assumption", text),) if broken else (),
            diagnostics={"events": events, "bound_checks": tried, "bound_violations": broken},
        )


def subsampled(
    log_term: Callable[..., Any],
    rows: PyTree,
    process: Process,
    initial: Distribution,
    *,
    centre: PyTree,
    curvature: float,
    duration: float,
    burn_in: float = 0.0,
) -> Sampler:
    """A process on the log-density Σ `log_term(position, row)`, at one row a proposal. A replicate is one path.

    The builder reads every row once. After that, the cost of an effective sample does not grow with their number.

    Args:
        log_term: one row's log-likelihood, plus the log prior divided by the number of rows.
        rows: a pytree of arrays, each with a leading axis for the rows.
        process: `bouncy_particle` or `zigzag`, with the target's `scale`. Its `bound` is not used.
        centre: a position near the mode. Any is valid, and one within a standard deviation is efficient.
        curvature: a bound on the spectral norm of `log_term`'s Hessian, for every row and position. A run that finds
            it broken says so.
        initial, duration, burn_in: as for `sampler`.
    """
    if type(process) not in (BouncyParticle, ZigZag):
        raise TypeError(f"process must be pdmp.bouncy_particle() or pdmp.zigzag(), not {type(process).__name__}")
    if checks.is_staging():
        raise TypeError("the gradient at the centre is summed on the host, so call pdmp.subsampled outside jit")
    bound, times = checks.positive("curvature", curvature), timetable(duration, burn_in)
    (rows,) = with_args(lambda _: None, (rows,))[1]
    if len(counts := {shape[:1] for shape in Layout.of(rows).shapes}) != 1 or counts & {(), (0,)}:
        raise ValueError(f"rows must hold arrays of one leading length, but their shapes are {Layout.of(rows).shapes}")
    on_host = jax.device_get(rows)
    frame = make_frame(log_term, initial, (jax.tree.map(lambda leaf: leaf[0], on_host),), process.scale, centre)
    frame = dataclasses.replace(frame, target=verification.for_derivatives(frame.target, initial, order=1))
    gradients = in_batches(_at_centre, frame, on_host, size=int(np.clip(2**20 // frame.target.footprint, 1, 4096)))
    if not (finite := np.isfinite(gradients).all(axis=1)).all():
        raise ValueError(f"log_term or its gradient is not finite at centre, first in row {finite.argmin()}")
    widest = 1.0 if frame.scale is None else np.linalg.norm(frame.scale, 2 if frame.scale.ndim == 2 else np.inf)
    anchor, offset = gradients.sum(axis=0, dtype=np.float64), np.linalg.norm(frame.shift) / widest
    numbers = as_float(anchor), as_float(len(gradients) * bound * widest**2), as_float(offset)
    return SubsampledPaths(frame, dataclasses.replace(process, scale=None), rows, *numbers, *times)
