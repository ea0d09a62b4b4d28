"""Whether a NumPyro distribution's parameters are valid. NumPyro checks none that is traced."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp

#: A share may exceed its bound, and shares may miss their sum, by this much, since float32 rounds them.
_OVER_BOUND, _OFF_SUM = 1e-6, 1e-3


def valid(law: Any) -> list[Any]:
    """Conditions that must all hold, each over the law's batch. NaN breaks none, so that it is reported as NaN."""
    from numpyro.distributions import Distribution

    found = []
    for name, constraint in law.arg_constraints.items():
        # A parameter that the law only derives on demand is not looked at, nor is a wrapper's view of its base's.
        if isinstance(value := vars(law).get(name), jax.core.Tracer):
            found += inside(constraint, value)
    for part in vars(law).values():
        for inner in part if isinstance(part, list | tuple) else [part]:
            if isinstance(inner, Distribution):
                extra = len(inner.batch_shape) - len(law.batch_shape)
                found += [
                    _without(extra, jnp.broadcast_to(one, inner.batch_shape))
                    if extra > 0 and _fits(one, inner)
                    else one
                    for one in valid(inner)
                ]
    return masked(law, found, deep=False)


def masked(law: Any, conditions: list[Any], *, deep: bool = True) -> list[Any]:
    """The conditions, waived for the entries that the law masks."""
    mask = mask_of(law) if deep else getattr(law, "_mask", True)
    if mask is True or mask is False:
        return conditions if mask else []
    shape = jnp.shape(mask)
    return [jnp.logical_not(mask) | (one if _agree(jnp.shape(one), shape) else jnp.all(one)) for one in conditions]


def mask_of(law: Any) -> Any:
    """Which entries of its batch count. True if it masks none."""
    if type(law).__name__ not in ("ExpandedDistribution", "MaskedDistribution"):
        return True
    own, inner = getattr(law, "_mask", True), mask_of(law.base_dist)
    return own if inner is True else inner if own is True else jnp.logical_and(own, inner)


def inside(constraint: Any, value: Any) -> list[Any]:
    """Bounds count as inside. A matrix that is not positive definite gives NaN by itself, and is left to that."""
    kind = type(constraint).__name__.lstrip("_")
    if kind == "IndependentConstraint":
        inner = inside(constraint.base_constraint, value)
        return [_without(constraint.reinterpreted_batch_ndims, one) for one in inner]
    if kind == "Simplex":
        return [jnp.all(~(value < 0), axis=-1), ~(abs(value.sum(axis=-1) - 1) > _OFF_SUM)]
    if kind == "OrderedVector":
        return [jnp.all(~(jnp.diff(value) < 0), axis=-1)]
    if kind == "Dependent" or constraint.event_dim:
        return []
    low, high = getattr(constraint, "lower_bound", None), getattr(constraint, "upper_bound", None)
    found = [] if low is None else [~jnp.less(value, low)]
    return found if high is None else [*found, ~jnp.greater(value, high + _OVER_BOUND * (kind == "UnitInterval"))]


def all_hold(conditions: list[Any]) -> Any:
    return functools.reduce(operator.and_, map(jnp.all, conditions), True)


def _without(count: int, condition: Any) -> Any:
    """Over the last axes."""
    return jnp.all(condition, axis=tuple(range(-min(count, jnp.ndim(condition)), 0)))


def _fits(condition: Any, law: Any) -> bool:
    return jnp.ndim(condition) <= len(law.batch_shape) and _agree(jnp.shape(condition), law.batch_shape)


def _agree(first: tuple[int, ...], second: tuple[int, ...]) -> bool:
    return all(one == other or 1 in (one, other) for one, other in zip(first[::-1], second[::-1], strict=False))
