"""Exact draws by coupling from the past.

Wang, Pollock, Roberts and Steinsaltz (2021), theorem 24 and algorithm 2. Where κ is at least a floor, the
regenerations split into a clock of that rate and the rest, and the state just before the clock rings is an exact
draw. A regeneration at the rate κ belongs to the clock with probability floor / κ. So the sampler runs tours, and
returns the last point of one with that probability.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsamplers.base import checks, random
from jaxsamplers.base.errors import Doubt
from jaxsamplers.base.trees import as_float, float_dtype, pytree_dataclass, static
from jaxsamplers.distributions.laws import Distribution, example
from jaxsamplers.engine.sampler import Harvest, Info, Sampler, Verdict
from jaxsamplers.restore import breaches
from jaxsamplers.restore.diffusions.adaptive_chain import Adaptive
from jaxsamplers.restore.diffusions.thinning import DiffusionRestore, as_floor
from jaxsamplers.restore.jumps.general import GeneralJumps, pin_scalar
from jaxsamplers.restore.recordable import Event, Process, Wrapper, as_process
from jaxsamplers.targets.data import with_args


@pytree_dataclass
class FromThePast(Wrapper):
    floor: Any
    rejection: bool = static(default=False)

    cap_advice = "Raise floor and the constant that allows it, or for rejection sampling lower log_constant"

    def advance(self, key: Array, state: Any) -> tuple[Any, Info, Event]:
        inner_key, coin_key = random.split(key)
        state, info, event = self.inner.advance(inner_key, state)
        done = event.ends & (random.uniform(coin_key) * event.rate < self.floor)
        low = event.arrived & (event.rate < self.floor * (1 - breaches.rounding(self.inner.log_constant)))
        counters = {**info.counters, "rates": event.arrived, "low_rates": low, "tours": event.ends}
        maxima = {**info.maxima, "dip": jnp.where(event.arrived, -event.rate, -jnp.inf)}
        return (
            state,
            Info(event.point, done.astype(float_dtype()), done, info.evaluations, None, counters, maxima),
            event,
        )

    def breaches(self, counters: Mapping[str, float], maxima: Mapping[str, float]) -> tuple[str, ...]:
        found = self.inner.breaches(counters, maxima)
        if not counters["low_rates"]:
            return found
        often, least = breaches.often(counters, "low_rates"), abs(maxima["dip"])
        if self.rejection:
            return (
                Doubt(
                    "broken-assumption",
                    f"The target was above the envelope {often}, so the draws are not exact. Raise log_constant: the "
                    f"envelope fell to {least:.3g} of the target.",
                ),
            )
        return (
            *found,
            Doubt(
                "broken-assumption",
                f"The regeneration rate was under the floor {often}, so the draws are not exact. Raise log_constant "
                f"or lower floor: the least rate seen was {least:.3g}.",
            ),
        )

    def conclude(self, harvest: Harvest) -> Verdict:
        sums = harvest.sums
        found = self.breaches(sums.counters, sums.maxima)
        diagnostics = {
            "tours_per_draw": float(sums.counters["tours"] / sums.replicates),
            "least_rate": float(abs(sums.maxima["dip"])),
            **{name: int(count) for name, count in sums.counters.items() if name.endswith("_rates")},
        }
        method = "rejection" if self.rejection else "exact-restore"
        return Verdict(method, "approximate" if found else "exact", warnings=found, diagnostics=diagnostics)


def exact(sampler: Sampler, *, floor: float | None = None) -> Process:
    """Independent exact draws from a Restore sampler whose regeneration rate is never under a positive floor.

    A replicate is one draw. `result.draws` holds each of them once if `num_draws` is at least `num_replicates`,
    and otherwise `num_draws` different ones.

    Args:
        sampler: from `diffusion`, `minimal`, `radial`, `jump`, `general_jump`, `finite` or `countable`.
        floor: a lower bound of κ. By default, that of `minimal` or `radial`. The higher it is, the faster the draws.
    """
    process = as_process(sampler)
    if isinstance(process, Adaptive | FromThePast):
        raise TypeError("sampler must have a fixed regeneration law: it cannot be adaptive, or exact already")
    if floor is None:
        floor = getattr(process, "floor", None)
    if floor is None:
        raise TypeError("exact needs floor, a positive lower bound of the sampler's regeneration rate")
    floor = checks.positive("floor", floor)
    if isinstance(process, DiffusionRestore):
        floor = as_floor(floor, process.bound)
    return FromThePast(process, as_float(floor))


def rejection(
    logdensity: Callable[..., Any], proposal: Distribution, *, log_constant: float, args: tuple[Any, ...] = ()
) -> Process:
    """Rejection sampling, which is `exact` for a process that never moves (theorem 25). A replicate is one draw.

    Args:
        logdensity: `logdensity(position, *args)`, the unnormalised target p.
        proposal: the law q to propose from.
        log_constant: log M, such that p ≤ M q everywhere.
        args: data for `logdensity`.
    """
    position = example(proposal, "proposal")
    traced_fn, args = with_args(lambda arrays: pin_scalar("logdensity", logdensity, position, *arrays), args)
    still = GeneralJumps(
        proposal,
        as_float(checks.finite("log_constant", log_constant)),
        logdensity=traced_fn,
        transition=None,
        holding_function=None,
        log_inflow=None,
        holding_rate=as_float(0),
        kernel=None,
        args=args,
    )
    return FromThePast(still, as_float(1), rejection=True)
