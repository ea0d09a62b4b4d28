"""A Feynman-Kac model with an atom, and its iterated conditional SMC kernel.

Lee, Doucet and Łatuszyński (2014), section 5.5. A particle starts at the atom with chance b = 1/2 and stays
there, with the potential ψ[t]. Any ψ is valid, and where their product is the evidence the atom has half the mass.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamplers.base import random
from jaxsamplers.base.trees import PyTree, pytree_dataclass, select, static
from jaxsamplers.perfect.atoms import AtomicKernel, Counts, Move, Traits
from jaxsamplers.smc import keys, sweep
from jaxsamplers.smc.model import Model


class Marked(NamedTuple):
    """A particle, or with time as a leading axis a path."""

    at_atom: Any
    state: PyTree


@pytree_dataclass
class Extended:
    """Particles at the atom carry the states of `stand_in`, a real path, so the model never sees an impossible one."""

    model: Model
    log_psi: Any
    stand_in: PyTree

    @property
    def horizon(self) -> int:
        return self.model.horizon

    def _mark(self, time: Any, at_atom: Array, state: PyTree) -> Marked:
        return Marked(
            at_atom, select(at_atom, jax.tree.map(lambda leaf: jnp.asarray(leaf)[time], self.stand_in), state)
        )

    def initial(self, key: Array) -> Marked:
        return self._mark(0, random.uniform(keys.beside(key)) < 0.5, self.model.initial(key))

    def transition(self, key: Array, time: Array, particle: Marked) -> Marked:
        return self._mark(time, particle.at_atom, self.model.transition(key, time, particle.state))

    def log_potential(self, time: Array, particle: Marked) -> Array:
        log_psi = jnp.asarray(self.log_psi)[time]
        return jnp.where(particle.at_atom, log_psi, self.model.log_potential(time, particle.state))


@pytree_dataclass
class ExtendedKernel(AtomicKernel):
    extended: Extended
    size: int = static()

    @property
    def traits(self) -> Traits:
        model = self.extended.model
        return Traits(True, self.size * model.horizon * model.footprint, heavy=True, remedy="raise num_particles")

    def atom(self) -> Marked:
        return Marked(jnp.ones(self.extended.horizon, bool), jax.tree.map(jnp.asarray, self.extended.stand_in))

    def marked(self, paths: PyTree) -> Marked:
        """The states at these paths and then at the atom, on a leading axis."""
        states = jax.tree.map(lambda some, one: np.concatenate([some, one[None]]), paths, self.extended.stand_in)
        at_atom = np.zeros((len(jax.tree.leaves(states)[0]), self.extended.horizon), bool)
        at_atom[-1] = True
        return Marked(at_atom, states)

    def step(self, key: Array, state: Marked) -> Move:
        run = sweep.sweep(key, self.extended, self.size, state)
        path = lax.optimization_barrier(run.pick(keys.beside(key)))
        return Move(path, path.at_atom[0], maxima={"undefined_at": run.undefined_at})

    def chance(self, key: Array, state: Marked) -> tuple[Array, Array]:
        """The atom's share of one sweep's final weight, whose mean is p(x), and the time of any NaN potential."""
        run = sweep.sweep(key, self.extended, self.size, state)
        return jnp.sum(run.weights * run.last.at_atom), run.undefined_at

    def position(self, state: Marked) -> PyTree:
        return state.state

    def check(self, sums: Counts) -> None:
        if sums.maxima["undefined_at"] >= 0:
            sweep.refuse_undefined(sums.maxima["undefined_at"])
