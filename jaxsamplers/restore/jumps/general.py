"""Restore around any jump process, whose dynamics need not keep the target invariant.

Wang, Pollock, Roberts and Steinsaltz (2021), section 3.3. With holding rates λ and a kernel P, probability flows
into x at the rate I(x) = ∫ p(y) λ(y) P(y, x) dy. Equation 16 then reads λ + κ = (I + C μ) / p. Each state is
weighted by its mean holding time 1 / (λ + κ), and the evidence is C times the mean weight of a tour.
"""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamplers.base import checks, random
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.tracing import TracedFunction, trace_function
from jaxsamplers.base.trees import Layout, PyTree, as_float, float_dtype, pytree_dataclass, select, static, zeros
from jaxsamplers.distributions.laws import Distribution, example
from jaxsamplers.engine.sampler import Harvest, Info, Verdict
from jaxsamplers.kernels import foreign
from jaxsamplers.kernels.kernel import Kernel
from jaxsamplers.restore import breaches
from jaxsamplers.restore.recordable import Event, Process
from jaxsamplers.results.sums import Sums
from jaxsamplers.targets.data import with_args


class State(NamedTuple):
    fresh: Array  # the next step draws from the regeneration law
    position: PyTree  # otherwise it visits this
    balance: Array  # the tour's integral of κ̃ so far


class Local(NamedTuple):
    """The local dynamics at one state."""

    logdensity: Array
    holding_rate: Array  # λ
    inflow: Array  # I / p
    successor: PyTree  # a draw from P
    evaluations: Any = 1
    counters: Mapping[str, Any] = {}


@pytree_dataclass
class Jumps(Process):
    """The tours of a jump process. A subclass supplies the local dynamics."""

    regeneration: Distribution
    log_constant: Any

    cap_advice = "Raise log_constant, or widen the regeneration law so that it covers the target"
    tail_advice = "Widen the regeneration law so that it covers the target."

    @abc.abstractmethod
    def _local(self, key: Array, position: PyTree) -> Local:
        """Evaluate the dynamics at a position, and draw where they jump to."""

    def init(self, key: Array) -> State:
        return State(jnp.bool_(True), zeros(example(self.regeneration, "regeneration")), jnp.zeros((), float_dtype()))

    def restart(self, key: Array, state: State) -> State:
        return state._replace(fresh=jnp.bool_(True))

    def advance(self, key: Array, state: State) -> tuple[State, Info, Event]:
        law_key, local_key, coin_key = random.split(key, 3)
        position = select(state.fresh, self.regeneration.sample(law_key), state.position)
        local = self._local(local_key, position)
        inside = jnp.isfinite(local.logdensity)
        partial = local.inflow - local.holding_rate
        ratio = jnp.exp((self.log_constant - local.logdensity) + self.regeneration.logdensity(position))
        rate = (partial + ratio).astype(float_dtype())
        broken = inside & (jnp.isnan(rate) | ~(local.holding_rate >= 0))
        usable = inside & ~broken
        negative = usable & (rate < -breaches.rounding(local.logdensity) * local.holding_rate)
        rate = jnp.where(usable, jnp.maximum(rate, 0), jnp.inf)
        holding_time = jnp.where(usable, 1 / (local.holding_rate + rate), 0.0)
        done = ~(random.uniform(coin_key) < local.holding_rate * holding_time)

        balance = jnp.where(state.fresh, 0.0, state.balance) + jnp.where(holding_time > 0, partial * holding_time, 0.0)
        counters = {
            **local.counters,
            **breaches.balance_counters(balance, done),
            "nan_evaluations": jnp.isnan(local.logdensity),
            "infinite_evaluations": local.logdensity == jnp.inf,
            "rates": jnp.bool_(True),
            "negative_rates": negative,
            "broken_rates": broken,
            "exits": ~inside & ~state.fresh,
        }
        maxima = {"shortfall": jnp.where(negative, -partial / ratio, 0.0)}
        info = Info(position, holding_time, done, local.evaluations, None, counters, maxima)
        event = Event(position, True, rate, done, hold=holding_time)
        return State(done, local.successor, balance), info, event

    def check(self, sums: Sums) -> None:
        if sums.counters["broken_rates"]:
            raise SamplingError(
                "A jump rate was negative or NaN, or the inflow or the regeneration law's logdensity was NaN, where "
                "the target has mass. Rates must not be negative, and a log-density is -inf outside its support."
            )

    def breaches(self, counters: Mapping[str, float], maxima: Mapping[str, float]) -> tuple[str, ...]:
        found = breaches.negative(counters, maxima, "log_constant")
        if counters["exits"]:  # a jump out of the support is a valid regeneration, but it upsets the balance
            return found
        advice = "Check the inflow against the jumps that the dynamics make, and that tours reach the whole target."
        return found + breaches.unbalanced(counters, 1e-3 * counters["balanced"], advice)

    def conclude(self, harvest: Harvest) -> Verdict:
        sums = harvest.sums
        found = self.breaches(sums.counters, sums.maxima)
        diagnostics = {"log_constant": float(self.log_constant), "negative_rates": int(sums.counters["negative_rates"])}
        guarantee: Any = "approximate" if found else "regenerative"
        return Verdict("restore", guarantee, *sums.log_evidence(self.log_constant), found, diagnostics=diagnostics)


@pytree_dataclass
class GeneralJumps(Jumps):
    logdensity: TracedFunction = static()
    transition: TracedFunction | None = static()  # None goes with a `kernel`, or with a holding rate of zero
    holding_function: TracedFunction | None = static()
    log_inflow: TracedFunction | None = static()
    holding_rate: Any  # where it is a constant
    kernel: Kernel | None
    args: tuple[Any, ...]

    def _holding(self, position: PyTree) -> Array:
        rate = self.holding_rate if self.holding_function is None else self.holding_function(position)
        return jnp.asarray(rate, float_dtype())

    def _local(self, key: Array, position: PyTree) -> Local:
        value = jnp.asarray(self.logdensity(position, *self.args), float_dtype())
        inflow = holding_rate = self._holding(position)
        if self.log_inflow is not None:
            inflow = jnp.exp(jnp.asarray(self.log_inflow(position, *self.args), float_dtype()) - value)
        successor, cost = position, 0
        if self.transition is not None:
            successor, cost = self.transition(key, position)
        elif self.kernel is not None:
            chain = self.kernel.bind(lambda at: self.logdensity(at, *self.args) + jnp.log(self._holding(at)))
            successor, cost = (
                chain.step(key, chain.init(position))[0].position,
                1 + getattr(self.kernel, "num_steps", 1),
            )
        successor = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), successor, position)
        return Local(value, holding_rate, inflow, successor, 1 + cost)

    @property
    def footprint(self) -> int:
        return max(part.footprint for part in (self.logdensity, self.transition, self.log_inflow) if part is not None)


def pin_scalar(name: str, function: Any, *example: PyTree) -> TracedFunction:
    """Check that a user's function gives one real number."""
    try:
        traced_fn = trace_function(checks.function(name, function), *example)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name} cannot be traced by JAX: write it with jax.numpy, index JAX arrays and not NumPy ones, and "
            f"use jnp.where in place of `if`. JAX said: {str(error).splitlines()[0]}"
        ) from error
    if getattr(traced_fn.output, "shape", None) != () or traced_fn.output.dtype.kind == "c":
        raise ValueError(f"{name} must return one real scalar")
    return traced_fn


@dataclasses.dataclass(frozen=True)
class _Moves:
    """A user's transition as (key, position) -> (position, evaluations). Equal ones share compiled code."""

    function: Callable[..., Any]
    start: Callable[..., Any] | None = None  # a BlackJAX kernel's `init`, where `function` is its `step`

    def __call__(self, key: Array, position: PyTree) -> tuple[PyTree, Any]:
        if self.start is None:
            return self.function(key, position), 0
        state, info = self.function(key, self.start(position))
        return state.position, 1 + foreign.cost(info)


def _pin_transition(transition: Any, position: PyTree) -> TracedFunction:
    if callable(transition):
        moves = _Moves(transition)
    else:
        kernel = foreign.as_foreign(transition, position, "transition, unless it is a function,")
        moves = _Moves(kernel.step, kernel.init)
    traced_fn = trace_function(moves, jax.random.key(0), position)
    if Layout.of(traced_fn.output[0]) != Layout.of(position):
        raise ValueError("transition must return a position with the structure and shapes of the regeneration law's")
    return traced_fn


def general_jump(
    logdensity: Callable[..., Any],
    transition: Any,
    regeneration: Distribution,
    *,
    log_constant: float,
    holding_rate: float | Callable[[PyTree], Any] = 1.0,
    log_inflow: Callable[..., Any] | None = None,
    args: tuple[Any, ...] = (),
) -> Process:
    """Restore around any jump process. A replicate is one tour, and the result includes the evidence.

    Args:
        logdensity: `logdensity(position, *args)`, the unnormalised target p.
        transition: the kernel P: a function `transition(key, position) -> position`, a BlackJAX sampler, or one
            from `jaxsamplers.kernels`, which is then aimed at λ p and takes no `log_inflow`.
        regeneration: the law μ that tours start from. It also gives positions their shape and type.
        log_constant: log C, large enough that κ is never negative.
        holding_rate: λ, a positive number or a function of the position.
        log_inflow: `log_inflow(position, *args)`, the log of ∫ p(y) λ(y) P(y, x) dy at the position x. Leave it
            out only if P keeps λ p invariant: it is then λ p, and every C is valid.
        args: data for `logdensity` and `log_inflow`.
    """
    position = example(regeneration, "regeneration")
    traced_fn, args = with_args(lambda arrays: pin_scalar("logdensity", logdensity, position, *arrays), args)
    kernel = transition if isinstance(transition, Kernel) else None
    if kernel is not None:
        kernel.check_dimension(Layout.of(position).size)
        if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(position)):
            raise TypeError("a transition from jaxsamplers.kernels needs floating-point positions")
        if log_inflow is not None:
            raise ValueError("a transition from jaxsamplers.kernels keeps the target invariant: leave out log_inflow")
    return GeneralJumps(
        regeneration,
        as_float(checks.finite("log_constant", log_constant)),
        logdensity=traced_fn,
        transition=None if kernel else _pin_transition(transition, position),
        holding_function=pin_scalar("holding_rate", holding_rate, position) if callable(holding_rate) else None,
        log_inflow=None if log_inflow is None else pin_scalar("log_inflow", log_inflow, position, *args),
        holding_rate=None if callable(holding_rate) else as_float(checks.positive("holding_rate", holding_rate)),
        kernel=kernel,
        args=args,
    )
