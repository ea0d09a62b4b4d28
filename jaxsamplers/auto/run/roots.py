"""The root of a monotone function. To import `scipy.optimize` for it would add a twentieth to a first call."""

from collections.abc import Callable

_HALVINGS, _TOLERANCE = 1100, 1e-9  # the first is enough for any two floats


def root(function: Callable[[float], float], low: float, high: float) -> float:
    """Where a function that rises from `low` to `high` passes zero, by bisection."""
    for _ in range(_HALVINGS):
        middle = low / 2 + high / 2
        if high - low < _TOLERANCE or middle in (low, high):
            break
        low, high = (middle, high) if function(middle) < 0 else (low, middle)
    return float(middle)
