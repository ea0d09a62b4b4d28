"""Sites of one shape whose entries the data read together, as they do a group's intercept and its slope.

Each group then has one reading of all its effects, with a small matrix for its precision. The later effects are
integrated out of it one by one, which leaves each a reading of its own, given the earlier ones. Under a Gaussian
likelihood that is their exact conditional law, at any scales.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.maps.readings import Folded, median
from jaxsamplers.maps.regression import shrunk
from jaxsamplers.maps.site_laws import Centred, Prior


class Block:
    """`couplings[i, j]` is the precision between two sites' entries, for j < i."""

    def __init__(self, priors: list[Prior], precisions: list[Array], informations: list[Array], couplings: Any) -> None:
        self.rows = [[*(couplings[i, j] for j in range(i)), own] for i, own in enumerate(precisions)]
        self.informations = list(informations)
        for last in reversed(range(len(priors))):
            row = self.rows[last]
            row[last] = jnp.where(row[last] > 0, row[last], 0.0)  # but for rounding, it is
            normal = Centred(priors[last], row[last], self.informations[last])
            for i in range(last):
                self.informations[i] -= row[i] * normal.mean
                self.rows[i] = [old - row[i] * row[j] * normal.spread**2 for j, old in enumerate(self.rows[i])]

    def reading(self, earlier: list[Array]) -> tuple[Array, Array]:
        """The precision and the information of the site that follows these effects."""
        *couplings, precision = self.rows[len(earlier)]
        pulls = (coupling * effect for coupling, effect in zip(couplings, earlier, strict=True))
        return precision, self.informations[len(earlier)] - sum(pulls)


def fit_couplings(sites: list[Folded]) -> tuple[np.ndarray, np.ndarray]:
    """A symmetric matrix with no diagonal for each entry, on the first two axes, and each site's mean effects.

    Each site's slope is regressed on all the effects. As in `readings`, a row counts for less where a prior is narrow.
    """
    values, slopes, variances = (
        np.array([getattr(site, name).T for site in sites]).swapaxes(0, 1)
        for name in ("value", "data_slope", "variance")
    )
    sound = np.isfinite(values + slopes + variances).all(axis=1, keepdims=True)
    usual = np.array([median(site.variance) for site in sites]).T[..., None]
    weights = np.where(sound, np.minimum(variances / (usual + 1e-300), 1).prod(axis=1, keepdims=True), 0.0)
    weights /= weights.sum(axis=-1, keepdims=True) + 1e-300
    values, slopes = (np.where(sound, part, 0.0) for part in (values, slopes))
    means, root, apart = np.vecdot(weights, values), np.sqrt(weights), 1 - np.eye(len(sites))
    values, slopes = root * (values - means[..., None]), root * (slopes - np.vecdot(weights, slopes)[..., None])
    sizes = np.linalg.norm(values, axis=-1, keepdims=True) + 1e-150
    inverse = np.linalg.inv((values / sizes) @ (values / sizes).mT + 1e-9 * (1 - apart)) / (sizes * sizes.mT)
    fitted = -slopes @ values.mT @ inverse
    scatter = np.sum((slopes + fitted @ values) ** 2, axis=-1) * np.vecdot(weights, weights)
    noise = scatter[..., None] * inverse.diagonal(0, 1, 2)[:, None] + 1e-300
    couplings = apart * shrunk(np.nan_to_num(fitted + fitted.mT) / 2, (noise + noise.mT) / 2)
    # With the sites' own precisions they must make a matrix that has no negative eigenvalue.
    own = np.sqrt(np.fmax(fitted.diagonal(0, 1, 2), 1e-100))[..., None]
    lowest = np.linalg.eigvalsh((couplings / own / own.mT).clip(-1e100, 1e100))[:, 0]
    return np.moveaxis(couplings, 0, -1) / np.maximum(-lowest, 1), means.T
