"""Checks of the probabilities that the methods here take on trust."""

from typing import Any

from jaxsamplers.base import checks
from jaxsamplers.base.trees import as_float

MARGIN = 0.5  # an estimated β over the least chance that a pilot vouches for
LEAST_BETA = 1e-4  # a draw then costs half a million transitions


def fraction(name: str, value: Any) -> Any:
    """Return a number strictly between 0 and 1."""
    value = checks.finite(name, value)
    if not checks.is_traced(value) and not 0 < as_float(value) < 1:
        raise ValueError(f"{name} must be strictly between 0 and 1, not {value:g}")
    return value


def beta_and_epsilon(beta: Any, epsilon: Any) -> tuple[Any, Any]:
    """Check 0 < ε < β < 1. By default ε = β / 2."""
    beta = fraction("beta", beta)
    epsilon = beta / 2 if epsilon is None else fraction("epsilon", epsilon)
    if not checks.is_traced((beta, epsilon)) and as_float(epsilon) >= as_float(beta):
        raise ValueError(f"epsilon must be less than beta, but {epsilon:g} >= {beta:g}: leave it out to use beta / 2")
    return beta, epsilon


def step_cap(scale: Any) -> int:
    """A cap for replicates of about `scale` steps. The chance that a factory needs t flips falls only as t^-1.7."""
    return int(min(2e6 * float(scale), checks.MAX_COUNT))
