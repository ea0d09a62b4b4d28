"""A change of variables that straightens curves, opens funnels and shortens heavy tails.

From a point w, stretch the tails to y = sinh(c w) / c. A few coordinates u of y then drive the others:

    x = shift + matrix (bend u² + exp(spread [u, √(1 + u²) - 1]) y).

The drivers' own rows of `bend` and `spread` are zero, so the map is invertible whatever its coefficients.
For a centred hierarchical model it comes out close to the non-centred form.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import linear

# Beyond these limits the map goes on linearly, so that a far point cannot overflow.
_DRIVER_LIMIT = 12.0
_STRETCH_LIMIT = 10.0


def limited(driving: Any, xp: Any = np) -> Any:
    """Drivers level off at the limit. They do it smoothly, since a diffusion needs second derivatives."""
    driving = xp.clip(driving, -100 * _DRIVER_LIMIT, 100 * _DRIVER_LIMIT)
    return driving / xp.sqrt(xp.sqrt(xp.sqrt(1 + xp.square(xp.square(xp.square(driving / _DRIVER_LIMIT))))))


def spread_features(driving: Any, xp: Any = np) -> Any:
    """With these a log spread can have one slope in a funnel's neck and another in its mouth."""
    return xp.concatenate([driving, xp.sqrt(1 + driving**2) - 1], axis=-1)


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
        driving = limited(linear.apply(self.drivers, stretched), jnp)
        log_spread = linear.apply(self.spread, spread_features(driving, jnp))
        residual = linear.apply(self.bend, driving**2) + jnp.exp(log_spread) * stretched
        log_jacobian = self.log_determinant + jnp.sum(log_spread + jnp.log(cosh))
        return self.shift + linear.apply(self.matrix, residual), log_jacobian

    def inverse(self, points: np.ndarray) -> np.ndarray:
        """w for each row x, on the host."""
        residuals = np.linalg.solve(np.float64(1) * self.matrix, (points - self.shift).T).T
        driving = limited(residuals @ self.drivers.T)
        sinh = self.tails * (residuals - driving**2 @ self.bend.T) * np.exp(-spread_features(driving) @ self.spread.T)
        inner = np.clip(sinh, -np.sinh(_STRETCH_LIMIT), np.sinh(_STRETCH_LIMIT))
        return (np.arcsinh(inner) + (sinh - inner) / np.cosh(_STRETCH_LIMIT)) / self.tails
