"""Internal: the one runner for independent replicates of random length."""
