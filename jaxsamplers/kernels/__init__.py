"""Markov kernels. Each is made without a target, and takes the one of the sampler it is given to."""

from jaxsamplers.kernels.hamiltonian import hmc, mala
from jaxsamplers.kernels.random_walk import rwm

__all__ = ["hmc", "mala", "rwm"]
