"""Couplings of two laws: a draw from each, made so that the two are often the same."""

from jaxsamplers.couplings.coupled import Coupled
from jaxsamplers.couplings.discrete import categorical
from jaxsamplers.couplings.gaussians import proportional_gaussians, reflection_maximal
from jaxsamplers.couplings.general import modified_antithetic, thorisson
from jaxsamplers.couplings.times import shifted_exponentials, thinning

__all__ = [
    "Coupled",
    "categorical",
    "modified_antithetic",
    "proportional_gaussians",
    "reflection_maximal",
    "shifted_exponentials",
    "thinning",
    "thorisson",
]
