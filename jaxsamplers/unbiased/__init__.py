"""Unbiased estimators from lagged pairs of chains or processes that meet."""

from jaxsamplers.unbiased.chains import coupled_mcmc
from jaxsamplers.unbiased.estimators import acrg, addrg, adrg, crg, ddrg, drg
from jaxsamplers.unbiased.meetings import choose_k_and_m, total_variation_bound
from jaxsamplers.unbiased.processes import coupled_pdmp
from jaxsamplers.unbiased.recording import PairOfPaths, record
from jaxsamplers.unbiased.smoothing import coupled_smoother

__all__ = [
    "PairOfPaths",
    "acrg",
    "addrg",
    "adrg",
    "choose_k_and_m",
    "coupled_mcmc",
    "coupled_pdmp",
    "coupled_smoother",
    "crg",
    "ddrg",
    "drg",
    "record",
    "total_variation_bound",
]
