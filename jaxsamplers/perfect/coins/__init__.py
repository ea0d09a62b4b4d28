"""Bernoulli factories, and estimators made from coins."""
