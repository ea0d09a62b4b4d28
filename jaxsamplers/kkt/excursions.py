"""Memoryless Kick-Kac teleportation, as independent excursions.

Douc, Durmus, Enfroy and Olsson, algorithm 1 and section 4.2. An excursion starts at a draw from the law
proportional to α p, made by rejection from the envelope c φ. It follows the kernel, and ends at the first
candidate to fall in the region, which is discarded. By Kac's formula the evidence is c, times the chance that a
draw from φ is accepted, times the mean length of an excursion.

Rejection needs α p ≤ c φ. Wherever that fails, α is lowered to c φ / p, which keeps the answer right.
"""

import abc
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsamplers.base import checks, random
from jaxsamplers.base.errors import Doubt, SamplingError
from jaxsamplers.base.trees import as_float, float_dtype, pytree_dataclass, select, static, zeros
from jaxsamplers.distributions.laws import Distribution
from jaxsamplers.engine.sampler import Harvest, Info, Sampler, Verdict
from jaxsamplers.engine.vectorise.demand import on_demand
from jaxsamplers.kernels import foreign, invariance
from jaxsamplers.kernels.kernel import Kernel
from jaxsamplers.kkt import regions
from jaxsamplers.kkt.teleporter import METHOD, Teleporter
from jaxsamplers.results.estimate import Guarantee
from jaxsamplers.results.sums import Sums
from jaxsamplers.results.tails import FEW_REPLICATES
from jaxsamplers.targets import support
from jaxsamplers.targets.target import Evaluation, make_target

_HOPELESS_TRIALS = 1_000_000


class State(NamedTuple):
    waiting: Array  # no draw from the law has been accepted yet
    departed: Array  # the excursion has had a second state
    chain: Any  # the kernel's state


class Move(NamedTuple):
    """One draw from the law, or one step of the kernel."""

    chain: Any
    point: Array
    logdensity: Array  # at `point`
    complete: Array  # false part of the way through a transition
    accepted: Array  # the kernel moved
    evaluation: Evaluation
    evaluations: Any
    uniform: Array  # independent of the rest


@pytree_dataclass
class _Excursions(Teleporter):
    law: Distribution  # over `target.layout`, in the target's coordinates
    log_constant: Any
    region: regions.Region | None  # None is the region under the envelope
    soft: bool = static()  # whether that region is soft

    cap_advice = (
        "The region is seldom or never hit: widen it, choose a law that covers it, or tune the kernel so that it "
        "reaches the region"
    )
    tail_advice = "Widen the region or the law, or tune the kernel, so that no excursion lasts very long."
    #: Whether to warn of a region that is hardly ever left. That is no fault if the kernel is known to move well.
    must_leave: ClassVar[bool] = True
    #: Whether the kernel is known to keep the target invariant.
    trusted: ClassVar[bool] = True

    @abc.abstractmethod
    def _move(self, key: Array, state: State) -> Move:
        """Draw from the law if the lane is waiting, and otherwise advance the kernel."""

    def restart(self, key: Array, state: State) -> State:
        return state._replace(waiting=jnp.bool_(True))

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        move = self._move(key, state)
        log_law = self.law.logdensity(self.target.unflatten(move.point))
        log_ratio = (self.log_constant - move.logdensity) + log_law
        if self.region is None:
            wanted = regions.under_envelope(log_ratio, self.soft)
        else:
            wanted = self.region.log_alpha(self.target.position(move.point), move.logdensity)
        log_alpha, supported = jnp.minimum(wanted, log_ratio), move.logdensity > -jnp.inf
        # A draw from φ is accepted with chance α p / (c φ), and a candidate is discarded with chance α.
        hit = supported & (move.uniform < jnp.exp(jnp.where(state.waiting, log_alpha - log_ratio, log_alpha)))
        teleported, candidate = state.waiting & hit, ~state.waiting & move.complete
        invalid = supported & jnp.isnan(log_alpha)
        stays, done = candidate & ~hit, candidate & hit
        counters = {
            **support.counters(move.evaluation),
            "invalid_alpha": invalid,
            "trials": state.waiting,
            "teleports": teleported,
            "departures": stays & ~state.departed,
            "transitions": candidate,
            "accepted": candidate & move.accepted,
        }
        maxima = {}
        if self.region is not None:
            excess = jnp.where(supported & (wanted > -jnp.inf), wanted - log_ratio, -jnp.inf)
            rounding = 1e-4 + 4 * jnp.finfo(excess.dtype).eps * abs(move.logdensity)
            counters["undominated"], maxima["excess"] = (state.waiting | candidate) & (excess > rounding), excess
        info = Info(move.point, as_float(teleported | stays), done, move.evaluations, counters=counters, maxima=maxima)
        if not self.trusted:
            info = info._replace(drifts=invariance.drifts(move.point, move.logdensity, teleported, done))
        return State((state.waiting & ~hit) | done, ~state.waiting & (state.departed | stays), move.chain), info

    def check(self, sums: Sums) -> None:
        self.check_counters(sums.counters, _HOPELESS_TRIALS if not sums.capped else 0)

    def check_counters(self, counters: Mapping[str, float], patience: int = 0) -> None:
        regions.check_alpha(counters)
        if counters["trials"] > patience and not counters["teleports"]:
            raise SamplingError(
                f"The region was never hit: none of {counters['trials']:,.0f} draws from the law was accepted. Choose "
                "a law that covers the region, and a log_constant for which the envelope lies near the density there."
            )

    def conclude(self, harvest: Harvest) -> Verdict:
        sums, counters = harvest.sums, harvest.sums.counters
        chance = counters["teleports"] / counters["trials"]
        log_evidence, length_error = sums.log_evidence(float(self.log_constant) + math.log(chance))
        # The trials before an excursion are geometric in number, and independent of its length.
        stderr = math.hypot(length_error, math.sqrt((1 - chance) / sums.replicates))
        diagnostics = {
            "log_constant": float(self.log_constant),
            "rejections_per_teleport": 1 / chance - 1,
            "teleport_share": counters["teleports"] / sums.weight,
            "acceptance_rate": counters["accepted"] / counters["transitions"],
        }
        broken = invariance.doubts(counters)
        guarantee: Guarantee = "approximate" if broken else "regenerative"
        warnings = (*broken, *_doubts(sums, self.must_leave))
        return Verdict(METHOD, guarantee, log_evidence, stderr, warnings, diagnostics=diagnostics)


def _doubts(sums: Sums, must_leave: bool) -> tuple[str, ...]:
    found, counters = [], sums.counters
    if counters.get("undominated"):
        excess = sums.maxima["excess"]
        cure = f"Raise log_constant by {excess:.3g} or more" if excess < math.inf else "Widen the law's support"
        found.append(
            Doubt(
                "region",
                f"The envelope does not dominate the target on the region, at {counters['undominated']:,.0f} of "
                f"{counters['trials'] + counters['transitions']:,.0f} points. alpha was lowered there to fit under it, "
                f"which keeps the target but teleports less than you asked. {cure}, or shrink the region.",
            )
        )
    if must_leave and counters["departures"] < min(FEW_REPLICATES, sums.replicates / 10):
        how = f"left by only {counters['departures']:.0f} excursions" if counters["departures"] else "never left"
        found.append(
            Doubt(
                "region",
                f"The region was {how}, so any mass outside it is missed or poorly measured. Shrink the region or "
                "lower log_constant, or tune the kernel so that it can leave.",
            )
        )
    return tuple(found)


@pytree_dataclass
class Excursions(_Excursions):
    """Around one of our kernels: a step evaluates the law's draw or the kernel's proposal, never both."""

    kernel: Kernel

    def init(self, key: Array) -> State:
        return State(jnp.bool_(True), jnp.bool_(False), self.kernel.blank(self.target.dimension))

    def _move(self, key: Array, state: State) -> Move:
        law_key = random.spare(key)
        extra = max(self.kernel.uniforms, self.law._uniforms)
        normal, uniform = random.noise(key, self.target.dimension, 1 + extra)
        draw = self.law._from_noise(law_key, normal, uniform[1 : 1 + self.law._uniforms])
        proposal, pending = self.kernel.propose(state.chain, normal, uniform[1:])
        point = jnp.where(state.waiting, self.target.layout.flatten(draw), proposal)
        evaluation = self.target.evaluate(point, self.kernel.uses_gradient)
        moved, outcome = self.kernel.absorb(pending, point, evaluation, uniform[1:])
        chain = select(state.waiting, self.kernel.start(point, evaluation), moved)
        return Move(chain, chain.point, chain.logdensity, *outcome, evaluation, 1, uniform[0])


class _Held(NamedTuple):
    """A foreign kernel's state is made at its first step, so that rejected draws do not pay for one."""

    point: Array
    started: Array
    state: Any


@pytree_dataclass
class ForeignExcursions(_Excursions):
    """Around a kernel with BlackJAX's interface, which runs only in the lanes that are on an excursion."""

    kernel: foreign.Foreign

    trusted = False

    def init(self, key: Array) -> State:
        no, origin = jnp.bool_(False), jnp.zeros(self.target.dimension, float_dtype())
        return State(jnp.bool_(True), no, _Held(origin, no, zeros(self.kernel.init.output)))

    def _move(self, key: Array, state: State) -> Move:
        law_key, kernel_key, uniform_key = random.split(key, 3)
        held, moving, layout = state.chain, ~state.waiting, self.target.layout

        def advance(key: Array, inner: Any) -> tuple[Any, Any]:
            inner, info = self.kernel.step(key, inner)
            return inner, foreign.cost(info)

        starting = moving & ~held.started
        inner = on_demand(starting, self.kernel.init, (self.target.unflatten(held.point),), held.state)
        inner, cost = on_demand(moving, advance, (kernel_key, inner), (inner, jnp.int32(0)))
        point = jnp.where(moving, layout.flatten(inner.position), layout.flatten(self.law.sample(law_key)))
        evaluation = self.target.evaluate(point, gradient=False)
        return Move(
            _Held(point, moving, inner),
            point,
            evaluation.logdensity,
            jnp.bool_(True),
            jnp.any(point != held.point),
            evaluation,
            1 + cost + starting,
            random.uniform(uniform_key),
        )


def _build(
    logdensity: Callable[..., Any],
    kernel: Any,
    proposal: Distribution,
    log_constant: float,
    region: Any,
    soft: bool,
    args: Any,
) -> Sampler:
    position = foreign.example_for(kernel, proposal, "proposal")
    target = make_target(logdensity, position, args, discrete=True)
    region = None if region is None else regions.as_region(region, position)
    shared = target, proposal, as_float(checks.finite("log_constant", log_constant)), region, soft
    if isinstance(kernel, Kernel):
        kernel.check_dimension(target.dimension)
        return Excursions(*shared, kernel)
    return ForeignExcursions(*shared, invariance.check_density(foreign.as_foreign(kernel, position), target, proposal))


def memoryless(
    logdensity: Callable[..., Any],
    kernel: Any,
    proposal: Distribution,
    *,
    log_constant: float,
    region: Any = None,
    args: tuple[Any, ...] = (),
) -> Sampler:
    """Memoryless Kick-Kac teleportation. A replicate is one excursion, and the result includes the evidence.

    Args:
        logdensity: `logdensity(position, *args)`, the unnormalised target p.
        kernel: one from `jaxsamplers.kernels`, or a BlackJAX sampler that keeps p invariant.
        proposal: the law φ that proposes the teleports. It also gives positions their shape.
        log_constant: log c, for the envelope c φ.
        region: from `level_set` or `envelope`, or a function alpha(position) to a boolean or to [0, 1]. The
            envelope should dominate α p, and a warning says if it does not. By default, where p ≤ c φ.
        args: data for `logdensity`.
    """
    return _build(logdensity, kernel, proposal, log_constant, region, False, args)


def hybrid(
    logdensity: Callable[..., Any],
    kernel: Any,
    proposal: Distribution,
    *,
    log_constant: float,
    args: tuple[Any, ...] = (),
) -> Sampler:
    """The hybrid kernel of Brockwell and Kadane (2005): `memoryless` with α = min(1, c φ / p).

    Every c is valid, and one near the evidence balances rejected draws against long excursions.

    >>> import jax, jaxsamplers as js
    >>> law = js.distributions.gaussian(0.0, 4.0)
    >>> sampler = hybrid(lambda x: -(x**2) / 2, js.kernels.rwm(2.0), law, log_constant=1.0)
    >>> round(math.exp(js.run(jax.random.key(0), sampler, num_replicates=50_000).log_evidence), 1)
    2.5
    """
    return _build(logdensity, kernel, proposal, log_constant, None, True, args)
