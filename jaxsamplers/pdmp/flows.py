"""The two kinds of path between events, and rules for integrating along them.

A rule is Gauss's, which is exact for polynomials of degree two in the position, plus the error of interpolating
at one uniformly random time. That error is zero for those polynomials, and for any other function it makes
the rule unbiased. So an indicator has no quadrature bias either.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base.trees import as_float

#: In radians. The series below are accurate to rounding on arcs up to this long.
LONGEST_ARC = 1.5
_LINE_NODES = np.array([-1.0, 0.0, 1.0]) * math.sqrt(0.6)
_ARC_NODES = np.array([-1.25, -1.0, 0.0, 1.0, 1.25])
# The means of y / a² and y² / a⁴ over angles in [-a, a], for y = 1 - cos(angle), as series in a².
_FIRST_MOMENT = [(-1) ** (n + 1) / math.factorial(2 * n + 1) for n in range(1, 10)]
_SECOND_MOMENT = [(-1) ** n * (2 ** (2 * n - 1) - 2) / math.factorial(2 * n + 1) for n in range(2, 12)]


class Rule(NamedTuple):
    """Points on a segment, with weights that sum to 1. The last point is uniform on it."""

    points: Array
    weights: Array


def line(point: Array, velocity: Array, time: Any) -> tuple[Array, Array]:
    return point + time * velocity, velocity


def arc(point: Array, velocity: Array, time: Any) -> tuple[Array, Array]:
    cos, sin = jnp.cos(time), jnp.sin(time)
    return cos * point + sin * velocity, cos * velocity - sin * point


def _lagrange(nodes: np.ndarray, value: Array) -> Array:
    """Each node's interpolating polynomial at a value."""
    places = nodes.tolist()
    return jnp.stack([math.prod((value - b) / (a - b) for b in places if b != a) for a in places])  # type: ignore[misc]


def _series(coefficients: list[float], value: Array) -> Array:
    total = jnp.zeros_like(value)
    for coefficient in reversed(coefficients):
        total = total * value + coefficient
    return total


def line_rule(point: Array, velocity: Array, length: Array, uniform: Array) -> Rule:
    weights = as_float([5 / 18, 8 / 18, 5 / 18]) - _lagrange(_LINE_NODES, 2 * uniform - 1)
    times = length * jnp.append(as_float((1 + _LINE_NODES) / 2), uniform)
    return Rule(point + times[:, None] * velocity, jnp.append(weights, 1.0))


def arc_rule(point: Array, velocity: Array, length: Array, uniform: Array) -> Rule:
    """With u the tangent of half the angle from the middle, a quadratic is a quartic in u over (1 + u²)²."""
    half = jnp.maximum(length / 2, 1e-6)
    first, second = _series(_FIRST_MOMENT, half**2), _series(_SECOND_MOMENT, half**2)
    side, height = first**2 / second / 2, half**2 * second / first
    gauss_node, random_node = jnp.sqrt(height / (2 - height)), jnp.tan(half * (uniform - 0.5))
    nodes = jnp.append(gauss_node * as_float(_ARC_NODES), random_node)
    factors = 1 + nodes**2
    gauss = side * as_float([0, 1, -2, 1, 0]) + as_float([0, 0, 1, 0, 0])
    weights = gauss - _lagrange(_ARC_NODES, random_node / gauss_node) * (factors[:-1] / factors[-1]) ** 2
    middle, heading = arc(point, velocity, half)
    points = (2 / factors - 1)[:, None] * middle + (2 * nodes / factors)[:, None] * heading
    return Rule(points, jnp.append(weights, 1.0))
