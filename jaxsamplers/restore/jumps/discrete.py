"""Restore on a countable space, from a rate matrix or from each state's neighbours.

Wang, Pollock, Roberts and Steinsaltz (2021), section 3.1. The inflow is a finite sum, so any rates will do.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from jaxsamplers.base import checks, random
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.tracing import TracedFunction, trace_function
from jaxsamplers.base.trees import Layout, PyTree, as_float, float_dtype, pytree_dataclass, static
from jaxsamplers.distributions.laws import Distribution, example
from jaxsamplers.restore.jumps.general import Jumps, Local, pin_scalar
from jaxsamplers.restore.recordable import Process
from jaxsamplers.results.sums import Sums
from jaxsamplers.targets.data import with_args


def _choose(key: Array, cumulative: Array) -> Array:
    """An index, with probability proportional to its step in the cumulative weights."""
    level = random.uniform(key) * cumulative[-1]
    return jnp.sum((cumulative <= level) & (cumulative < cumulative[-1]), dtype=np.int32)


@pytree_dataclass
class _Categorical(Distribution):
    cumulative: Any
    log_probabilities: Any

    def sample(self, key: Array) -> Array:
        return _choose(key, self.cumulative)

    def logdensity(self, position: Array) -> Array:
        return jnp.asarray(self.log_probabilities)[position]


@pytree_dataclass
class FiniteJumps(Jumps):
    log_weights: Any
    inflows: Any  # I / p
    cumulative: Any  # of each row's rates off the diagonal

    def _local(self, key: Array, position: Array) -> Local:
        log_weight, inflow, row = (
            jnp.asarray(table)[position] for table in (self.log_weights, self.inflows, self.cumulative)
        )
        return Local(log_weight, row[-1], inflow, _choose(key, row))

    @property
    def footprint(self) -> int:
        return len(self.log_weights)


def _same(states: PyTree, state: PyTree) -> Array:
    """Which of the states on a leading axis equal this one."""
    equal = jax.tree.map(lambda many, one: (many == one).reshape(len(many), -1).all(axis=1), states, state)
    return functools.reduce(jnp.logical_and, jax.tree.leaves(equal))


@pytree_dataclass
class NeighbourJumps(Jumps):
    logdensity: TracedFunction = static()
    neighbours: TracedFunction = static()
    args: tuple[Any, ...]

    def _listed(self, position: PyTree) -> tuple[PyTree, Array]:
        states, rates = self.neighbours(position)
        states = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), states, position)
        return states, jnp.asarray(rates, float_dtype())

    def _local(self, key: Array, position: PyTree) -> Local:
        def value(state: PyTree) -> Array:
            return jnp.asarray(self.logdensity(state, *self.args), float_dtype())

        def back(state: PyTree) -> tuple[Array, Array]:
            """The rate from a neighbour to the position, and whether it lists the position at all."""
            its_states, its_rates = self._listed(state)
            returning = _same(its_states, position)
            return jnp.where(returning, its_rates, 0.0).sum(), returning.any()

        states, rates = self._listed(position)
        here, there = value(position), jax.vmap(value)(states)
        rates_back, mutual = jax.vmap(back)(states)
        repeated = jnp.tril(jax.vmap(lambda state: _same(states, state))(states), -1).any(axis=1)
        inside = jnp.isfinite(there)
        inflow = jnp.where(inside & ~repeated & (rates_back != 0), rates_back * jnp.exp(there - here), 0.0).sum()
        cumulative = jnp.cumsum(rates)
        index = _choose(key, cumulative)
        return Local(
            here,
            jnp.where((rates >= 0).all(), cumulative[-1], jnp.nan),
            inflow,
            jax.tree.map(lambda leaf: leaf[index], states),
            1 + len(rates),
            {"one_way": jnp.isfinite(here) & (inside & (rates > 0) & ~mutual).any()},
        )

    @property
    def footprint(self) -> int:
        return len(self.neighbours.output[1]) * max(self.logdensity.footprint, self.neighbours.footprint)

    def check(self, sums: Sums) -> None:
        super().check(sums)
        if sums.counters["one_way"]:
            raise SamplingError(
                "A state jumps to a neighbour that does not list it in return, so the flow into that neighbour is "
                "unknown. Make neighbours list every state that can jump in as well, with a rate of 0 if need be."
            )


def _numbers(name: str, values: Any) -> np.ndarray:
    if checks.is_traced(values):
        raise TypeError(f"{name} is checked and tabulated on the host, so call restore.finite outside jit")
    if np.asarray(values).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be an array of real numbers, not {type(values).__name__}")
    return np.asarray(values, np.float64)


def _jump_rates(rate_matrix: Any, size: int) -> np.ndarray:
    """Check a rate matrix, and return it with a zero diagonal."""
    matrix = _numbers("rate_matrix", rate_matrix)
    if matrix.shape != (size, size):
        raise ValueError(f"rate_matrix must have shape ({size}, {size}), to match log_weights, not {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise ValueError("rate_matrix must be finite")
    rates = matrix - np.diag(np.diag(matrix))
    if (rates < 0).any():
        raise ValueError(f"rate_matrix has a negative rate off its diagonal, in row {np.argwhere(rates < 0)[0, 0]}")
    wrong = np.flatnonzero(abs(matrix.sum(axis=1)) > 1e-5 * rates.sum(axis=1))
    if wrong.size:
        raise ValueError(
            f"the rows of rate_matrix must sum to zero, but row {wrong[0]} sums to {matrix[wrong[0]].sum():g}: "
            "put minus each row's holding rate on the diagonal"
        )
    return rates


def finite(log_weights: Any, rate_matrix: Any, regeneration: Any, *, log_constant: float) -> Process:
    """Restore on the states 0, ..., n - 1. A replicate is one tour, and the evidence is the sum of the weights.

    Args:
        log_weights: log p, the unnormalised target, with one finite entry a state.
        rate_matrix: the local dynamics Q, whose rows sum to zero. They need not keep p invariant.
        regeneration: the probabilities μ that tours start from. They are normalised.
        log_constant: log C. One that leaves some κ negative is refused, with the least that does not.

    >>> import jaxsamplers as js
    >>> sampler = finite(np.log([1, 3]), [[-1, 1], [2, -2]], [0.5, 0.5], log_constant=3.0)
    >>> round(float(js.run(jax.random.key(0), sampler, num_replicates=500_000).mean), 2)
    0.75
    """
    log_weights, start = _numbers("log_weights", log_weights), _numbers("regeneration", regeneration)
    log_constant = float(_numbers("log_constant", checks.finite("log_constant", log_constant)))
    if log_weights.ndim != 1 or not log_weights.size or not np.isfinite(log_weights).all():
        raise ValueError("log_weights must be a vector of finite numbers: leave out states of zero probability")
    rates = _jump_rates(rate_matrix, len(log_weights))
    if start.shape != log_weights.shape or not (np.all(start >= 0) and 0 < start.sum() < np.inf):
        raise ValueError(f"regeneration must be {len(log_weights)} probabilities: finite, not negative, not all zero")
    start = start / start.sum()
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        inflows = np.exp(logsumexp(log_weights[:, None] + np.log(rates), axis=0) - log_weights)
        deficits = (1 - 1e-6) * rates.sum(axis=1) - inflows
        log_start = np.log(start)
        needed = np.where(deficits > 0, np.log(deficits) + log_weights - log_start, -np.inf)
    if needed.max() > log_constant:
        advice = "give it some probability in regeneration"
        if np.isfinite(needed.max()):
            advice = f"raise log_constant to at least {math.ceil(needed.max() * 1e4) / 1e4}"
        raise ValueError(f"the regeneration rate of state {needed.argmax()} would be negative: {advice}")
    _check_reach(rates, start)
    law = _Categorical(as_float(np.cumsum(start)), as_float(log_start))
    return FiniteJumps(law, *map(as_float, (log_constant, log_weights, inflows, np.cumsum(rates, axis=1))))


def _check_reach(rates: np.ndarray, start: np.ndarray) -> None:
    reached = frontier = start > 0
    while frontier.any():  # each pass reaches a new state
        frontier = (rates[frontier] > 0).any(axis=0) & ~reached
        reached = reached | frontier
    if not reached.all():
        raise ValueError(f"no tour can reach state {reached.argmin()}: give it some probability in regeneration")


def countable(
    logdensity: Callable[..., Any],
    neighbours: Callable[[PyTree], tuple[PyTree, Any]],
    regeneration: Distribution,
    *,
    log_constant: float,
    args: tuple[Any, ...] = (),
) -> Process:
    """Restore on a space too large to list. A replicate is one tour, and the result includes the evidence.

    Args:
        logdensity: `logdensity(position, *args)`, the unnormalised log-probability: -inf outside the space.
        neighbours: `neighbours(position) -> (states, rates)`: a fixed number of states on a leading axis, and the
            rate of jumping to each. It must also list every state that can jump to the position, with a rate of 0
            where there is no jump back. The rates need not keep the target invariant.
        regeneration: the law μ that tours start from, by `distributions.custom`. Its positions are usually integers.
        log_constant: log C, large enough that κ is never negative.
        args: data for `logdensity`.
    """
    position = example(regeneration, "regeneration")
    traced_fn, args = with_args(lambda arrays: pin_scalar("logdensity", logdensity, position, *arrays), args)
    listed = trace_function(checks.function("neighbours", neighbours), position)
    layout, output = Layout.of(position), listed.output
    count: tuple[int, ...] = getattr(output[1], "shape", ()) if isinstance(output, tuple) and len(output) == 2 else ()
    expected = Layout(layout.treedef, tuple(count + shape for shape in layout.shapes))
    if len(count) != 1 or not count[0] or Layout.of(output[0]) != expected:
        raise ValueError("neighbours must return (states, rates): k positions on a leading axis, and k rates")
    log_constant = as_float(checks.finite("log_constant", log_constant))
    return NeighbourJumps(regeneration, log_constant, traced_fn, listed, args)
