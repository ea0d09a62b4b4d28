"""Adding an atom of mass b to a target γ: Brockwell and Kadane's (2005) two constructions.

As given by Lee, Doucet and Łatuszyński (2014), section 4.2. Away from the atom, both run the kernel with chance
w and otherwise propose the atom. At the atom, equation 16 always proposes from the re-entry law μ, and the
mixture does so with chance 1 - w. Nothing else differs, so one Metropolis-Hastings ratio serves both.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsamplers.base import checks, random
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import Layout, PyTree, as_float, pytree_dataclass, select, zeros
from jaxsamplers.distributions.laws import Distribution
from jaxsamplers.kernels import foreign, invariance
from jaxsamplers.kernels.kernel import Kernel
from jaxsamplers.perfect import bounds
from jaxsamplers.perfect.atoms import AtomicKernel, Counts, Move, Traits
from jaxsamplers.smc import keys
from jaxsamplers.targets import support
from jaxsamplers.targets.target import Evaluation, Target, make_target


class State(NamedTuple):
    at_atom: Array
    midway: Array  # through a transition of the kernel
    point: Array
    logdensity: Array
    inner: Any  # the kernel's state


class Local(NamedTuple):
    """From the atom, a draw of the re-entry law. From elsewhere, one phase of the kernel."""

    state: State
    evaluations: Any
    counters: dict[str, Any]
    maxima: dict[str, Any]


@pytree_dataclass
class Door:
    """The way between the atom and the target."""

    reentry: Distribution
    log_constant: Any  # log b
    weight: Any  # w
    leaving: Any  # the chance of proposing to leave the atom


@pytree_dataclass
class Artificial(AtomicKernel):
    target: Target
    door: Door

    #: Whether the kernel is known to keep the target invariant.
    trusted: ClassVar[bool] = True

    @abc.abstractmethod
    def _blank(self) -> Any:
        """A kernel state of the right shapes."""

    @abc.abstractmethod
    def _local(self, key: Array, state: State, draw: PyTree) -> Local: ...

    @property
    def traits(self) -> Traits:
        return Traits(True, self.target.footprint, phased=True, log_constant=self.door.log_constant)

    def atom(self) -> State:
        point = jnp.asarray(as_float([0] * self.target.dimension))
        return State(jnp.bool_(True), jnp.bool_(False), point, point[0], self._blank())

    def step(self, key: Array, state: State) -> Move:
        door = self.door
        key, (choice, uniform) = keys.fork(key, 2)
        draw_key, local_key = keys.spread(key, 2)
        local = self._local(local_key, state, door.reentry.sample(draw_key))
        crossing = ~state.midway & (choice < jnp.where(state.at_atom, door.leaving, 1 - door.weight))
        outside = select(state.at_atom, local.state, state)
        log_reentry = door.reentry.logdensity(self.target.unflatten(outside.point))
        # The Hastings ratio for leaving the atom to `outside`. Its inverse is for the way back.
        log_ratio = (outside.logdensity - door.log_constant) - log_reentry + jnp.log((1 - door.weight) / door.leaving)
        accepted = crossing & (jnp.log(uniform) < jnp.where(state.at_atom, log_ratio, -log_ratio))
        at_atom = state.at_atom != accepted
        new = select(crossing | state.at_atom, outside, local.state)._replace(at_atom=at_atom)
        needed = crossing == state.at_atom
        counters = {name: needed & value for name, value in local.counters.items()}
        counters["nan_reentries"] = crossing & jnp.isnan(log_reentry)
        ends = state.at_atom & accepted, ~state.at_atom & accepted
        drifts = {} if self.trusted else invariance.drifts(outside.point, outside.logdensity, *ends)
        return Move(new, at_atom, ~new.midway, needed * local.evaluations, counters, local.maxima, drifts)

    def position(self, state: State) -> PyTree:
        return self.target.position(state.point)

    def check(self, sums: Counts) -> None:
        support.check(sums.counters)
        if sums.counters["nan_reentries"]:
            raise SamplingError("The re-entry law's logdensity was NaN: make it return -inf outside its own support")


@pytree_dataclass
class AroundKernel(Artificial):
    """Around one of our kernels: a step evaluates the re-entry draw or the proposal, never both."""

    kernel: Kernel

    def _blank(self) -> Any:
        return self.kernel.blank(self.target.dimension)

    def _evaluate(self, key: Array, point: Array) -> tuple[Evaluation, dict[str, Any]]:
        """The target at a point, and any maxima to report."""
        return self.target.evaluate(point, self.kernel.uses_gradient), {}

    def _local(self, key: Array, state: State, draw: PyTree) -> Local:
        normal, uniform = random.noise(key, self.target.dimension, self.kernel.uniforms)
        proposal, pending = self.kernel.propose(state.inner, normal, uniform)
        point = jnp.where(state.at_atom, self.target.layout.flatten(draw), proposal)
        evaluation, maxima = self._evaluate(keys.beside(key), point)
        moved, outcome = self.kernel.absorb(pending, point, evaluation, uniform)
        inner = select(state.at_atom, self.kernel.start(point, evaluation), moved)
        new = State(state.at_atom, ~state.at_atom & ~outcome.complete, inner.point, inner.logdensity, inner)
        return Local(new, 1, support.counters(evaluation), maxima)


@pytree_dataclass
class AroundForeign(Artificial):
    """Around a kernel with BlackJAX's interface, which makes its own evaluations."""

    kernel: foreign.Foreign

    trusted = False

    def _blank(self) -> Any:
        return zeros(self.kernel.init.output)

    def _local(self, key: Array, state: State, draw: PyTree) -> Local:
        started = self.kernel.init(draw)
        # A lane at the atom steps from the draw: a foreign kernel need not tolerate a blank state.
        moved, info = self.kernel.step(key, select(state.at_atom, started, state.inner))
        inner = select(state.at_atom, started, moved)
        point = self.target.layout.flatten(inner.position)
        evaluation = self.target.evaluate(point, gradient=False)
        new = State(state.at_atom, jnp.bool_(False), point, evaluation.logdensity, inner)
        return Local(new, 1 + jnp.where(state.at_atom, 1, foreign.cost(info)), support.counters(evaluation), {})


def make_door(
    kernel: Any, reentry: Distribution, log_constant: Any, weight: Any, construction: str
) -> tuple[Door, PyTree]:
    """Check the way to the atom, and return it with the shapes of a position."""
    position = foreign.example_for(kernel, reentry, "reentry")
    if construction not in ("proposal", "mixture"):
        raise ValueError(f"construction must be 'proposal' or 'mixture', not {construction!r}")
    weight = bounds.fraction("weight", weight)
    numbers = (checks.finite("log_constant", log_constant), weight, 1.0 if construction == "proposal" else 1 - weight)
    return Door(reentry, *map(as_float, numbers)), position


def artificial_atom(
    logdensity: Callable[..., Any],
    kernel: Any,
    reentry: Distribution,
    *,
    log_constant: float,
    weight: float = 0.5,
    construction: Literal["proposal", "mixture"] = "proposal",
    args: tuple[Any, ...] = (),
) -> AtomicKernel:
    """A kernel for the target together with a new atom, for `tours`, `imputation` or `multigamma`.

    Args:
        logdensity: `logdensity(position, *args)`, the unnormalised target γ.
        kernel: one from `jaxsamplers.kernels`, or a BlackJAX sampler that keeps γ invariant.
        reentry: the law μ of proposals from the atom. It also gives positions their shape.
        log_constant: log b, the atom's mass. Every value is valid, and one near the log-evidence works best.
        weight: w, the chance of running `kernel` in place of proposing the atom.
        construction: "proposal" for equation 16, where the chance of reaching the atom from x is
            min(1 - w, b μ(x) / γ(x)), or "mixture", where it is (1 - w) min(1, b μ(x) / γ(x)).
        args: data for `logdensity`.
    """
    door, position = make_door(kernel, reentry, log_constant, weight, construction)
    target = make_target(logdensity, position, args, discrete=True)
    if isinstance(kernel, Kernel):
        kernel.check_dimension(Layout.of(position).size)
        return AroundKernel(target, door, kernel)
    return AroundForeign(target, door, invariance.check_density(foreign.as_foreign(kernel, position), target, reentry))
