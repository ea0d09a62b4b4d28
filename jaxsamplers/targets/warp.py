"""The change of variables that checkpoints of format 1 may hold. Nothing fits one now.

From a point w, stretch the tails to y = sinh(c w) / c. A few coordinates u of y then drive the others:

    x = shift + matrix (bend u² + exp(spread [u, √(1 + u²) - 1]) y).

The drivers' own rows of `bend` and `spread` are zero, so the map is invertible whatever its coefficients.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsamplers.base import linear

# Beyond these limits the map goes on linearly, so that a far point cannot overflow.
_DRIVER_LIMIT = 12.0
_STRETCH_LIMIT = 10.0


def _limited(driving: Any) -> Any:
    """Drivers level off at the limit. They do it smoothly, since a diffusion needs second derivatives."""
    driving = jnp.clip(driving, -100 * _DRIVER_LIMIT, 100 * _DRIVER_LIMIT)
    return driving / jnp.sqrt(jnp.sqrt(jnp.sqrt(1 + jnp.square(jnp.square(jnp.square(driving / _DRIVER_LIMIT))))))


def _spread_features(driving: Any) -> Any:
    """With these a log spread can have one slope in a funnel's neck and another in its mouth."""
    return jnp.concatenate([driving, jnp.sqrt(1 + driving**2) - 1], axis=-1)


class Warp(NamedTuple):
    shift: Any
    matrix: Any
    log_determinant: Any  # of `matrix`
    drivers: Any  # one-hot rows, or zero rows where unused
    bend: Any
    spread: Any
    tails: Any  # c, which is positive

    def forward(self, point: Array) -> tuple[Array, Array]:
        """x, and the log Jacobian of the map."""
        argument = self.tails * point
        inner = jnp.clip(argument, -_STRETCH_LIMIT, _STRETCH_LIMIT)
        sinh = (jnp.expm1(inner) - jnp.expm1(-inner)) / 2
        cosh = jnp.sqrt(1 + sinh * sinh)
        stretched = (sinh + cosh * (argument - inner)) / self.tails
        driving = _limited(linear.apply(self.drivers, stretched))
        log_spread = linear.apply(self.spread, _spread_features(driving))
        residual = linear.apply(self.bend, driving**2) + jnp.exp(log_spread) * stretched
        log_jacobian = self.log_determinant + jnp.sum(log_spread + jnp.log(cosh))
        return self.shift + linear.apply(self.matrix, residual), log_jacobian
