"""A method of the user's own, as two pure functions that the engine runs."""

import typing
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamplers.base import checks
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import Layout, PyTree, as_float, pytree_dataclass, static
from jaxsamplers.engine.sampler import Harvest, Info, Sampler, Verdict
from jaxsamplers.results.estimate import Guarantee
from jaxsamplers.results.sums import Sums
from jaxsamplers.smc import functions

_REQUIRED = ("position", "weight", "done")
_WIDE = 256  # elements in a lane's largest array, from which lanes go first
_MOST_PROMOTIONS = 4  # rounds of widening the state's dtypes, each of which traces the step


@pytree_dataclass
class CustomSampler(Sampler):
    start: functions.Bound
    move: functions.Bound
    log_constant: Any  # or None
    guarantee: Guarantee = static()

    cap_advice = 'Check that step sets "done" at the end of every replicate'

    def init(self, key: Array) -> PyTree:
        return self.start(key)

    def step(self, key: Array, state: PyTree) -> tuple[PyTree, Info]:
        state, info = self.move(key, state)
        weight, records = as_float(info["weight"]), {name: info[name] for name in info if name not in _REQUIRED}
        counters = {"undefined_weights": ~jnp.isfinite(weight).all()}
        return state, Info(info["position"], weight, info["done"], counters=counters, records=records)

    @property
    def footprint(self) -> int:
        return max(self.start.footprint, self.move.footprint, Layout.of(self.move.output).size)

    @property
    def lane_axis(self) -> int:  # type: ignore[override]
        return 0 if self.footprint >= _WIDE else -1

    def check(self, sums: Sums) -> None:
        if count := sums.counters["undefined_weights"]:
            raise SamplingError(f"step gave a weight that is NaN or infinite, in {count:,.0f} of {sums.steps:,} steps.")

    def conclude(self, harvest: Harvest) -> Verdict:
        evidence, stderr = (None, None) if self.log_constant is None else harvest.sums.log_evidence(self.log_constant)
        return Verdict("custom", self.guarantee, evidence, stderr, diagnostics=harvest.records)


def custom_sampler(
    init: Callable[..., PyTree],
    step: Callable[..., tuple[PyTree, dict[str, Any]]],
    *,
    guarantee: Guarantee = "asymptotic",
    log_constant: float | None = None,
    args: tuple[Any, ...] = (),
) -> Sampler:
    """A sampler for `run`, from the start and the step of one replicate.

    The estimate of E f is Σ w f(x) / Σ w, over every weighted position (x, w) of every replicate. Its standard error
    comes from the spread of the replicates, which are independent.

    Args:
        init: `init(key, *args)` gives the first state of a replicate, any pytree of numbers.
        step: `step(key, state, *args)` gives the next state and a dict. Its "position" is counted with its "weight",
            which may be zero or negative, and "done" is true at the replicate's last step. A vector of weights counts
            that many positions, on a leading axis. Any other entry is a scalar that describes the replicate: its value
            at the last step goes to `result.diagnostics`.
        guarantee: what your method delivers, for `result.guarantee`. It is not checked.
        log_constant: log C, if C times the mean of a replicate's total weight is the evidence.
        args: data for both functions. New data of the same shapes compile nothing.

    Importance sampling of exp(-x²), whose integral is √π, from a standard normal:

    >>> import jaxsamplers as js
    >>> def step(key, x):
    ...     return x, {"position": x, "weight": jnp.exp(-(x**2) / 2), "done": True}
    >>> sampler = custom_sampler(jax.random.normal, step, log_constant=jnp.log(2 * jnp.pi) / 2)
    >>> round(js.run(jax.random.key(0), sampler, num_replicates=100_000).log_evidence, 2)
    0.57
    """
    if guarantee not in (known := typing.get_args(Guarantee)):
        raise ValueError(f"guarantee must be one of {', '.join(known)}, not {guarantee!r}")
    constant = None if log_constant is None else as_float(checks.finite("log_constant", log_constant))
    start = functions.simulator("init", init, args=args)
    state = start.output
    for _ in range(_MOST_PROMOTIONS):  # a start of whole numbers may grow into floats
        move = functions.simulator("step", step, state, args=args)
        _check(move.output, state)
        wider = jax.tree.map(_promoted, state, move.output[0])
        if jax.tree.all(jax.tree.map(lambda old, new: old.dtype == new.dtype, state, wider)):
            return CustomSampler(start.cast(state), move.cast((state, move.output[1])), constant, guarantee)
        state = wider
    raise TypeError("step keeps changing the dtypes of the state: give init those that step returns")


def _promoted(old: jax.ShapeDtypeStruct, new: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(old.shape, jnp.promote_types(old.dtype, new.dtype))


def _check(output: PyTree, state: PyTree) -> None:
    """Refuse a step whose result has the wrong form."""
    if not (type(output) is tuple and len(output) == 2 and isinstance(output[1], dict)):
        raise TypeError('step must return the next state, and a dict with "position", "weight" and "done"')
    moved, info = output
    if Layout.of(moved) != Layout.of(state):
        raise ValueError("step must return a state with the structure and shapes of the one that init gives")
    if missing := [name for name in _REQUIRED if name not in info]:
        raise ValueError(f'the dict that step returns has no "{missing[0]}": it has {", ".join(map(str, info))}')
    for name, value in info.items():
        most = 1 if name == "weight" else 0
        is_real = isinstance(value, jax.ShapeDtypeStruct) and value.dtype.kind in "biuf"
        if name != "position" and not (is_real and value.ndim <= most):
            raise ValueError(f'the "{name}" that step returns must be one real number{", or a vector" * most}')
    if info["done"].dtype != bool:
        raise TypeError(f'the "done" that step returns must be a boolean, not {info["done"].dtype}')
    count, leaves = info["weight"].shape, jax.tree.leaves(info["position"])
    if not leaves:
        raise ValueError('the "position" that step returns must hold at least one number')
    if count and any(leaf.shape[:1] != count for leaf in leaves):
        raise ValueError(f'with {count[0]} weights, each array in "position" needs a leading axis of that length')
