"""The commonest kinds of model in the example galleries of NumPyro and PyMC, each written small in both."""
