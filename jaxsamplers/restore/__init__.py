"""The Restore family: local dynamics, enriched with regenerations that cut the path into independent tours."""

from jaxsamplers.restore.adaptive_chain import adaptive
from jaxsamplers.restore.custom_motion import custom_dynamics
from jaxsamplers.restore.discrete import countable, finite
from jaxsamplers.restore.from_the_past import exact, rejection
from jaxsamplers.restore.jump_process import jump
from jaxsamplers.restore.jumps import general_jump
from jaxsamplers.restore.levels import Levels, pilot_levels, truncation_bias, truncation_half_width
from jaxsamplers.restore.motions import brownian, ornstein_uhlenbeck
from jaxsamplers.restore.population import adaptive_population
from jaxsamplers.restore.rates import partial_rate
from jaxsamplers.restore.recording import Path, record
from jaxsamplers.restore.shells import radial
from jaxsamplers.restore.thinning import diffusion, minimal

__all__ = [
    "Levels",
    "Path",
    "adaptive",
    "adaptive_population",
    "brownian",
    "countable",
    "custom_dynamics",
    "diffusion",
    "exact",
    "finite",
    "general_jump",
    "jump",
    "minimal",
    "ornstein_uhlenbeck",
    "partial_rate",
    "pilot_levels",
    "radial",
    "record",
    "rejection",
    "truncation_bias",
    "truncation_half_width",
]
