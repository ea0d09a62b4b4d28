"""Sequential Monte Carlo: the particle filter, conditional SMC and its iterated kernel."""

from jaxsamplers.smc.filters import (
    all_particle_average,
    conditional_smc,
    iterated_conditional_smc,
    particle_filter,
    pick_path,
)

__all__ = ["all_particle_average", "conditional_smc", "iterated_conditional_smc", "particle_filter", "pick_path"]
