"""Stage 3: from draws and their gradients to a map, on the host.

Every layer is fitted by the Fisher divergence: the mean of |z + ∇ log p(z)|² over the draws, pulled back to z. That
is zero for a standard normal at every point, so a layer that can be exact is fitted without noise, from few draws.
"""
