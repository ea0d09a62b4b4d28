"""Internal: changes of variables from a standard normal to a target, whose cost is linear in the dimension.

Each layer has a file, and four methods. `forward` and `inverse` give a point's image or source, with the log Jacobian.
`pull` takes rows of images with the gradients of a log-density there, and gives their sources with the gradients of the
pullback. It is written out in NumPy where it can be, so that a single call compiles nothing for it.

`fit` minimises the Fisher divergence: the mean of |z + ∇ log p(z)|² over draws, pulled back to z. That is zero for a
standard normal at every point, so a layer that can be exact is fitted without noise, from few draws.
"""
