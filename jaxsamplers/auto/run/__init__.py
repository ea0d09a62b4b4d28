"""Stage 4: from the mapped target to a frozen sampler and a replicate count, with a recipe for each method."""
