"""What `estimate` and `estimate_many` share of tuning, and the pure stages that a batch runs under `vmap`.

In those stages every array of points has the coordinates on its next to last axis, and the chains or draws on its last.
"""
