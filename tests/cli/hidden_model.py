"""A model file for `perfect_sample`: an autoregression seen through noise."""

import jax
import jax.numpy as jnp

import jaxsamplers as js

readings = jnp.array([0.3, -0.8, 1.1, 0.4])
model = js.FeynmanKac(
    initial=jax.random.normal,
    transition=lambda key, t, x: 0.9 * x + jax.random.normal(key),
    log_potential=lambda t, x: -((readings[t] - x) ** 2) / 2,
    horizon=4,
)
