"""Restore around diffusions, with fixed, minimal and learnt regeneration laws."""
