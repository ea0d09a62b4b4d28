"""Many small weighted regressions at once, whose priors are learnt from one another.

The coordinates of a leaf share a prior for each coefficient (MacKay 1992). That removes the features that do not matter
to them, and pools what is too weak to show in any one.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

_ROUNDS = 3
_POOLED = 4  # coordinates, from which a leaf has means of its own
_DEPENDENCE = 3.0  # rows that are worth one independent draw
_SIGNIFICANT = 25.0  # the square of a coefficient, over its variance
_VARIANCES = 1e-10, 100.0  # the least and the greatest of a prior


def within(values: np.ndarray, low: Any, high: Any) -> np.ndarray:
    """`np.clip`, whose checks take longer than its work on small arrays."""
    return np.asarray(np.minimum(np.maximum(values, low), high))


def shrunk(fitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Coefficients, with 0 for those that are not clear of the variance that independent draws would give them."""
    return np.asarray(fitted * np.maximum(1 - _SIGNIFICANT * noise / (fitted**2 + 1e-300), 0))


class Regression:
    """On Σ factor × features, over some sets of features. `leaves` has a one-hot row for each leaf."""

    def __init__(self, features: Sequence[np.ndarray], leaves: np.ndarray) -> None:
        self.features, self.leaves, self.pools = features, leaves, leaves[leaves.sum(axis=1) >= _POOLED]
        edges = [0, *itertools.accumulate(part.shape[1] for part in features)]
        self.spans, self.eye = list(itertools.starmap(slice, itertools.pairwise(edges))), np.eye(edges[-1])
        self.products = {
            (i, j): (features[i][:, :, None] * features[j][:, None]).reshape(len(features[i]), -1)
            for i, j in itertools.combinations_with_replacement(range(len(features)), 2)
        }

    def fit(self, factors: Sequence[np.ndarray], response: np.ndarray) -> list[np.ndarray]:
        """The coefficients of each set, with a row for each column of the response and of the factors."""
        rows, columns = response.shape
        gram, moments = np.empty((columns, *self.eye.shape)), np.empty((columns, len(self.eye)))
        for (i, j), products in self.products.items():
            block = ((factors[i] * factors[j]).T @ products).reshape(columns, self.features[i].shape[1], -1)
            gram[:, self.spans[i], self.spans[j]], gram[:, self.spans[j], self.spans[i]] = block, block.mT
        for span, factor, features in zip(self.spans, factors, self.features, strict=True):
            moments[:, span] = (factor * response).T @ features
        fitted = self._solve(gram, moments, np.einsum("ij,ij->j", response, response)[:, None], rows)
        return [fitted[:, span] for span in self.spans]

    def _solve(self, gram: np.ndarray, moments: np.ndarray, total: np.ndarray, rows: int) -> np.ndarray:
        diagonal, leaves, pools = np.einsum("cii->ci", gram), self.leaves, self.pools
        bare, ridge, noise, prior = diagonal * (1 + 1e-11), np.full(moments.shape, 1e-3), 1e-6, 0.0
        common = np.full((len(pools), len(self.eye)), _VARIANCES[1])  # the prior variance of a leaf's means
        for left in reversed(range(_ROUNDS)):
            diagonal[:] = bare + ridge
            inverse = np.linalg.inv(gram)
            fitted, pulled = (inverse @ moments[..., None])[..., 0], inverse * ridge[:, None]
            if len(pools):
                precision = ridge / noise
                information = pools @ (precision[..., None] * (self.eye - pulled)).reshape(len(gram), -1)
                doubt = np.linalg.inv(information.reshape(-1, *self.eye.shape) + self.eye / common[:, None])
                means = (doubt @ (pools @ (precision * fitted))[..., None])[..., 0]
                prior = pools.T @ means
                fitted += (pulled @ prior[..., None])[..., 0]
                common = within(means**2 / _learnt(doubt.diagonal(0, 1, 2) / common), *_VARIANCES)
            if left:
                gap = fitted - prior
                misfit = total - (fitted * (moments + ridge * gap)).sum(axis=1, keepdims=True)
                noise = np.maximum(misfit, 1e-12 * total) * (_DEPENDENCE / rows) + 1e-100
                variances = leaves.T @ (leaves @ gap**2 / (leaves @ _learnt(pulled.diagonal(0, 1, 2))))
                ridge = noise / within(variances, *_VARIANCES) + 1e-12
        return np.asarray(fitted)


def _learnt(from_prior: np.ndarray) -> np.ndarray:
    """The share of a coefficient that the data decide."""
    return within(1 - from_prior, 1e-3, 1.0)
