"""Partial non-centring of a model's own hierarchy, which opens its funnels exactly.

A site with the prior location l and scale s is drawn as if it also had a reading of precision a, whose product with a
is b: from the normal with precision 1 / s² + a and mean (l / s² + b) / (1 / s² + a). With a = 0 that is the
non-centred form, and as a grows it becomes the centred one (compare Gorinova, Moore and Hoffman 2020, and Ambrogioni
et al. 2021). A model that writes the site as l + s z gets the same law for that sum, and so the same geometry.
Where the data have an unknown noise σ, both a and b are divided by σ². Any a and b give a valid change of variables,
whatever the site's true law.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import linear
from jaxsamplers.base.compiling import in_batches
from jaxsamplers.base.tracing import Model, TracedFunction
from jaxsamplers.base.trees import Layout, as_float, pytree_dataclass, static
from jaxsamplers.maps.coordinates import MOST_FOLLOWED
from jaxsamplers.maps.effects import Effects
from jaxsamplers.maps.fields import MOST_AXES, Field
from jaxsamplers.maps.readings import Folded, fades, fit_fading, median, readings, unfaded
from jaxsamplers.maps.sample import Sample
from jaxsamplers.maps.site_laws import AlongAxes, Centred, JointCentred, JointNonCentred, NonCentred, Prior

_NUMBERS = 2**14  # in the largest array of a call from the host


@dataclasses.dataclass(frozen=True, eq=False)
class Hierarchical(Model):
    """A log-density on a dict of sites, which knows how the priors of some depend on the others.

    `priors(position)` gives the location and the scale of each of those. `order` names them in the model's order, in
    which none depends on itself or on a later one, and says which are joint.
    """

    priors: Callable[[dict[str, Any]], dict[str, tuple[Any, Any]]]
    order: dict[str, bool]

    @property
    def companion(self) -> Model:
        # The keys tell programs of another order apart.
        def labelled(position: dict[str, Any]) -> dict[tuple[int, str, bool], tuple[Any, Any]]:
            found = self.priors(position)
            return {(rank, name, joint): found[name] for rank, (name, joint) in enumerate(self.order.items())}

        return Model(labelled)


def _followed(layout: Layout, moved: list[str]) -> np.ndarray:
    """The coordinates of the smallest sites that the layer leaves as they are."""
    sites = layout.unflatten(np.arange(layout.size))
    others = sorted((sites[name].ravel() for name in sorted(sites) if name not in moved), key=len)
    fitting = np.cumsum([len(site) for site in others]) <= MOST_FOLLOWED
    return np.concatenate([np.zeros(0, int), *others[: fitting.sum()]])


@pytree_dataclass
class NonCentring:
    function: TracedFunction = static()  # of a `Model`
    layout: Layout = static()
    precision: Any  # a
    information: Any  # b
    #: The sites that the model writes in the non-centred form. With None its trace is not read for those, or for noise.
    scaled: tuple[str, ...] | None = static(default=None)
    fields: dict[str, Field] | None = None  # The readings of these sites are along their axes.
    fading: dict[str, Any] | None = None  # of the readings of each site with a joint prior

    @classmethod
    def of(cls, function: TracedFunction, layout: Layout) -> "NonCentring | None":
        """None for a log-density that says nothing of its hierarchy."""
        if not isinstance(model := function.function, Model) or not (model.standard or isinstance(model, Hierarchical)):
            return None
        sites = layout.unflatten(zero := np.zeros(layout.size))
        if not (effects := Effects(function, sorted(sites), model.standard)).order:
            return None
        followed = len(_followed(layout, effects.order))
        fields = {name: Field.identity(sites[name].size, followed) for name in effects.fields(MOST_AXES)}
        fading = {name: np.zeros(2) for name in effects.joint}
        return cls(function, layout, zero, zero, effects.non_centred, fields or None, fading or None)

    def _effects(self) -> Effects:
        return Effects(self.function, sorted(self.layout.unflatten(np.zeros(self.layout.size))), self.scaled)

    def _normals(self, values: dict[str, Array]) -> Iterator[tuple[str, Centred | JointCentred | AlongAxes, Any, Any]]:
        """Each site's normal, gain and joint prior variance, given the values as they then stand.

        What is not used is never computed.
        """
        effects, priors = self._effects(), self.function.companion
        labels = {label[1]: label for label in priors.output} if priors else {}
        for name in effects.order:
            gain, field = effects.gain(name, values), (self.fields or {}).get(name)
            precision, information = (self.layout.unflatten(part)[name] for part in (self.precision, self.information))
            if field and field.coupling.size:
                followed = jnp.asarray(self.layout.flatten(values))[_followed(self.layout, effects.order)]
                information += linear.apply(field.coupling, followed).reshape(information.shape)
            kind: Any
            if priors and name in labels:
                kind, prior = JointCentred if labels[name][2] else Centred, priors(values)[labels[name]]
            else:
                location, scale, root = effects.use(name, values)
                kind = NonCentred if root is None else JointNonCentred
                prior = location, scale if root is None else scale[..., None] * root
            variance: Any = 0.0
            if self.fading and name in self.fading:
                first, second = fades(self.fading[name], variance := jnp.sum(prior[1] ** 2, axis=-1))
                precision, information = precision / first, information / second
            arguments = Prior(*prior), gain * precision, gain * information
            yield name, AlongAxes(field, kind, *arguments) if field else kind(*arguments), gain, variance

    def fit(self, sample: Sample) -> "NonCentring":
        """To rows of positions and gradients, on the host."""
        folded = self.fold_rows(*sample)
        usual = np.nan_to_num(np.median(folded.gain, axis=0), nan=1.0).clip(1e-100, 1e100)
        folded, fields = folded._replace(data_slope=folded.data_slope * (usual / folded.gain)), {}
        for name, old in (self.fields or {}).items():
            own = self.layout.unflatten(np.arange(self.layout.size))[name].ravel()
            values, slopes, variances = (rows[:, own] for rows in (folded.value, folded.data_slope, folded.variance))
            fields[name], weights = old, np.nan_to_num(variances.max(axis=1), posinf=0.0)
            # As in `readings`, a row counts for less where the prior is narrow.
            if (sound := np.isfinite(values + slopes).all(axis=1) & (weights > 0)).sum() > 1:
                followed, place = sample.points[:, _followed(self.layout, self._effects().order)], np.ix_(sound, own)
                weights = np.minimum(weights, np.median(weights[sound]))
                new, folded.value[place], folded.data_slope[place] = old.fit(
                    *(rows[sound] for rows in (values, slopes, followed, weights))
                )
                fields[name] = new._replace(coupling=new.coupling / usual[own, None])
        fading = {}
        for name in self.fading or ():
            own = self.layout.unflatten(np.arange(self.layout.size))[name].ravel()
            site = Folded(*(rows[:, own] if rows.ndim > 1 else rows for rows in folded))
            fading[name] = fit_fading(site)
            site = unfaded(site, fading[name])
            folded.value[:, own], folded.data_slope[:, own] = site.value, site.data_slope
            folded.variance[:, own] = site.variance
        precision, information = readings(folded, median, np)
        return dataclasses.replace(
            self,
            precision=precision / usual,
            information=information / usual,
            fields=fields or None,
            fading=fading or None,
        )

    def forward(self, point: Array) -> tuple[Array, Array]:
        values, log_jacobian = self.layout.unflatten(point), jnp.zeros((), point.dtype)
        for name, normal, *_ in self._normals(values):
            values[name] = normal.value(values[name])
            log_jacobian += jnp.log(normal.spread).sum()
        return self.layout.flatten(values), log_jacobian

    def inverse(self, image: Any, xp: Any = jnp) -> tuple[Any, Any]:
        if xp is np:  # by the program that the fit has compiled
            folded = self.fold_rows(image, np.zeros_like(image))
            return folded.point, folded.log_jacobian
        values = self.layout.unflatten(image)
        normals = {name: normal for name, normal, *_ in self._normals(values)}
        point = self.layout.flatten(values | {name: normal.source(values[name]) for name, normal in normals.items()})
        return point, sum(jnp.log(normal.spread).sum() for normal in normals.values())

    def pull(self, points: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.fold_rows(points, gradients)[:2]

    def fold_rows(self, images: np.ndarray, gradients: np.ndarray) -> Folded:
        """On the host, in as few calls as keep each one small."""
        companion = self.function.companion
        size = np.clip(_NUMBERS // max(self.layout.size, companion.footprint if companion else 0), 16, 128)
        folded = in_batches(NonCentring.fold, *jax.tree.map(as_float, (self, images, gradients)), size=int(size))
        return Folded(*(part.astype(np.float64) for part in folded))

    def fold(self, image: Array, gradient: Array) -> Folded:
        """`pull` for one point. It is traced, since it runs the model."""
        values, (point, log_jacobian) = self.layout.unflatten(image), self.inverse(image)
        (pulled,) = jax.vjp(self.forward, point)[1]((gradient, jnp.asarray(as_float(1))))
        read, variances, slopes, priors = (self.layout.unflatten(jnp.zeros_like(image)) for _ in range(4))
        gains = self.layout.unflatten(jnp.ones_like(image))
        for name, normal, gain, prior in self._normals(values):
            found = normal.evidence(values[name], self.layout.unflatten(pulled)[name])
            (read[name], variances[name], slopes[name]), gains[name] = found, gain * gains[name]
            priors[name] += prior
        value, variance, slope, gain, prior = map(self.layout.flatten, (read, variances, slopes, gains, priors))
        return Folded(point, pulled, value, variance, slope, log_jacobian, gain, prior)
