"""Perfect simulation by regeneration: Bernoulli factories, atoms, and samplers built on them."""

from jaxsamplers.perfect.artificial import artificial_atom
from jaxsamplers.perfect.atoms import atomic_kernel, k_step
from jaxsamplers.perfect.coins.factories import linear_factory, ratio_coin, residual_coin
from jaxsamplers.perfect.coins.nonnegative import nonnegative_estimator
from jaxsamplers.perfect.parallel_tours import tours
from jaxsamplers.perfect.paths.kernel import extended_conditional_smc
from jaxsamplers.perfect.pseudo_marginal import particle_marginal
from jaxsamplers.perfect.regeneration import imputation, multigamma
from jaxsamplers.perfect.split.minorised import split_imputation, split_multigamma
from jaxsamplers.perfect.split.mixture import split_mixture
from jaxsamplers.perfect.split.series import series_estimator

__all__ = [
    "artificial_atom",
    "atomic_kernel",
    "extended_conditional_smc",
    "imputation",
    "k_step",
    "linear_factory",
    "multigamma",
    "nonnegative_estimator",
    "particle_marginal",
    "ratio_coin",
    "residual_coin",
    "series_estimator",
    "split_imputation",
    "split_mixture",
    "split_multigamma",
    "tours",
]
