"""Internal: errors, argument checks, pytree helpers and random numbers."""
