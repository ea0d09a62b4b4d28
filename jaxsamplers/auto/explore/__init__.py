"""Stage 2: draws with their gradients from an ensemble of chains, for each mode of the target."""
