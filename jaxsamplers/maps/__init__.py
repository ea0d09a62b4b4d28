"""Internal: changes of variables from a standard normal to a target, whose cost is linear in the dimension.

A layer has two methods. `forward(point)` is traced, and gives the image of one point with the log Jacobian.
`pull(points, gradients)` runs on the host: it takes rows of images, with the gradients of a log-density there, and
gives the rows that they came from, with the gradients of the density that the layer induces on those.
"""
