"""Internal: log-densities as functions of a flat, whitened vector."""
