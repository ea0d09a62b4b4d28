"""Partial non-centring of a model's own hierarchy, which opens its funnels exactly.

A site with the prior location l and scale s is drawn as if it also had a reading of precision a, whose product with a
is b: from the normal with precision 1 / s² + a and mean (l / s² + b) / (1 / s² + a). With a = 0 that is the
non-centred form, and as a grows it becomes the centred one (compare Gorinova, Moore and Hoffman 2020, and Ambrogioni
et al. 2021). A model that writes the site as l + s z gets the same law for that sum, and so the same geometry.
Where the data have an unknown noise σ, both a and b are divided by σ². Any a and b give a valid change of variables,
whatever the site's true law.
"""

import dataclasses
import functools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import linear
from jaxsamplers.base.compiling import in_batches
from jaxsamplers.base.tracing import Model, TracedFunction
from jaxsamplers.base.trees import Layout, as_float, pytree_dataclass, static
from jaxsamplers.maps.blocks import Block, fit_couplings
from jaxsamplers.maps.coordinates import MOST_FOLLOWED
from jaxsamplers.maps.effects import Effects
from jaxsamplers.maps.fields import MOST_AXES, Field
from jaxsamplers.maps.hierarchical import Hierarchical
from jaxsamplers.maps.markov import Markov
from jaxsamplers.maps.readings import Folded, fades, fit_fading, fit_powers, loads, median, readings, rescaled
from jaxsamplers.maps.sample import Sample
from jaxsamplers.maps.site_laws import AlongAxes, Centred, JointCentred, JointNonCentred, NonCentred, Prior
from jaxsamplers.maps.surrogate import Interpolated, Surrogate

_NUMBERS = 2**14  # in the largest array of a call from the host


def _followed(layout: Layout, moved: list[str]) -> np.ndarray:
    """The coordinates of the smallest sites that the layer leaves as they are."""
    sites = layout.unflatten(np.arange(layout.size))
    others = sorted((sites[name].ravel() for name in sorted(sites) if name not in moved), key=len)
    fitting = np.cumsum([len(site) for site in others]) <= MOST_FOLLOWED
    return np.concatenate([np.zeros(0, int), *others[: fitting.sum()]])


class _Site(NamedTuple):
    name: str
    normal: Any
    seen: dict[str, Any]  # the fields of `Folded` that its reading follows
    couplings: dict[str, Any]  # to the earlier sites of its block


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
    powers: dict[str, Any] | None = None  # of the loading of each site that has one
    series: tuple[str, ...] = static(default=())  # The readings of these sites are of the states that they drive.
    blocks: tuple[tuple[str, ...], ...] = static(default=())  # of sites whose entries share readings
    couplings: tuple[Any, ...] = ()  # within each of those
    surrogates: dict[str, Surrogate] | None = None  # These stand in for the exact laws of some joint sites.

    @classmethod
    def of(cls, function: TracedFunction, layout: Layout) -> "NonCentring | None":
        """None for a log-density that says nothing of its hierarchy."""
        if not isinstance(model := function.function, Model) or not (model.standard or isinstance(model, Hierarchical)):
            return None
        sites = layout.unflatten(zero := np.zeros(layout.size))
        long = [name for name, site in sites.items() if site.size > MOST_AXES]
        if not (effects := Effects(function, sorted(sites), model.standard, long, sites, sites)).order:
            return None
        followed = len(_followed(layout, effects.order))
        fields = {name: Field.identity(sites[name].size, followed) for name in effects.fields(MOST_AXES)}
        fading, powers = ({name: np.zeros(2) for name in names} or None for names in (effects.joint, effects.loadings))
        series, blocks = tuple(effects.recursions), tuple(map(tuple, effects.blocks))
        couplings = tuple(np.zeros((len(block), len(block), sites[block[0]].size)) for block in blocks)
        given = zero, zero, effects.non_centred, fields or None, fading, powers
        counts = {name: sum(sites[parent].size for parent in effects.parents(name)) for name in effects.non_centred}
        tried = {name: Surrogate.identity(sites[name].size, counts[name]) for name in effects.joint if name in counts}
        surrogates = {name: surrogate for name, surrogate in tried.items() if surrogate}
        return cls(function, layout, *given, series, blocks, couplings, surrogates or None)

    def _columns(self, name: str) -> np.ndarray:
        return np.asarray(self.layout.unflatten(np.arange(self.layout.size))[name].ravel())

    def _effects(self) -> Effects:
        names = sorted(self.layout.unflatten(np.zeros(self.layout.size)))
        return Effects(self.function, names, self.scaled, self.series, self.powers or (), sum(self.blocks, ()))

    def _prior(self, effects: Effects, name: str, values: dict[str, Array]) -> tuple[Any, Prior]:
        """The kind of a site's normal, and what that takes."""
        priors = self.function.companion
        if priors and (label := next((label for label in priors.output if label[1] == name), None)):
            return JointCentred if label[2] else Centred, Prior(*priors(values)[label])
        location, scale, root = effects.use(name, values)
        if root is None:
            return NonCentred, Prior(location, scale)
        return JointNonCentred, Prior(location, scale[..., None] * root)

    def _reading(self, name: str) -> tuple[Array, Array]:
        """Cut out alone, since to trace the parts of every site would take longer."""
        own = self.layout.unflatten(np.arange(self.layout.size))[name]
        span = slice(own.flat[0], own.flat[0] + own.size) if own.size else slice(0)
        return self.precision[span].reshape(own.shape), self.information[span].reshape(own.shape)

    def _normals(self, values: dict[str, Array]) -> Iterator[_Site]:
        """Of each site in turn, given the values as they then stand. What is not used is never computed."""
        effects, under_way = self._effects(), dict[str, Iterator[_Site]]()
        for name in effects.order:
            for block, couplings in zip(self.blocks, self.couplings, strict=True):
                if name == block[0]:
                    under_way |= dict.fromkeys(block, self._together(effects, block, couplings, values))
            yield next(under_way[name]) if name in under_way else self._alone(effects, name, values)

    def _alone(self, effects: Effects, name: str, values: dict[str, Array]) -> _Site:
        (kind, prior), seen = self._prior(effects, name, values), {"gain": effects.gain(name, values)}
        (precision, information), first, second = self._reading(name), 1.0, 1.0
        if self.fading and name in self.fading:
            seen["prior_variance"] = jnp.sum(prior.scale**2, axis=-1)
            first, second = fades(self.fading[name], seen["prior_variance"])
        elif self.powers and name in self.powers:
            seen["loading"] = effects.loading(name, values)
            first, second = loads(self.powers[name], seen["loading"], jnp)
        if name in self.series:
            kind = functools.partial(Markov, effects.coefficients(name, values))
        elif surrogate := (self.surrogates or {}).get(name):
            hyperparameters = jnp.concatenate([jnp.ravel(values[parent]) for parent in effects.parents(name)])
            kind = functools.partial(Interpolated, surrogate, hyperparameters)
        elif field := (self.fields or {}).get(name):
            kind = functools.partial(AlongAxes, field, kind)
            if field.coupling.size:
                followed = jnp.asarray(self.layout.flatten(values))[_followed(self.layout, effects.order)]
                information = information + linear.apply(field.coupling, followed).reshape(information.shape)
        return _Site(name, kind(prior, seen["gain"] / first * precision, seen["gain"] / second * information), seen, {})

    def _together(
        self, effects: Effects, names: tuple[str, ...], couplings: Any, values: dict[str, Array]
    ) -> Iterator[_Site]:
        gain, earlier = effects.gain(names[0], values), list[Array]()
        kinds, priors = zip(*(self._prior(effects, name, values) for name in names), strict=True)
        precisions, informations = (
            [gain * part for part in parts] for parts in zip(*map(self._reading, names), strict=True)
        )
        couplings = gain * couplings.reshape(len(names), len(names), *precisions[0].shape)
        block = Block(list(priors), precisions, informations, couplings)
        for name, kind, prior, row in zip(names, kinds, priors, block.rows, strict=True):
            normal = kind(prior, *block.reading(earlier))
            yield _Site(name, normal, {"gain": gain}, dict(zip(names, row[:-1], strict=False)))
            earlier.append(normal.effect(values[name]))

    def fit(self, sample: Sample) -> "NonCentring":
        """To rows of positions and gradients, on the host.

        What a reading follows is fitted first and taken out of the rows, which then give a and b.
        """
        parts = ["value", "variance", "data_slope", "gain"]
        parts += ["prior_variance"] * bool(self.fading) + ["loading"] * bool(self.powers)
        found = dict(zip(parts, self._fold_rows(*sample, *parts), strict=True))
        folded = Folded(point=None, gradient=None, log_jacobian=None, **found)
        usual = np.nan_to_num(np.median(folded.gain, axis=0), nan=1.0).clip(1e-100, 1e100)
        folded = folded._replace(data_slope=folded.data_slope * (usual / folded.gain))
        fields = {name: self._fit_field(name, old, folded, sample, usual) for name, old in (self.fields or {}).items()}
        fading, powers, couplings, pulls = {}, {}, [], np.zeros(self.layout.size)
        for name in self.fading or ():
            fading[name] = fit_fading(site := folded.part(own := self._columns(name)))
            folded.put(own, rescaled(site, *fades(fading[name], site.prior_variance)))
        for name in self.powers or ():
            powers[name] = fit_powers(site := folded.part(own := self._columns(name)))
            folded.put(own, rescaled(site, *loads(powers[name], site.loading)))
        for block in self.blocks:
            columns = np.array(list(map(self._columns, block)))
            fitted, means = fit_couplings(list(map(folded.part, columns)))
            folded.data_slope[:, columns] += np.einsum("ije,rje->rie", fitted, folded.value[:, columns] - means)
            pulls[columns] = np.sum(fitted * means, axis=1)
            couplings.append(fitted / usual[columns[0]])
        precision, information = readings(folded, median, np)
        exact = dataclasses.replace(
            self,
            precision=precision / usual,
            information=(information + pulls) / usual,
            fields=fields or None,
            fading=fading or None,
            powers=powers or None,
            couplings=tuple(couplings),
            surrogates=None,
        )
        surrogates = {name: exact._fit_surrogate(name, old, sample) for name, old in (self.surrogates or {}).items()}
        return dataclasses.replace(exact, surrogates=surrogates or None)

    def _fit_surrogate(self, name: str, old: Surrogate, sample: Sample) -> Surrogate:
        columns = np.concatenate(list(map(self._columns, self._effects().parents(name))))

        def exact(rows: np.ndarray) -> Any:
            positions = np.zeros((len(rows), self.layout.size))
            positions[:, columns] = rows
            arguments, kept = jax.tree.map(as_float, (self, positions)), operator.itemgetter(name)
            return in_batches(NonCentring._factors, *arguments, size=16, kept=kept, hasty=True)

        return old.fit(sample.points[:, columns], exact)

    def _factors(self, position: Array) -> dict[str, tuple[Array, Array]]:
        normals = {site.name: site.normal for site in self._normals(self.layout.unflatten(position))}
        return {name: (normals[name].inner, normals[name].shift) for name in self.fading or ()}

    def _fit_field(self, name: str, old: Field, folded: Folded, sample: Sample, usual: np.ndarray) -> Field:
        """The site's rows are left along the new axes."""
        site = folded.part(own := self._columns(name))
        weights = np.nan_to_num(site.variance.max(axis=1), posinf=0.0)
        if (sound := np.isfinite(site.value + site.data_slope).all(axis=1) & (weights > 0)).sum() < 2:
            return old
        followed, place = sample.points[:, _followed(self.layout, self._effects().order)], np.ix_(sound, own)
        # As in `readings`, a row counts for less where the prior is narrow.
        weights = np.minimum(weights, np.median(weights[sound]))
        new, folded.value[place], folded.data_slope[place] = old.fit(
            *(rows[sound] for rows in (site.value, site.data_slope, followed, weights))
        )
        return new._replace(coupling=new.coupling / usual[own, None])

    def forward(self, point: Array) -> tuple[Array, Array]:
        values, log_jacobian = self.layout.unflatten(point), jnp.zeros((), point.dtype)
        for name, normal, *_ in self._normals(values):
            values[name] = normal.value(values[name])
            log_jacobian += jnp.log(normal.spread).sum()
        return self.layout.flatten(values), log_jacobian

    def inverse(self, image: Any, xp: Any = jnp) -> tuple[Any, Any]:
        if xp is np:  # by the program that the fit has compiled
            return self._fold_rows(image, np.zeros_like(image), "point", "log_jacobian")
        return self._undone(values := self.layout.unflatten(image), list(self._normals(values)))

    def _undone(self, values: dict[str, Array], sites: list[_Site]) -> tuple[Array, Any]:
        point = self.layout.flatten(values | {name: normal.source(values[name]) for name, normal, *_ in sites})
        return point, sum(jnp.log(site.normal.spread).sum() for site in sites)

    def pull(self, points: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._fold_rows(points, gradients, "point", "gradient")

    def _fold_rows(self, images: np.ndarray, gradients: np.ndarray, *parts: str) -> Any:
        """Some parts of `fold`, on the host, in as few calls as keep each one small.

        Only the exact law of a joint prior repays an optimised program.
        """
        companion = self.function.companion
        size = int(np.clip(_NUMBERS // max(self.layout.size, companion.footprint if companion else 0), 16, 128))
        arguments, kept = jax.tree.map(as_float, (self, images, gradients)), operator.attrgetter(*parts)
        # Behind a surrogate most of the work is what a fit needs, so a second program without that pays.
        fold = NonCentring._fold_back if self.surrogates and "point" in parts else NonCentring.fold
        exact = (self.fading or {}).keys() - (self.surrogates or {}).keys()
        found = in_batches(fold, *arguments, size=size, kept=kept, hasty=not exact)
        return tuple(np.asarray(part, np.float64) for part in found)

    def _fold_back(self, image: Array, gradient: Array) -> Folded:
        point, pulled, _, _, _, log_jacobian, *_ = self.fold(image, gradient)
        return Folded(point, pulled, None, None, None, log_jacobian)

    def fold(self, image: Array, gradient: Array) -> Folded:
        """`pull` for one point. It is traced, since it runs the model."""
        sites = list(self._normals(values := self.layout.unflatten(image)))
        point, log_jacobian = self._undone(values, sites)
        (pulled,) = jax.vjp(self.forward, point)[1]((gradient, jnp.asarray(as_float(1))))
        blanks = Folded._field_defaults | dict.fromkeys(("value", "variance", "data_slope"), 0.0)
        rows = {part: self.layout.unflatten(jnp.full_like(image, blank)) for part, blank in blanks.items()}
        for name, normal, seen, couplings in sites:
            found = normal.evidence(values[name], own := self.layout.unflatten(pulled)[name])
            for earlier, coupling in couplings.items():  # Its gradient holds a part of this one's.
                rows["data_slope"][earlier] += coupling * normal.effect_spread * own
            for part, entries in (seen | dict(zip(("value", "variance", "data_slope"), found, strict=True))).items():
                rows[part][name] = jnp.broadcast_to(entries, values[name].shape)
        flat = {part: self.layout.flatten(entries) for part, entries in rows.items()}
        return Folded(point, pulled, log_jacobian=log_jacobian, **flat)
