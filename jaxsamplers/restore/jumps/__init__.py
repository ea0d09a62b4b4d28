"""Restore around dynamics that move by jumps."""
