"""Unbiased estimators from lagged pairs of chains or processes that meet."""

from jaxsamplers.unbiased.chains import coupled_mcmc
from jaxsamplers.unbiased.meetings import choose_k_and_m, total_variation_bound

__all__ = ["choose_k_and_m", "coupled_mcmc", "total_variation_bound"]
