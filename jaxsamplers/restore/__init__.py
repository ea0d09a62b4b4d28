"""The Restore family: local dynamics, enriched with regenerations that cut the path into independent tours."""

from jaxsamplers.restore.diffusions.adaptive_chain import adaptive
from jaxsamplers.restore.diffusions.custom_motion import custom_dynamics
from jaxsamplers.restore.diffusions.freezing import freeze
from jaxsamplers.restore.diffusions.levels import Levels, pilot_levels, truncation_bias, truncation_half_width
from jaxsamplers.restore.diffusions.motions import brownian, ornstein_uhlenbeck
from jaxsamplers.restore.diffusions.population import adaptive_population
from jaxsamplers.restore.diffusions.rates import partial_rate
from jaxsamplers.restore.diffusions.shells import radial
from jaxsamplers.restore.diffusions.thinning import diffusion, minimal
from jaxsamplers.restore.from_the_past import exact, rejection
from jaxsamplers.restore.jumps.discrete import countable, finite
from jaxsamplers.restore.jumps.general import general_jump
from jaxsamplers.restore.jumps.invariant import jump
from jaxsamplers.restore.recording import Path, record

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
    "freeze",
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
