"""Markov Kick-Kac chains around a base kernel with BlackJAX's interface, which makes its own evaluations."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsamplers.base import random
from jaxsamplers.base.trees import float_dtype, pytree_dataclass, select
from jaxsamplers.engine.vectorise.demand import on_demand
from jaxsamplers.kernels import foreign
from jaxsamplers.kernels.kernel import Kernel
from jaxsamplers.kkt.chains import Chains, Move
from jaxsamplers.kkt.regions import Site, survey


class Pair(NamedTuple):
    chain: Any  # P's state at Y
    anchor: Any  # Q's state at Z
    landing: Site  # Z


class Flight(NamedTuple):
    """One transition of Q."""

    anchor: Any
    landing: Site
    last: Site  # the last point evaluated, which a rejection leaves behind
    evaluations: Any


@pytree_dataclass
class ForeignChains(Chains):
    """A step is a whole transition: every lane runs P, and only those that teleport run Q."""

    kernel: foreign.Foreign
    teleport: foreign.Foreign | Kernel

    def _pair(self, start: Site, anchor: Site) -> Pair:
        if isinstance(self.teleport, Kernel):
            held = self.teleport.start(anchor.point, anchor.restricted)
        else:
            held = self.teleport.init(self.target.position(anchor.point))
        return Pair(self.kernel.init(self.target.position(start.point)), held, anchor)

    def _must_move(self) -> bool:
        return not foreign.stands_still(self.kernel)

    def _site(self, state: Any) -> Site:
        return survey(self.target, self.region, jnp.asarray(self.target.layout.flatten(state.position)))

    def _fly(self, key: Array, pair: Pair) -> Flight:
        teleport = self.teleport
        if not isinstance(teleport, Kernel):
            anchor, info = teleport.step(key, pair.anchor)
            landing = self._site(anchor)
            return Flight(anchor, landing, landing, foreign.cost(info) + 1)
        normal, uniform = random.noise(key, self.target.dimension, teleport.uniforms)

        def phase(carry: tuple[Flight, Array]) -> tuple[Flight, Array]:
            point, anchor = teleport.propose(carry[0].anchor, normal, uniform)
            site = survey(self.target, self.region, point, teleport.uses_gradient)
            anchor, outcome = teleport.absorb(anchor, point, site.restricted, uniform)
            landing = select(outcome.accepted, site, pair.landing)
            return Flight(anchor, landing, site, carry[0].evaluations + 1), outcome.complete

        # A trajectory uses its noise once, and its length bounds the loop.
        first = Flight(pair.anchor, pair.landing, pair.landing, jnp.int32(0)), jnp.bool_(False)
        return (lax.while_loop(lambda c: ~c[1], phase, first) if teleport.uses_gradient else phase(first))[0]

    def _teleport(self, key: Array, pair: Pair) -> tuple[Pair, dict[str, Array], Any]:
        flight = self._fly(key, pair)
        chain = self.kernel.init(self.target.position(flight.landing.point))
        return Pair(chain, flight.anchor, flight.landing), flight.last.faults, flight.evaluations + 1

    def _move(self, key: Array, old: Pair) -> tuple[Pair, Move]:
        kernel_key, teleport_key, uniform_key = random.split(key, 3)
        chain, info = self.kernel.step(kernel_key, old.chain)
        candidate = self._site(chain)
        teleported = random.uniform(uniform_key) < jnp.exp(candidate.log_alpha)
        kept = old._replace(chain=chain), candidate.faults, jnp.int32(0)
        pair, faults, cost = on_demand(teleported, type(self)._teleport, (self, teleport_key, old), kept)
        site = select(teleported, pair.landing, candidate)
        rates = {
            "accepted": jnp.any(candidate.point != self.target.layout.flatten(old.chain.position)),
            "anchor_moves": jnp.any(pair.landing.point != old.landing.point),
        }
        if not isinstance(self.teleport, Kernel):
            faults |= {"escapes": teleported & (site.log_alpha == -jnp.inf), **_signs_of_no_restriction(old, pair)}
        evaluations = 1 + foreign.cost(info) + cost
        return pair, Move(
            site.point, site.evaluation.logdensity, jnp.bool_(True), teleported, evaluations, rates, faults
        )

    @property
    def max_steps(self) -> int:
        return int(self.burn_in) + int(self.num_steps)


def _signs_of_no_restriction(old: Pair, new: Pair) -> dict[str, Array]:
    """Count the moves of Q that change α, and those in which its own log-density follows p and not α p.

    A soft region cannot be left, so nothing else would show a Q that was built on the unrestricted target.
    """
    if getattr(getattr(new.anchor, "logdensity", None), "shape", None) != ():
        return {}
    logdensity = new.landing.evaluation.logdensity
    gap = (new.anchor.logdensity - old.anchor.logdensity) - (logdensity - old.landing.evaluation.logdensity)
    rounding = 1e-3 + 8 * jnp.finfo(float_dtype()).eps * abs(logdensity)
    telling = abs(new.landing.log_alpha - old.landing.log_alpha) > 4 * rounding
    return {"telling_moves": telling, "unrestricted_moves": telling & (abs(gap) < rounding)}
