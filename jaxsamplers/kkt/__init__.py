"""Kick-Kac teleportation: a kernel runs outside a region, and each step into the region becomes a teleport."""

from jaxsamplers.kkt.excursions import hybrid, memoryless
from jaxsamplers.kkt.markov_builder import markov
from jaxsamplers.kkt.pilot import pick_level
from jaxsamplers.kkt.recording import Path, record
from jaxsamplers.kkt.regions import envelope, level_set
from jaxsamplers.kkt.restriction import restrict

__all__ = ["Path", "envelope", "hybrid", "level_set", "markov", "memoryless", "pick_level", "record", "restrict"]
