"""Summing out discrete latent variables of finite support, from the trace of a joint log-density.

`scopes` finds the discrete entries that each value depends on, `factors` splits the log-density into terms with few of
them, `elimination` sums over those, and `summing` puts the three together.
"""
