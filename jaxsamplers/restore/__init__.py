"""The Restore family: local dynamics, enriched with regenerations that cut the path into independent tours."""

from jaxsamplers.restore.jump_process import jump

__all__ = ["jump"]
