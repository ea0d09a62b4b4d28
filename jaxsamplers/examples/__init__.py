"""The papers' targets, with known answers where they exist."""

from jaxsamplers.examples.catalogue import Example, get, names

__all__ = ["Example", "get", "names"]
