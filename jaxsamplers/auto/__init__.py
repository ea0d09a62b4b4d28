"""Internal: `estimate`, as check, fit, tune, run."""
