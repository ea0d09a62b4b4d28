"""Special functions that a model's laws need, where those of JAX or PyTensor fall short."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from jaxsamplers.base import jaxprs

_TERMS = 600  # of the continued fraction, which needs about sqrt(max(a, b)). JAX's own value has the same cap.


def softplus(value: Any) -> Any:
    """log(1 + exp(x)), by one exponential. PyTensor's takes two, and its slope is NaN where either overflows."""
    positive = value > 0
    return jnp.where(positive, value, 0) + jnp.log1p(jnp.exp(jnp.where(positive, -value, value)))


def erfcx(value: Any) -> Any:
    """exp(x²) erfc(x). JAX's is 0 where erfc has underflowed and exp has not yet overflowed: near 9.3, or 26.6.

    The asymptotic series takes over before that. Where the result overflows its slope is left at zero, which a branch
    that is not taken can multiply.
    """
    value = jnp.asarray(value, jnp.result_type(value, float))
    limit = float(np.sqrt(np.log(jnp.finfo(value.dtype).max))) - 1
    far, huge = value > limit, value < -limit
    near, large = jnp.where(far | huge, 0, value), jnp.where(far, value, limit)
    series: Any = 1.0
    for order in range(8, 0, -1):
        series = 1 - (order - 0.5) / large**2 * series
    direct = jnp.where(huge, 2 * jnp.exp(jax.lax.stop_gradient(value) ** 2), jnp.exp(near**2) * special.erfc(near))
    return jnp.where(far, series / (large * float(np.sqrt(np.pi))), direct)


def erfc(value: Any) -> Any:
    """Its slope is zero where it has rounded to 2, since a branch that is not taken has the log of 2 less it."""
    found = special.erfc(value)
    return jnp.where(found == 2, jax.lax.stop_gradient(found), found)


def betainc(a: Any, b: Any, x: Any) -> Any:
    """The regularised incomplete beta function, with the derivatives in a and b that JAX lacks."""
    dtype = jnp.result_type(a, b, x, float)
    return _betainc(*jnp.broadcast_arrays(*(jnp.asarray(part, dtype) for part in (a, b, x))))


_betainc = jax.custom_jvp(lambda a, b, x: jax.lax.betainc(a, b, x))


@_betainc.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """From I = x^a (1 - x)^b / (a B(a, b) F), with the continued fraction F of DLMF 8.17.22."""
    a, b, x = primals
    inside = (x > 0) & (x < 1) & (a > 0) & (b > 0)
    a, b, x = (jnp.where(inside, part, 0.5) for part in primals)
    flipped = x > (a + 1) / (a + b + 2)  # F then converges slowly, so I_x(a, b) = 1 - I_(1 - x)(b, a) is used
    p, q, y = jnp.where(flipped, b, a), jnp.where(flipped, a, b), jnp.where(flipped, 1 - x, x)
    log_kernel = a * jnp.log(x) + b * jnp.log1p(-x) + special.gammaln(a + b) - special.gammaln(a) - special.gammaln(b)
    log_fraction, slopes = _log_fraction(p, q, y)
    tail, shared = jnp.exp(log_kernel - log_fraction) / p, special.digamma(a + b)
    in_p = tail * (jnp.log(y) + shared - special.digamma(p + 1) - slopes[0])
    in_q = tail * (jnp.log1p(-y) + shared - special.digamma(q) - slopes[1])
    found = jnp.where(flipped, -in_q, in_p), jnp.where(flipped, -in_p, in_q), jnp.exp(log_kernel) / (x * (1 - x))
    return _betainc(*primals), sum(jnp.where(inside, slope, 0) * t for slope, t in zip(found, tangents, strict=True))


def _log_fraction(a: Any, b: Any, x: Any) -> tuple[Any, Any]:
    """log F and its slopes in a and b, by Lentz's method."""

    def term(index: Any, a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any]:
        m = (index // 2).astype(x.dtype)
        numerator = x * jnp.where(index % 2, -(a + m) * (a + b + m), m * (b - m)) / ((a + index - 1) * (a + index))
        c, d = 1 + numerator / c, 1 / (1 + numerator * d)
        return c, d, jnp.log(abs(c * d))

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        index, _, values, slopes = state
        new, new_slopes = jax.jvp(lambda *parts: term(index, *parts), (a, b, *values[:2]), (*axes, *slopes[:2]))
        change = jnp.max(abs(new[2]) + abs(new_slopes[2]), initial=0)
        return index + 1, change, (*new[:2], values[2] + new[2]), (*new_slopes[:2], slopes[2] + new_slopes[2])

    a, b = jnp.stack([a, a]), jnp.stack([b, b])  # a copy for each slope
    one, zero = jnp.ones_like(a), jnp.zeros_like(a)
    axes, tolerance = (zero.at[0].set(1), zero.at[1].set(1)), 100 * jnp.finfo(x.dtype).eps
    start = jnp.ones((), np.int32), jnp.ones((), x.dtype), (one, zero, zero), (zero, zero, zero)
    *_, values, slopes = jax.lax.while_loop(lambda state: (state[0] <= _TERMS) & (state[1] > tolerance), step, start)
    return values[2][0], slopes[2]


def in_place_of_jax(equation: Any) -> Any:
    """For `jaxprs.rewritten`."""
    function: Any = {"regularized_incomplete_beta": betainc, "_erfcx": erfcx}.get(jaxprs.name_of(equation))
    return function and jaxprs.calling(equation, function)
