"""Samplers for a kernel whose minorisation is known."""
