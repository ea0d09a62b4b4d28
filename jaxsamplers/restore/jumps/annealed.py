"""Jump Restore whose regeneration is annealed, so that it gives the evidence in any dimension.

Behind a map the target is N(z) r(z), for a standard normal N. A replicate draws z from N, and moves it through the
densities N r^β for β rising to some β*. That gives a draw from μ ∝ N r^β* with an importance weight (Neal 2001).
A tour of jump Restore starts there and carries the weight. Its regeneration rate is κ = C r^(β* - 1), and the evidence
is C times the mean weight of a replicate. With no levels β* is 0, and this is `restore.jump` with the law N.

The tour takes the last part of the way because its weights are bounded: a tail that annealing alone would give one
vast weight gets a long visit instead. And it is not ended at random until its chance of having survived is small,
which keeps the replicates' weights nearly even.

Where the way is long, annealing takes all of it. Then β* is 1, and each point of a tour is a weighted draw of the
target, so all tours can have one length, which is 1 / C. It must not depend on the weight: a tour's early points do,
and the means would be biased.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import random
from jaxsamplers.base.errors import Doubt
from jaxsamplers.base.trees import PyTree, float_dtype, pytree_dataclass, select, static
from jaxsamplers.engine.sampler import Harvest, Info, Sampler, Verdict
from jaxsamplers.engine.vectorise.blocks import in_blocks
from jaxsamplers.kernels import split
from jaxsamplers.kernels.split import IntegratorState, Path
from jaxsamplers.maps.transport import Atlas, Transport
from jaxsamplers.targets.target import Target

MAX_LEVELS = 4095
QUARTER_TURN = math.pi / 2
REACH = 8.0  # standard deviations, beyond which a normal has no mass in any dimension
#: The chance of survival from which a tour is ended at random. Its square is the variance that this adds to a weight.
ROULETTE = 0.3
#: The `level` of a replicate that is about to start by a draw. At any lower one it starts at its state's own point.
DRAW = -1
#: This share of trajectories have shorter steps, and more of them. Those free a chain in a narrow place.
_CAUTIOUS, _MOST_BLOCKS = 0.2, 16
_JITTER = (0.75, 1.2)  # for the others
_GOLDEN = (math.sqrt(5) - 1) / 2
_LEEWAY = 1.25  # A trajectory may go this much further out than it starts, even beyond the fence.
_FENCED = 1e-3  # a share of the mass
_SHORT, _STALLED = 0.25, 5.0  # a trajectory stalls if steps under this share give an energy error over this


class State(NamedTuple):
    current: IntegratorState
    path: Path
    angle: Array  # of the path's steps, over the tuned one
    phase: Array  # sets the angle, and turns by the golden ratio so that short steps are never long in coming
    remaining: Array  # blocks of the path. It is 0 between transitions.
    mode: Array
    level: Array
    log_weight: Array
    survival: Array
    visits: Array


Evaluate = Callable[[Array, State], IntegratorState]


@pytree_dataclass
class AnnealedRestore(Sampler):
    """A step of the engine is one block of leapfrog steps. A level takes one, and a tour's transition one or more."""

    target: Target  # in the user's coordinates
    transport: Transport | Atlas
    log_mass: Any  # a guess at the log evidence, which is taken off log r
    betas: Any  # β at each level from 0, padded to `MAX_LEVELS` + 1
    levels: Any
    log_offset: Any  # a guess at the log of the mean annealing weight, which is taken off
    log_constant: Any  # log C
    step_size: Any  # at β = 1
    leapfrogs: Any  # in a block
    blocks: Any  # in a tour's transition, on average. With 0 it is always one.
    span: Any = 0  # the points of every tour, where β* is 1. With 0 the rate ends them.
    reach: Any = math.inf  # A target that may fail is evaluated only where no mapped coordinate is beyond this.
    kicked: bool = static(default=True)  # Without kicks a step needs no gradient: it is a Crank-Nicolson proposal.

    # One visit to a tail makes several draws of it in a row, which a long tour then holds.
    dominant_share = 0.5
    cap_advice = "The target has mass that the fitted map does not reach: reparameterise it"
    tail_advice = "Raise target_ess, or reparameterise the target so that it has lighter tails and no narrow necks."

    def init(self, key: Array) -> Any:
        zero, whole = jnp.zeros((), float_dtype()), jnp.int32(0)
        vector = jnp.zeros(self.target.dimension, zero.dtype)
        here = IntegratorState(vector, zero, vector, vector, zero, vector)
        path = split.launch(here, vector, zero)
        return State(here, path, zero, zero, whole, whole, jnp.int32(DRAW), zero, zero, whole)

    def restart(self, key: Array, state: Any) -> Any:
        return state._replace(level=jnp.int32(DRAW))

    def _place(self, point: Array, state: State) -> tuple[Array, Array]:
        return self.transport.place(point, state.mode)

    def _evaluate(self, point: Array, state: State) -> IntegratorState:
        def log_ratio(logdensity: Array, log_factor: Array) -> Array:
            log_normal = -(jnp.sum(point * point) + point.size * math.log(2 * math.pi)) / 2
            return (logdensity - self.log_mass) + (log_factor - log_normal)

        if not self.kicked:
            position, log_factor = self.transport.glance(point, state.mode)
            logdensity, zero = in_blocks(self.target.raw, self.footprint)(position), jnp.zeros_like(point)
            return IntegratorState(point, log_ratio(logdensity, log_factor), zero, position, logdensity, zero)
        (position, log_factor), pull = jax.vjp(lambda at: self._place(at, state), point)
        logdensity, gradient = in_blocks(jax.value_and_grad(self.target.raw), self.footprint)(position)
        (force,) = pull((jnp.where(jnp.isfinite(gradient), gradient, 0.0), jnp.ones_like(log_factor)))
        force = jnp.where(jnp.isfinite(force), force + point, 0.0)
        return IntegratorState(point, log_ratio(logdensity, log_factor), force, position, logdensity, gradient)

    def _launch(
        self, state: State, normal: Array, momentum: Array, uniform: Array, beta: Array, touring: Array
    ) -> State:
        """Start a transition, or the evaluation of a first point, which is one with steps of no length."""
        entering = state.level < 0
        first = jnp.where(state.level == DRAW, normal, state.current.point)
        force = jnp.where(entering, 0.0, state.current.force)
        path = split.launch(state.current._replace(point=first, force=force), momentum, beta)
        phase = jnp.where(entering, uniform[0], state.phase + _GOLDEN)
        phase, (low, high) = phase - jnp.floor(phase), _JITTER
        usual = low + (high - low) * (phase - _CAUTIOUS) / (1 - _CAUTIOUS)
        angle = jnp.where(phase < _CAUTIOUS, low * jnp.sqrt(phase / _CAUTIOUS), usual)
        blocks = (self.blocks + jnp.maximum(self.blocks - 1, 0) * (uniform[1] - 0.5)) / jnp.maximum(
            angle, 1 / _MOST_BLOCKS
        )
        blocks = jnp.where(touring, jnp.maximum(blocks + 0.4, 1.0), 1.0).astype(np.int32)
        mode = jnp.where(state.level == DRAW, self.transport.choose(uniform[1]), state.mode)
        return state._replace(
            path=path, angle=jnp.where(entering, 0.0, angle), phase=phase, remaining=blocks, mode=mode
        )

    def step(self, key: Array, state: Any) -> tuple[Any, Info]:
        return self._step(key, state, self._evaluate)

    def sketch(self, key: Array, state: Any) -> tuple[Any, Info]:
        return self._step(key, state, lambda _, state: state.current)

    def _step(self, key: Array, state: Any, evaluate_at: Evaluate) -> tuple[Any, Info]:
        return self._block(key, state, evaluate_at)

    def _block(
        self, key: Array, state: State, evaluate_at: Evaluate, tour_beta: Any = 1.0, momentum_scale: Any = 1.0
    ) -> tuple[State, Info]:
        """A tour's transitions leave (N r^tour_beta)^(1 / T) invariant, where T is the square of `momentum_scale`."""
        normal, uniform = random.noise(key, self.target.dimension, 4)
        entering, touring, betas = state.level < 0, state.level >= self.levels, jnp.asarray(self.betas)
        level = jnp.where(entering, 0, jnp.minimum(state.level + 1, self.levels))
        beta, old = jnp.where(touring, tour_beta, betas[level]), state.current
        gain = jnp.where(touring, 0.0, (beta - betas[jnp.maximum(state.level, 0)]) * old.log_ratio)
        state = select(
            entering | (state.remaining == 0),
            self._launch(state, normal, momentum_scale * normal, uniform[2:], beta, touring),
            state,
        )

        # The stiffness that limits the step is in proportion to β.
        longest = jnp.maximum(self.step_size, QUARTER_TURN / self.leapfrogs)
        angle = state.angle * jnp.minimum(self.step_size / jnp.sqrt(beta + 1e-12), longest)
        fence = jnp.where(entering, jnp.inf, jnp.maximum(self.reach, _LEEWAY * abs(old.point).max()))

        def evaluate(point: Array) -> IntegratorState:
            if not self.target.function.may_fail:
                return evaluate_at(point, state)
            within = abs(point).max() <= fence
            here = evaluate_at(jnp.where(within, point, old.point), state)
            # With no position, the trajectory counts as having diverged.
            return select(
                within, here, here._replace(log_ratio=here.log_ratio * jnp.nan, position=here.position * jnp.nan)
            )

        path, reached = split.travel(state.path, evaluate, beta, angle, self.leapfrogs)
        error, lost = path.error(beta) / (momentum_scale * momentum_scale), path.fate != split.GOING
        arrived = (state.remaining == 1) | lost
        chance = jnp.where(lost | jnp.isnan(error), 0.0, jnp.exp(jnp.minimum(-error, 0.0)))
        here = select(entering | (arrived & (uniform[0] < chance)), reached, old)

        inside = jnp.isfinite(here.log_ratio)
        visiting = arrived & inside & (level == self.levels)
        log_weight = jnp.where(entering, -self.log_offset, state.log_weight + gain)
        log_rate = jnp.where(self.span > 0, -np.inf, self.log_constant - (1 - betas[self.levels]) * here.log_ratio)
        visits = jnp.where(entering, 0, state.visits) + visiting.astype(np.int32)
        survival = jnp.where(entering, 1.0, state.survival) * jnp.where(visiting, jax.nn.sigmoid(-log_rate), 1.0)
        moved = arrived & touring
        cautious = moved & (state.angle < _SHORT) & ~path.outside
        counters = {
            "nan_evaluations": path.fate == split.UNDEFINED,
            "infinite_evaluations": path.fate == split.INFINITE,
            "transitions": moved,
            "accepted": jnp.where(moved, chance, 0.0),
            "cautious": cautious,
            "stalls": cautious & (lost | ~(error < _STALLED)),
        }
        weight = jnp.where(visiting, jnp.exp(log_weight) * survival, 0.0)
        if self.target.function.may_fail:
            counters["near_the_fence"] = jnp.where(_LEEWAY * abs(here.point).max() > self.reach, weight, 0.0)
        done = ~inside | (visiting & ((uniform[1] * ROULETTE >= survival) | (visits == self.span)))
        state = state._replace(
            current=here,
            path=path,
            remaining=jnp.where(arrived, 0, state.remaining - 1),
            level=level,
            log_weight=log_weight,
            survival=jnp.maximum(survival, ROULETTE),
            visits=visits,
        )
        return state, Info(here.position, weight, done, self.leapfrogs, counters=counters)

    def position(self, point: Array) -> PyTree:
        return self.target.layout.unflatten(point)

    @property
    def footprint(self) -> int:
        return self.target.footprint

    def conclude(self, harvest: Harvest) -> Verdict:
        sums = harvest.sums
        log_constant = float(self.log_mass) + float(self.log_offset) + float(self.log_constant)
        diagnostics = {
            "log_constant": log_constant,
            "acceptance_rate": sums.counters["accepted"] / max(sums.counters["transitions"], 1),
            "levels": int(self.levels),
            "stalls": int(sums.counters["stalls"]),
            "cautious": int(sums.counters["cautious"]),
        }
        warnings: tuple[str, ...] = ()
        if (share := sums.counters.get("near_the_fence", 0.0) / sums.weight) > _FENCED:
            text = (
                f"{share:.1%} of the mass lies near the limit of where the log-density was evaluated, so a tail may "
                "have been cut short. Reparameterise the target so that it has lighter tails."
            )
            warnings = (Doubt("missed-mass", text),)
        evidence = sums.log_evidence(log_constant)
        return Verdict("restore", "regenerative", *evidence, warnings=warnings, diagnostics=diagnostics)
