"""Piecewise deterministic Markov processes, their bounds and their skeletons. `unbiased` couples them."""

from jaxsamplers.pdmp.alone import sampler
from jaxsamplers.pdmp.bounds import affine_bound, constant_bound, hessian_bound, local_bound
from jaxsamplers.pdmp.processes import boomerang, bouncy_particle, coordinate, on_off_coordinate, zigzag
from jaxsamplers.pdmp.skeletons import Skeleton, record
from jaxsamplers.pdmp.subsampling import subsampled

__all__ = [
    "Skeleton",
    "affine_bound",
    "boomerang",
    "bouncy_particle",
    "constant_bound",
    "coordinate",
    "hessian_bound",
    "local_bound",
    "on_off_coordinate",
    "record",
    "sampler",
    "subsampled",
    "zigzag",
]
