"""Internal: models from other libraries, as the arguments of `estimate`."""
