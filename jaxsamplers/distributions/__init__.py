"""Normalised laws to regenerate from, teleport to or start at."""

from jaxsamplers.distributions.laws import Distribution, custom, gaussian, mixture, student_t

__all__ = ["Distribution", "custom", "gaussian", "mixture", "student_t"]
