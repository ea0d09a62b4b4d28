"""The Restore family: local dynamics, enriched with regenerations that cut the path into independent tours."""

from jaxsamplers.restore.jump_process import jump
from jaxsamplers.restore.motions import brownian, ornstein_uhlenbeck
from jaxsamplers.restore.rates import partial_rate
from jaxsamplers.restore.recording import Path, record
from jaxsamplers.restore.thinning import diffusion, minimal

__all__ = ["Path", "brownian", "diffusion", "jump", "minimal", "ornstein_uhlenbeck", "partial_rate", "record"]
