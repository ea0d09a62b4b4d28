"""What the shape of a position suggests of its coordinates."""

import math

import numpy as np

from jaxsamplers.base.trees import Layout

_SMALL = 3  # a leaf of this size or less, beside a larger one, is likely to hold hyperparameters
MOST_FOLLOWED = 12  # coordinates that a layer's locations and scales may follow
_REPRESENTATIVES = 128


def leaves(layout: Layout) -> np.ndarray:
    """The index of each coordinate's leaf."""
    return np.repeat(np.arange(len(layout.shapes)), [math.prod(shape) for shape in layout.shapes])


def small(layout: Layout) -> np.ndarray:
    """The coordinates that are likely to be hyperparameters."""
    sizes = np.bincount(leaves(layout))[leaves(layout)]
    return np.flatnonzero((sizes <= _SMALL) & (sizes.max() > _SMALL))[:MOST_FOLLOWED]


def representatives(leaf: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random subset of the coordinates, in which each leaf has about as many, however small it is."""
    return np.argsort(rng.random(len(leaf)) * np.bincount(leaf)[leaf])[:_REPRESENTATIVES]
