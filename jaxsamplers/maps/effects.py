"""The sites of a model that partial non-centring moves, found in its trace, and the order in which it takes them.

It finds the effects that are written in the non-centred form, θ = l + s z, and the noise that a residual is divided by.
The location l, the scale s and the noise may be any functions of the other sites, and s may be a Cholesky factor.
It also finds the fields: effects with one scale, which the data read only through sums.
"""

import functools
import graphlib
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamplers.base import graphs
from jaxsamplers.base.graphs import Value
from jaxsamplers.base.tracing import TracedFunction
from jaxsamplers.maps import uses
from jaxsamplers.maps.recursions import Coefficients, Recursion
from jaxsamplers.maps.uses import RUNNING, SHIFTS, Loading, Step, scalar_of, users

_MOST_IN_A_BLOCK = 4  # sites. The work on a block grows as the cube of their number.


class Effects:
    """The centred sites of a log-density's companion, and the `standard` ones that it multiplies by a moving scale.

    `order` has each after all that it depends on. With None for `standard`, the trace is not read. A recursion is
    looked for in the `series`, a loading in the sites that may be `loaded`, and blocks among the `blocked`.
    """

    def __init__(
        self,
        function: TracedFunction,
        names: list[str],
        standard: Collection[str] | None,
        series: Collection[str] = (),
        loaded: Collection[str] = (),
        blocked: Collection[str] = (),
    ) -> None:
        self._steps: dict[str, list[Step]] = {}
        self._noises: dict[str, Value] = {}
        self._alike: set[str] = set()  # the sites whose entries have one scale
        self.recursions: dict[str, Recursion] = {}
        self.loadings: dict[str, Loading] = {}
        self.blocks: list[list[str]] = []
        self.non_centred: tuple[str, ...] = ()
        priors, self._parents = function.companion, dict[str, frozenset[str]]()
        self.order = [name for _, name, _ in sorted(priors.output)] if priors else []
        self._joint = [name for _, name, joint in sorted(priors.output) if joint] if priors else []
        if standard is None or function.may_fail or function.replay is None or (priors and priors.replay is None):
            return
        if priors:
            results = jax.tree.unflatten(jax.tree.structure(priors.output), uses.graph_of(priors, names)[1])
            for (rank, name, joint), (location, scale) in results.items():  # One call may make the priors of several.
                self._parents[name] = (location.sources | scale.sources).difference(self.order[rank:])
                self._alike |= {name} if scalar_of(scale) and not joint else set()
        self._inputs = uses.graph_of(function, names)[0]
        for name in (*self.order, *standard):
            if not (name in series and name not in self._joint and self._find_recursion(name)) and name in standard:
                self._find_steps(name)
        for name in (*self.order, *standard):
            if name in loaded and name not in (*self.joint, *self.recursions):
                self._find_loading(name)
        for name in self._parents:
            self._find_noise(name)
        for name in self._parents:
            if name in blocked and name not in (*self.joint, *self.recursions, *self.loadings):
                self._find_block(name)
        self.blocks = [block for block in self.blocks if len(block) > 1]
        self.non_centred = tuple(name for name in standard if name in self._parents)
        sorter = graphlib.TopologicalSorter({name: sorted(its) for name, its in self._parents.items()})
        self.order = [name for name in sorter.static_order() if name in self._parents]

    def _depend(self, name: str, values: list[Value]) -> None:
        self._parents[name] = self._parents.get(name, frozenset()).union(*(value.sources for value in values)) - {name}

    def _find_recursion(self, name: str) -> bool:
        if found := Recursion.find(self._inputs[name], self._descendants(name)):
            self.recursions[name] = found
            self._depend(name, [*found.call.operands, *(step.other for step in found.steps)])
        return bool(found)

    def _find_steps(self, name: str) -> None:
        source, barred = self._inputs[name], self._descendants(name)
        paths = [list(uses.steps_from(source, call, barred)) for call in users(source)]
        paths = [path for path in paths if any(step.other.sources and step.call.name not in SHIFTS for step in path)]
        if len(paths) == 1:
            self._steps[name] = paths[0]
            self._depend(name, [step.other for step in paths[0]])
            scalings = (step for step in paths[0] if step.call.name not in SHIFTS)
            self._alike |= {name} if all(step.other.aval.size == 1 for step in scalings) else set()

    def _find_loading(self, name: str) -> None:
        source, barred = self._inputs[name], self._descendants(name)
        found = [loading for call in users(source) if (loading := Loading.find(source, call, barred))]
        if len(found) == 1 and found[0].path[-1] not in (step.call for step in self._steps.get(name, ())):
            self.loadings[name] = found[0]
            self._depend(name, [found[0].factor])

    def _find_noise(self, name: str) -> None:
        source, steps = self._inputs[name], self._steps.get(name)
        if name in self.recursions:
            source, steps = self.recursions[name].states, self.recursions[name].steps
        source = steps[-1].result if steps else source
        noises = [uses.noise_of(source, call, self._descendants(name)) for call in users(source)]
        # A centred site's own prior is one such square.
        noises = [noise for noise in noises if not (noise and noise.sources <= self._parents[name])]
        if len(noises) == 1 and noises[0]:
            self._noises[name] = noises[0]
            self._depend(name, [noises[0]])

    def _find_block(self, name: str) -> None:
        """All the priors of a block must be known before its first site is drawn."""
        site = self._inputs[name]
        if site.aval.size == 1 or uses.mixing(site):
            return
        for block in self.blocks:
            alike = site.aval.shape == self._inputs[block[0]].aval.shape and self._noise(name) == self._noise(block[0])
            related = any(name in self._descendants(other) or other in self._descendants(name) for other in block)
            if alike and not related and len(block) < _MOST_IN_A_BLOCK:
                self._parents[block[0]] |= self._parents[name]
                self._parents[name] |= {block[-1]}
                block.append(name)
                return
        self.blocks.append([name])

    def _noise(self, name: str) -> frozenset[str]:
        return self._noises[name].sources if name in self._noises else frozenset()

    def _descendants(self, name: str) -> set[str]:
        """With the site itself."""
        found = {name}
        for _ in self._parents:  # each pass reaches the next generation
            found |= {child for child, parents in self._parents.items() if parents & found}
        return found

    def parents(self, name: str) -> list[str]:
        return sorted(self._parents[name])

    @property
    def joint(self) -> list[str]:
        """The sites whose priors have a Cholesky factor, in either form."""
        factored = [name for name, steps in self._steps.items() if any(s.call.name == "dot_general" for s in steps)]
        return self._joint + factored

    def fields(self, most: int) -> list[str]:
        """Those with at most so many entries, and series of any length that follow no known recursion."""
        sites = {name: self._inputs[name] for name in self.order if name in self._alike and name not in self.recursions}
        kinds = {name: uses.mixing(site) for name, site in sites.items() if site.aval.size > 1}
        return [name for name, its in kinds.items() if (its if sites[name].aval.size <= most else its & {*RUNNING})]

    def _at(self, position: dict[str, Array], wanted: list[Value]) -> list[Any]:
        known = {value: jnp.asarray(position[site], value.aval.dtype) for site, value in self._inputs.items()}
        return graphs.computed(wanted, known)

    def gain(self, name: str, position: dict[str, Array]) -> Any:
        """1 / σ², for the noise σ of a site's data. It is 1 if that is fixed, or is not known."""
        if name not in self._noises:
            return 1.0
        return 1 / jnp.reshape(self._at(position, [self._noises[name]])[0], ()).astype(position[name].dtype) ** 2

    def use(self, name: str, position: dict[str, Array]) -> tuple[Array, Array, Array | None]:
        """The l, s and R of a non-centred site at a position. Its effect is l + s z, or with a matrix l + s R z."""
        return uses.composed(self._steps.get(name, []), functools.partial(self._at, position), position[name])

    def loading(self, name: str, position: dict[str, Array]) -> Array:
        return self.loadings[name].mean(functools.partial(self._at, position), position[name])

    def coefficients(self, name: str, position: dict[str, Array]) -> Coefficients:
        return self.recursions[name].coefficients(
            position[name], lambda site, wanted: self._at(position | {name: site}, wanted)
        )
