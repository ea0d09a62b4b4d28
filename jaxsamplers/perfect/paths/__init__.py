"""Exact draws of a state-space model's path."""
