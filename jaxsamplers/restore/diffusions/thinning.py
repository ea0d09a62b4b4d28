"""Diffusion Restore by Poisson thinning, with a fixed or a minimal regeneration law.

Wang, Pollock, Roberts and Steinsaltz (2021), algorithm 3 and section 5.1. Events come at the rate K. At each,
the tour ends with probability κ / K, with κ taken at the point that the diffusion has just reached. Each event
has weight 1 / K, so a tour's expected weight is its expected length, and C times that is the evidence.

Until a tour ends its path does not depend on κ, so a step can evaluate a block of events together.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import checks, random
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import PyTree, as_float, float_dtype, pytree_dataclass, static
from jaxsamplers.distributions.laws import Distribution
from jaxsamplers.engine.sampler import Harvest, Info, Verdict
from jaxsamplers.engine.vectorise.replay import map_lanes
from jaxsamplers.restore import breaches
from jaxsamplers.restore.diffusions.motions import Dynamics
from jaxsamplers.restore.diffusions.noise import noise
from jaxsamplers.restore.diffusions.rates import PartialRate, Rate, rate_for_law
from jaxsamplers.restore.recordable import Event, Process
from jaxsamplers.results.sums import Sums

_CHEAP = 64  # up to this footprint, the engine's work for a step costs as much as an evaluation
_HOPELESS = 1_000_000  # rejected proposals, with none accepted


class State(NamedTuple):
    fresh: Array  # the next step draws from the law
    point: Array
    balance: Array  # the tour's integral of κ̃ so far


@pytree_dataclass
class DiffusionRestore(Process):
    """With a `floor`, draws from the law μ are thinned to the measure min(C μ, (floor - κ̃)⁺ p).

    That is the minimal measure wherever C μ is an envelope of it. Elsewhere κ is lowered to match, so an
    envelope that falls short does no harm until κ is negative.
    """

    rate: PartialRate
    law: Distribution
    log_constant: Any
    bound: Any
    floor: Any = None
    block: int = static(default=1)
    tuned: bool = static(default=False)  # by `estimate`

    cap_advice = "Make the regeneration rate larger (raise log_constant or floor), or lower rate_bound"
    tail_advice = "Widen the law so that it covers the target, or give the dynamics the target's scale."

    def init(self, key: Array) -> State:
        zero = jnp.zeros(self.rate.target.dimension, float_dtype())
        return State(jnp.bool_(True), zero, zero[0])

    def restart(self, key: Array, state: State) -> State:
        return state._replace(fresh=jnp.bool_(True))

    def _evaluate(self, point: Array) -> tuple[Rate, Array, Array]:
        """The partial rate, C μ / p, and κ, which is infinite just where it is undefined."""
        at = self.rate(point)
        log_law = self.law.logdensity(self.rate.target.layout.unflatten(point))
        ratio = jnp.exp((self.log_constant - at.logdensity) + log_law)
        rate = at.partial + ratio
        cap = jnp.finfo(rate.dtype).max if self.floor is None else jnp.maximum(at.partial, self.floor)
        return at, ratio, jnp.where(at.defined & ~jnp.isnan(rate), jnp.minimum(rate, cap), jnp.inf)

    def advance(self, key: Array, state: State) -> tuple[State, Info, Event]:
        dimension, block, slots = self.rate.target.dimension, self.block, np.arange(self.block, dtype=np.int32)
        law_key = random.spare(key)
        normal, clocks, uniform = noise(key, dimension * (block + 1), block, 2 + self.law._uniforms)
        draw = self.rate.target.layout.flatten(self.law._from_noise(law_key, normal[:dimension], uniform[2:]))
        start = jnp.where(state.fresh, draw, state.point)

        # A draw that may be rejected takes the block's first slot, at no time.
        trial = np.zeros(block, bool) if self.floor is None else state.fresh & (slots == 0)
        waits = jnp.where(trial, 0.0, clocks * (1 / self.bound))
        points = self.rate.motion.path(
            random.spare(law_key), start, waits, normal[dimension:].reshape(dimension, block)
        )
        at, ratio, rate = map_lanes(self._evaluate, points)
        defined = rate < jnp.inf
        survival = jnp.clip(1 - rate * (1 / self.bound), 0, 1)
        if self.floor is not None:
            acceptance = jnp.where(defined & (at.partial < self.floor), (self.floor - at.partial) / ratio, 0.0)
            survival = jnp.where(trial, jnp.minimum(acceptance, 1), survival)

        # One uniform settles the block: the tour outlives the events at which its chance to last is above it.
        chances = itertools.accumulate(survival, operator.mul)
        outlived: Any = sum((chance > uniform[0]).astype(np.int32) for chance in chances)
        stopped, rejected = outlived < block, trial[0] & (outlived == 0)
        done, evaluations = stopped & ~rejected, jnp.minimum(outlived + 1, block)
        events = (slots <= outlived) & ~trial

        # A rate that is truncated or undefined ends the tour, so a block has at most one, and it comes last.
        largest = jnp.where(events, rate, -jnp.inf).max()
        undefined, last = largest == jnp.inf, _column(at.logdensity, evaluations - 1)
        integral = jnp.where(events & defined, at.partial, 0.0).sum() / self.bound
        balance = jnp.where(state.fresh, 0.0, state.balance) + integral
        counters = {
            **breaches.balance_counters(balance, done),
            "nan_evaluations": jnp.isnan(last),
            "infinite_evaluations": last == jnp.inf,
            "rates": evaluations - jnp.int32(trial[0]),
            "negative_rates": _count(events & (rate < 0)),
            "truncated_rates": (largest > self.bound) & ~undefined,
            "undefined_rates": undefined,
        }
        if self.floor is not None:
            short = _count((slots <= outlived) & (acceptance > 1))
            counters |= {"proposals": state.fresh, "starts": state.fresh & ~rejected, "short_envelopes": short}
        maxima = {
            "rate": jnp.where(undefined, -jnp.inf, largest),
            "shortfall": jnp.where(events & (rate < 0), -at.partial / ratio, 0.0).max(),
        }

        # The block's points lie close together, so one of them, chosen evenly, is counted for them all.
        count = (counters["rates"] - undefined).astype(float_dtype())
        chosen = jnp.minimum(uniform[1] * count, count - 0.5).astype(np.int32) + trial[0]
        info = Info(_column(points, chosen), count / self.bound, done, evaluations, None, counters, maxima)
        used = jnp.where(defined[0], jnp.minimum(rate[0], self.bound), jnp.inf)
        event = Event(points[:, 0], events[0], used, done, waits[0], begins=state.fresh & ~rejected, start=start)
        return State(stopped, points[:, -1], balance), info, event

    def stepwise(self) -> "DiffusionRestore":
        return dataclasses.replace(self, block=1)

    def position(self, point: Array) -> PyTree:
        return self.rate.target.position(point)

    @property
    def footprint(self) -> int:
        return self.rate.footprint * self.block

    def check(self, sums: Sums) -> None:
        if sums.counters.get("proposals", 0) > _HOPELESS and not sums.counters["starts"]:
            raise SamplingError(
                f"None of {sums.counters['proposals']:,.0f} proposals for the minimal regeneration law was accepted. "
                "Put the proposal where the partial rate is under the floor, about the modes, or lower log_constant."
            )

    def breaches(self, counters: Mapping[str, float], maxima: Mapping[str, float]) -> tuple[str, ...]:
        advice = f"Check that logdensity is smooth, and that {self.rate.suspects}."
        return (
            *breaches.negative(counters, maxima, "log_constant"),
            *breaches.truncated(counters, "truncated_rates", maxima["rate"], "rate_bound"),
            *breaches.undefined(counters),
            *breaches.unbalanced(counters, 1e-3 * counters["balanced"], advice),
        )

    def conclude(self, harvest: Harvest) -> Verdict:
        sums, counters = harvest.sums, harvest.sums.counters
        # A tour's length does not depend on how many proposals it took, so the two errors add in squares.
        acceptance = counters["starts"] / counters["proposals"] if self.floor is not None else 1.0
        log_constant = float(self.log_constant) + math.log(acceptance)
        log_evidence, error = sums.log_evidence(log_constant)
        diagnostics = {
            "log_constant": float(self.log_constant),
            "rate_bound": float(self.bound),
            "largest_rate": float(sums.maxima["rate"]),
            "mean_tour_length": sums.weight / sums.replicates,
            **{name: int(counters[name]) for name in ("negative_rates", "truncated_rates", "undefined_rates")},
        }
        if self.floor is not None:
            diagnostics |= {"acceptance_rate": acceptance, "short_envelopes": int(counters["short_envelopes"])}
            diagnostics["minimal_log_constant"] = log_constant
        found = self.breaches(counters, sums.maxima)
        return Verdict(
            f"{self.rate.motion.name}-restore",
            "approximate" if found else "regenerative",
            log_evidence,
            math.hypot(error, math.sqrt((1 - acceptance) / sums.replicates)),
            breaches.for_user(found, self.tuned),
            diagnostics=diagnostics,
        )


def _column(array: Array, index: Array) -> Array:
    """`array[..., index]` by selection, which vectorises over lanes where a gather does not."""
    slots = range(1, array.shape[-1])
    return functools.reduce(lambda kept, slot: jnp.where(index == slot, array[..., slot], kept), slots, array[..., 0])


def _count(flags: Any) -> Array:
    return jnp.sum(flags, dtype=float_dtype())


def block_for(rate: PartialRate, minimal: bool) -> int:
    """Events in a step. A rejected proposal wastes the rest of its block, so a minimal law has shorter ones."""
    return 1 if rate.footprint > _CHEAP else 4 if minimal else 15


def as_floor(floor: Any, bound: Any) -> Any:
    """Check a lower bound of the regeneration rate against its upper bound."""
    floor = checks.finite("floor", floor)
    if not checks.is_traced(floor) and floor < 0:
        raise ValueError(f"floor must not be negative, but it is {floor:g}")
    if not checks.is_traced((floor, bound)) and as_float(floor) > as_float(bound):
        raise ValueError(f"floor ({floor:g}) must not be above rate_bound ({float(bound):g})")
    return as_float(floor)


def diffusion(
    logdensity: Callable[..., Any],
    regeneration: Distribution,
    *,
    log_constant: float,
    rate_bound: float,
    dynamics: Dynamics | None = None,
    laplacian: Callable[..., Any] | None = None,
    args: tuple[Any, ...] = (),
) -> Process:
    """Diffusion Restore, at the rate κ = κ̃ + C μ / p. A replicate is one tour, and the result includes the evidence.

    Args:
        logdensity: `logdensity(position, *args)`, the unnormalised target p. It must be smooth and positive.
        regeneration: the law μ that tours start from. It also gives positions their shape.
        log_constant: log C, large enough that κ is never negative. `pilot_levels` suggests one.
        rate_bound: K, the rate of events. A larger κ is truncated to it.
        dynamics: from `brownian`, `ornstein_uhlenbeck` or `custom_dynamics`. By default, standard Brownian motion.
        laplacian: `laplacian(position, *args)`, the trace of the Hessian H of `logdensity`, in place of autodiff.
            If the dynamics have a scale S, it is the trace of Sᵀ H S.
        args: data for `logdensity` and `laplacian`.

    >>> import jax, jaxsamplers as js
    >>> law = js.distributions.gaussian(0.0)
    >>> sampler = diffusion(lambda x: -(x**2) / 2, law, log_constant=1.0, rate_bound=30.0)
    >>> round(js.run(jax.random.key(0), sampler, num_replicates=50_000).log_evidence, 1)
    0.9
    """
    log_constant = as_float(checks.finite("log_constant", log_constant))
    bound = as_float(checks.positive("rate_bound", rate_bound))
    rate = rate_for_law(logdensity, regeneration, "regeneration", dynamics, laplacian, args)
    return DiffusionRestore(rate, regeneration, log_constant, bound, None, block_for(rate, False))


def minimal(
    logdensity: Callable[..., Any],
    proposal: Distribution,
    *,
    log_constant: float,
    rate_bound: float,
    floor: float = 0.0,
    dynamics: Dynamics | None = None,
    laplacian: Callable[..., Any] | None = None,
    args: tuple[Any, ...] = (),
) -> Process:
    """Diffusion Restore at the least rate, κ = max(κ̃, floor). A replicate is one tour, and gives the evidence.

    Tours start from the minimal law, proportional to (floor - κ̃)⁺ p, which is drawn by rejection.

    Args:
        proposal: the law q that the rejection sampler proposes from.
        log_constant: log M, such that (floor - κ̃) p ≤ M q everywhere. Where that fails, κ dips under the floor
            by just enough to keep the answer right, and `diagnostics["short_envelopes"]` counts it.
        floor: the least regeneration rate. `exact` needs a positive one.
        logdensity, rate_bound, dynamics, laplacian, args: as for `diffusion`.
    """
    log_constant = as_float(checks.finite("log_constant", log_constant))
    bound = as_float(checks.positive("rate_bound", rate_bound))
    floor = as_floor(floor, bound)
    rate = rate_for_law(logdensity, proposal, "proposal", dynamics, laplacian, args)
    return DiffusionRestore(rate, proposal, log_constant, bound, floor, block_for(rate, True))
