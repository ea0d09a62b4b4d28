"""A model file: the logs of Gamma(3) and Gamma(5) variables, with evidence 2! 4!."""

import jax.numpy as jnp
import numpy as np

args = (np.array([3.0, 5.0]),)
initial_position = {"x": np.zeros(2)}
print("reading the data")


def logdensity(position, shapes):
    return jnp.sum(shapes * position["x"] - jnp.exp(position["x"]))
