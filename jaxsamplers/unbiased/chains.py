"""Lagged pairs of RWM, MALA or HMC chains, and the unbiased estimator of Jacob, O'Leary and Atchadé (2020).

An iteration of RWM or MALA is one step whose two proposals are coupled by reflection. An iteration of HMC is a
trajectory with a common momentum, which draws the chains together (Heng and Jacob 2019), and then one such
MALA step, which lets them meet.

A step of the engine is a whole iteration of one chain. The chains take turns until they meet, and then the
second costs nothing. Every lane takes the same number of leapfrog steps, so that inner loop wastes no lane.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import checks, random
from jaxsamplers.base.errors import Doubt
from jaxsamplers.base.trees import PyTree, float_dtype, pytree_dataclass, select
from jaxsamplers.couplings.gaussians import shift_or_reflect
from jaxsamplers.engine.sampler import Harvest, Info, Sampler, Verdict
from jaxsamplers.kernels.hamiltonian import Hamiltonian
from jaxsamplers.kernels.random_walk import RandomWalk
from jaxsamplers.pdmp.frame import Frame, check_starts, make_frame
from jaxsamplers.results.sums import Sums
from jaxsamplers.targets import support
from jaxsamplers.unbiased import meetings
from jaxsamplers.unbiased.estimators import corrections, schedule
from jaxsamplers.unbiased.kernels import own_pairs

_DIVERGENT = 1000.0  # an energy error
_MEETING_JITTER = 0.9  # HMC's MALA step is often short, which frees a chain that trajectories cannot move
_ADVICE = "Reparameterise the target: a funnel needs its non-centred form."


class Chain(NamedTuple):
    point: Array
    logdensity: Array
    gradient: Array


class Lead(NamedTuple):
    """What the first chain's last iteration leaves for the second to couple with."""

    words: Array  # of its key
    centre: Array  # of its last proposal
    accepted: Array


class State(NamedTuple):
    first: Chain
    second: Chain
    lead: Lead
    time: Array  # the first chain's iteration, which is -1 until its start has been evaluated
    seconds_turn: Array
    met: Array
    meeting_time: Array  # the second chain's iteration


@pytree_dataclass
class CoupledChains(Sampler):
    frame: Frame
    kernel: Hamiltonian | RandomWalk  # the frame holds its scale
    k: Any
    m: Any
    lag: Any
    debias: Any  # false runs the first chain alone, for pilots

    stride = 4
    cpu_lanes = 64
    cap_advice = (
        "The two chains did not meet. Shorten the kernel's step or its trajectories, give it the target's "
        "scale, or start in one mode"
    )
    tail_advice = "Raise k and the lag towards the longest meeting times."

    def init(self, key: Array) -> State:
        zero, no = jnp.zeros((), float_dtype()), jnp.bool_(False)
        blank = jnp.zeros(self.frame.target.dimension, zero.dtype)
        first, second = (Chain(self.frame.start(key), zero, blank) for key in random.split(key))
        lead = Lead(jnp.zeros(2, np.uint32), blank, no)
        return State(first, second, lead, jnp.int32(-1), no, jnp.logical_not(self.debias), jnp.int32(0))

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        following = state.seconds_turn
        time = state.time + ~following
        fresh = time == jnp.where(following, self.lag, 0)
        chain, lead, joined, counters = self._iterate(key, state, fresh)
        chain = select(joined, state.first, chain)
        met = state.met | joined
        seconds_turn = ~following & ~met & (time >= self.lag)
        state = State(
            first=select(following, state.first, chain),
            second=select(following | met, chain, state.second),
            lead=lead,
            time=time,
            seconds_turn=seconds_turn,
            met=met,
            meeting_time=jnp.where(following, time - self.lag, state.meeting_time),
        )
        averaged = ~following & (time >= self.k) & (time <= self.m)
        sign = jnp.where(following, -1, seconds_turn)
        terms = averaged + sign * corrections(time, self.k, self.m, self.lag)
        weight = terms.astype(float_dtype()) / (self.m - self.k + 1)
        settled = ~following & ~fresh & (time >= self.k)
        for name in ("transitions", "accepted", "divergences", "exits"):
            counters[name] = counters[name] & settled
        return state, Info(
            chain.point,
            weight,
            done=met & (time >= self.m),
            evaluations=jnp.where(fresh, 1, 1 + self._leapfrogs),
            draw=(chain.point, averaged),
            counters=counters,
            records={"meeting_time": state.meeting_time},
        )

    @property
    def _leapfrogs(self) -> Any:
        """The length of the trajectory that comes before the meeting step."""
        if isinstance(self.kernel, RandomWalk):
            return 0
        return self.kernel.num_steps * (self.kernel.num_steps > 1)

    def _iterate(self, key: Array, state: State, fresh: Array) -> tuple[Chain, Lead, Array, dict[str, Array]]:
        """Move the chain whose turn it is, and say whether it joined the other. A fresh one is only evaluated."""
        kernel, following, size = self.kernel, state.seconds_turn, self.frame.target.dimension
        chain = select(following, state.second, state.first)
        words = jnp.where(following, state.lead.words, random.words(key))
        hamiltonian = isinstance(kernel, Hamiltonian)
        normal, uniform = random.noise(random.from_words(words[0], words[1]), size * (1 + hamiltonian), 5)
        step_size = jnp.where(fresh, 0.0, kernel.step_size)
        if isinstance(kernel, Hamiltonian):
            jittered = step_size * (1 - kernel.jitter * uniform[3])
            chain, long = self._move(chain, normal[size:], jittered, uniform[4], self._leapfrogs)
            step_size *= 1 - jnp.where(kernel.num_steps > 1, _MEETING_JITTER, kernel.jitter) * uniform[2]
        centre = chain.point + step_size**2 / 2 * chain.gradient
        offset = jnp.where(following & ~fresh, (state.lead.centre - centre) / step_size, 0.0)
        momentum, same_proposal = shift_or_reflect(normal[:size], offset, uniform[0])
        chain = chain._replace(logdensity=jnp.where(fresh, -jnp.inf, chain.logdensity))
        chain, counters = self._move(chain, momentum, step_size, uniform[1], None)
        lead = Lead(words, centre, counters["accepted"])
        joined = following & ~fresh & same_proposal & lead.accepted & state.lead.accepted
        counters["divergences"] = jnp.bool_(False)
        if isinstance(kernel, Hamiltonian):
            undefined = counters["nan_evaluations"].astype(np.int32) + long["nan_evaluations"]
            infinite = counters["infinite_evaluations"] | long["infinite_evaluations"]
            counters = select(kernel.num_steps > 1, long, counters)
            counters |= {"nan_evaluations": undefined, "infinite_evaluations": infinite}
        return chain, lead, joined, {**counters, "transitions": ~fresh, "bad_starts": fresh & ~lead.accepted}

    def _move(
        self, chain: Chain, momentum: Array, step_size: Array, uniform: Array, count: Any
    ) -> tuple[Chain, dict[str, Array]]:
        """Take `count` leapfrog steps, or one if it is None, and accept or reject the end."""
        energy, no = jnp.sum(momentum**2) / 2 - chain.logdensity, jnp.bool_(False)

        def leapfrog(_: Any, carry: tuple[Chain, Array, dict[str, Array]]) -> tuple[Chain, Array, dict[str, Array]]:
            here, momentum, seen = carry
            momentum = momentum + step_size / 2 * here.gradient
            point = here.point + step_size * momentum
            evaluation = self.frame.evaluate(point, isinstance(self.kernel, Hamiltonian))
            outside = evaluation.logdensity == -jnp.inf
            diverged = ~outside & (-evaluation.logdensity - energy > _DIVERGENT)
            now = {**support.counters(evaluation), "exits": outside, "divergences": diverged}
            # What a lost trajectory runs into says nothing about the target.
            seen = select(seen["exits"] | seen["divergences"], seen, now)
            here = Chain(point, evaluation.logdensity, evaluation.gradient)
            return here, momentum + step_size / 2 * here.gradient, seen

        start = chain, momentum, dict.fromkeys(("nan_evaluations", "infinite_evaluations", "exits", "divergences"), no)
        end, momentum, seen = leapfrog(0, start) if count is None else jax.lax.fori_loop(0, count, leapfrog, start)
        # A random walk is the move with no gradient, so its kinetic energy cancels.
        error = jnp.sum(momentum**2) / 2 - end.logdensity - energy
        accepted = ~seen["exits"] & (jnp.log(uniform) < -error)
        diverged = seen["divergences"] | (~seen["exits"] & ~(error < _DIVERGENT))
        return select(accepted, end, chain), {**seen, "accepted": accepted, "divergences": diverged}

    def position(self, point: Array) -> PyTree:
        return self.frame.position(point)

    @property
    def lane_axis(self) -> int:  # type: ignore[override]
        return 0

    @property
    def footprint(self) -> int:
        return max(self.frame.target.footprint, 4 * self.frame.target.dimension)

    @property
    def max_steps(self) -> int:
        return min(2 * (int(self.m) + int(self.lag)) + 200_000, checks.MAX_COUNT)

    def check(self, sums: Sums) -> None:
        check_starts(sums.counters)

    def conclude(self, harvest: Harvest) -> Verdict:
        counters, times = harvest.sums.counters, harvest.records["meeting_time"]
        transitions, divergences = max(counters["transitions"], 1), counters["divergences"]
        warnings = meetings.tail_warnings(times, int(self.k), 1.0, _ADVICE)
        # The mass beyond a divergence is about their rate, which matters as it nears the relative error.
        if divergences > 0.05 * math.sqrt(transitions):
            warnings += (
                Doubt(
                    "divergences",
                    f"{divergences:,.0f} of {transitions:,.0f} trajectories diverged, so the chains may seldom reach a "
                    f"part of the target, and the error bars cannot be trusted. Shorten the step. {_ADVICE}",
                ),
            )
        name = "rwm" if isinstance(self.kernel, RandomWalk) else "hmc" if self._leapfrogs else "mala"
        diagnostics = {
            "meeting_times": times,
            "lag": int(self.lag),
            "k": int(self.k),
            "m": int(self.m),
            "time_unit": "iterations",
            "acceptance_rate": counters["accepted"] / transitions,
            "divergences": int(divergences),
        }
        guarantee: Any = "unbiased" if self.debias else "asymptotic"
        return Verdict(f"coupled-{name}", guarantee, warnings=warnings, diagnostics=diagnostics)


def coupled_mcmc(
    logdensity: Callable[..., Any] | None,
    kernel: Any,
    initial: Any,
    *,
    k: int,
    m: int,
    lag: int = 1,
    args: tuple[Any, ...] = (),
) -> Sampler:
    """Unbiased MCMC. A replicate is a pair of chains, run until they have met and the first has reached m.

    The estimator is equation 1 of Corenflos, Sutton and Chopin (2023), for any lag: the average of the first
    chain over iterations k to m, plus differences between the chains that cancel its bias.

    Args:
        logdensity: `logdensity(position, *args)`, the unnormalised target. A kernel of your own needs none.
        kernel: `rwm`, `mala` or `hmc` from `jaxsamplers.kernels`. Or your own `kernel(key, first, second, *args)`,
            which moves two states, each by one Markov kernel that keeps the target invariant. It returns the new two,
            or a `couplings.Coupled`. They have met once they are equal, and must then stay together.
        initial: the law that both chains start from, independently. It also gives positions their shape. With your
            own kernel it may be a function `initial(key, *args)`, and states may hold integers and booleans.
        k, m: the first and last iterations of the average. Any values are unbiased, and `choose_k_and_m`
            gives efficient ones.
        lag: how many iterations the first chain leads by. A lag near k lowers the variance.
        args: data for `logdensity`, or for your own `kernel` and `initial`.

    >>> import jaxsamplers as js
    >>> start = js.distributions.gaussian(5.0)
    >>> sampler = coupled_mcmc(lambda x: -((x - 1) ** 2) / 2, js.kernels.rwm(2.0), start, k=10, m=100, lag=10)
    >>> round(float(js.run(jax.random.key(0), sampler, num_replicates=2000).mean), 1)
    1.0
    """
    times = schedule(k, m, lag)
    if callable(kernel):
        return own_pairs(kernel, initial, times, args)
    if not isinstance(kernel, Hamiltonian | RandomWalk):
        raise TypeError(
            f"kernel must be rwm, mala or hmc from jaxsamplers.kernels, not {type(kernel).__name__}: a coupling has "
            "to reach inside the kernel's proposal. Or write that coupling, as a function kernel(key, first, second)."
        )
    frame = make_frame(checks.function("logdensity", logdensity), initial, args, kernel.scale)
    return CoupledChains(frame, kernel, *times, np.bool_(True))
