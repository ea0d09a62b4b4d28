"""Tuning and sampling as pure functions of one data set, which `estimate_many` runs under `vmap`.

Every array of points has the coordinates on its next to last axis, and the chains or draws on its last.
"""
