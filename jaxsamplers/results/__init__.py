"""Internal: sums over replicates, and what is made of them."""
