"""Kick-Kac teleportation with a Markov teleportation kernel. A replicate is one whole chain.

Douc, Durmus, Enfroy and Olsson, algorithms 2 and 3. The base kernel P proposes a candidate from Y, which is kept
with chance 1 - α. Otherwise it is discarded, the teleportation kernel Q moves the anchor Z, and Y goes to Z.
Q always starts from Z, where the last teleport landed, and never from the discarded candidate.
"""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import random
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import as_float, pytree_dataclass, select
from jaxsamplers.engine.sampler import Harvest, Info, Verdict
from jaxsamplers.kernels.kernel import Kernel
from jaxsamplers.kkt import convergence
from jaxsamplers.kkt.regions import Region, Site, check_alpha, survey
from jaxsamplers.kkt.teleporter import METHOD, Teleporter


class State(NamedTuple):
    states: Array  # so far, burn-in included
    trend: convergence.Trend
    pair: Any  # Y and Z, as the kernels hold them


class Move(NamedTuple):
    """What one step did to the pair (Y, Z)."""

    point: Array  # Y
    logdensity: Array
    arrived: Array  # Y is a new state of the process
    teleported: Array
    evaluations: Any
    rates: dict[str, Array]  # counted after the burn-in
    faults: dict[str, Array]  # counted throughout


@pytree_dataclass
class Chains(Teleporter):
    region: Region
    starts: Site  # each chain takes one row of these for its first Y,
    anchors: Site  # and one of these for its first Z
    burn_in: Any
    num_steps: Any

    stride = 32
    cap_advice = "Lower burn_in or num_steps"
    tail_advice = "Run longer chains, or tune the kernels so that no chain sticks."

    @abc.abstractmethod
    def _pair(self, start: Site, anchor: Site) -> Any:
        """The kernels' states at a first Y and Z."""

    @abc.abstractmethod
    def _move(self, key: Array, pair: Any) -> tuple[Any, Move]:
        """Advance the pair by one step."""

    def _must_move(self) -> bool:
        """False for a base kernel that is written to stand still, as in algorithm 4."""
        return True

    def init(self, key: Array) -> State:
        words = random.bits(key, 2)

        def row(sites: Site, word: Array) -> Site:
            rows = len(sites.point)
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[word % np.uint32(rows) if rows > 1 else 0], sites)

        pair = self._pair(row(self.starts, words[0]), row(self.anchors, words[1]))
        return State(jnp.int32(0), convergence.Trend.empty(), pair)

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        pair, move = self._move(key, state.pair)
        kept = state.states >= self.burn_in
        trend = state.trend.add(
            move.arrived & kept,
            state.states - self.burn_in,
            self.num_steps,
            logdensity=move.logdensity - self.anchors.evaluation.logdensity[0],
            distance=jnp.sum((move.point - self.anchors.point[0]) ** 2),
            teleported=move.teleported,
        )
        count = state.states + move.arrived
        rates = {name: kept & event for name, event in {**move.rates, "teleports": move.teleported}.items()}
        info = Info(
            move.point,
            as_float(move.arrived & kept),
            count >= self.burn_in + self.num_steps,
            move.evaluations,
            counters={**rates, **move.faults},
            records=trend.records(),
        )
        return State(count, trend, pair), info

    def from_first_step(self, num_steps: int) -> "Chains":
        return dataclasses.replace(self, burn_in=np.int32(0), num_steps=np.int32(num_steps))

    def check_counters(self, counters: Mapping[str, float]) -> None:
        check_alpha(counters)
        if counters.get("escapes"):
            raise SamplingError(
                f"The teleportation kernel left the region {counters['escapes']:,.0f} times. It must keep the target "
                "restricted to the region invariant: wrap a reversible kernel in kkt.restrict."
            )

    def conclude(self, harvest: Harvest) -> Verdict:
        sums, counters = harvest.sums, harvest.sums.counters
        r_hat = convergence.r_hat(sums)
        diagnostics = {
            "r_hat": r_hat,
            "teleport_share": counters["teleports"] / sums.weight,
            "acceptance_rate": counters["accepted"] / sums.weight,
            "teleport_acceptance_rate": counters["anchor_moves"] / (counters["teleports"] or np.nan),
        }
        note = (
            f"Chains of {int(self.num_steps):,} steps after a burn-in of {int(self.burn_in):,}: "
            f"{diagnostics['teleport_share']:.2%} were teleports, and the largest R-hat is "
            f"{np.fmax.reduce(r_hat):.3f}."
        )
        doubts = convergence.warnings(sums, harvest.records, self._must_move())
        return Verdict(METHOD, "asymptotic", warnings=doubts, notes=(note,), diagnostics=diagnostics)


class PhasedPair(NamedTuple):
    teleporting: Array  # the candidate was discarded, and Q has yet to finish
    chain: Any  # P's state at Y
    log_alpha: Array  # at Y
    anchor: Any  # Q's state at Z
    landing: Site  # Z again, from which P restarts without a new evaluation


@pytree_dataclass
class PhasedChains(Chains):
    """Around two of our kernels: a step evaluates one point, for whichever kernel the lane is in."""

    kernel: Kernel
    teleport: Kernel

    def _pair(self, start: Site, anchor: Site) -> PhasedPair:
        chain = self.kernel.start(start.point, start.evaluation)
        held = self.teleport.start(anchor.point, anchor.restricted)
        return PhasedPair(jnp.bool_(False), chain, start.log_alpha, held, anchor)

    def _move(self, key: Array, pair: PhasedPair) -> tuple[PhasedPair, Move]:
        kernel, teleport, teleporting = self.kernel, self.teleport, pair.teleporting
        normal, uniform = random.noise(key, self.target.dimension, 1 + max(kernel.uniforms, teleport.uniforms))
        near, chain = kernel.propose(pair.chain, normal, uniform[1:])
        far, anchor = teleport.propose(pair.anchor, normal, uniform[1:])
        gradient = kernel.uses_gradient | teleport.uses_gradient
        site = survey(self.target, self.region, jnp.where(teleporting, far, near), gradient)

        chain, local = kernel.absorb(chain, site.point, site.evaluation, uniform[1:])
        log_alpha = jnp.where(local.accepted, site.log_alpha, pair.log_alpha)
        candidate = ~teleporting & local.complete
        discarded = candidate & (uniform[0] < jnp.exp(log_alpha))

        anchor, remote = teleport.absorb(anchor, site.point, site.restricted, uniform[1:])
        teleported, anchor_moved = teleporting & remote.complete, teleporting & remote.accepted
        landing = select(anchor_moved, site, pair.landing)

        pair = PhasedPair(
            discarded | (teleporting & ~teleported),
            select(teleporting, kernel.start(landing.point, landing.evaluation), chain),
            jnp.where(teleporting, landing.log_alpha, log_alpha),
            select(teleporting, anchor, pair.anchor),
            landing,
        )
        rates = {"accepted": candidate & local.accepted, "anchor_moves": anchor_moved}
        arrived = teleported | (candidate & ~discarded)
        return pair, Move(pair.chain.point, pair.chain.logdensity, arrived, teleported, 1, rates, site.faults)

    @property
    def max_steps(self) -> int:
        return (int(self.burn_in) + int(self.num_steps)) * (phases(self.kernel) + phases(self.teleport))


def phases(kernel: Any) -> Any:
    """The most evaluations that a transition of one of our kernels takes."""
    steps = getattr(kernel, "num_steps", 1)
    return steps if isinstance(steps, jax.core.Tracer) else int(steps)
