"""Hamiltonian Monte Carlo, one leapfrog step a phase. MALA is the case of one step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import checks, linear
from jaxsamplers.base.trees import as_float, pytree_dataclass, select
from jaxsamplers.kernels.kernel import Kernel, Outcome, as_scale
from jaxsamplers.targets.target import Evaluation


class Trajectory(NamedTuple):
    """A proposal under way. Its momentum has had the half kick that opens the next leapfrog step."""

    point: Array
    momentum: Array
    step_size: Array
    initial_energy: Array
    remaining: Array  # leapfrog steps; 0 between transitions


class State(NamedTuple):
    point: Array
    logdensity: Array
    force: Array  # Sᵀ ∇ log p
    trajectory: Trajectory


@pytree_dataclass
class Hamiltonian(Kernel):
    """With `gradient` false there is no force, and one step is random-walk Metropolis.

    Every field is traced, so a pilot can try all three kernels in one compiled program.
    """

    step_size: Any
    num_steps: Any
    jitter: Any  # each trajectory's step size is uniform on [1 - jitter, 1] times `step_size`
    scale: Any = None
    gradient: Any = None  # None is true, and compiles no branch

    @property
    def uses_gradient(self) -> Any:
        return True if self.gradient is None else self.gradient

    def start(self, point: Array, evaluation: Evaluation) -> State:
        force, zero = linear.apply_transpose(self.scale, evaluation.gradient), jnp.zeros((), point.dtype)
        return State(point, evaluation.logdensity, force, Trajectory(point, force, zero, zero, jnp.int32(0)))

    def propose(self, state: State, normal: Array, uniform: Array) -> tuple[Array, State]:
        step_size = self.step_size * (1 - self.jitter * uniform[1])
        fresh = Trajectory(
            state.point,
            normal + step_size / 2 * state.force,
            step_size,
            jnp.sum(normal**2) / 2 - state.logdensity,
            jnp.asarray(self.num_steps, np.int32),
        )
        path = select(state.trajectory.remaining == 0, fresh, state.trajectory)
        return path.point + path.step_size * linear.apply(self.scale, path.momentum), state._replace(trajectory=path)

    def absorb(self, state: State, point: Array, evaluation: Evaluation, uniform: Array) -> tuple[State, Outcome]:
        path, reached = state.trajectory, self.start(point, evaluation)
        momentum = path.momentum + path.step_size / 2 * reached.force
        energy = jnp.sum(momentum**2) / 2 - evaluation.logdensity
        # A path that leaves the support is rejected at once. Its reverse would be too, so balance holds.
        complete = (path.remaining <= 1) | (evaluation.logdensity == -jnp.inf)
        accepted = complete & (jnp.log(uniform[0]) < path.initial_energy - energy)
        path = path._replace(
            point=point,
            momentum=momentum + path.step_size / 2 * reached.force,
            remaining=jnp.where(complete, 0, path.remaining - 1),
        )
        return select(accepted, reached, state)._replace(trajectory=path), Outcome(complete, accepted)


def hmc(step_size: float, num_steps: int, *, scale: Any = None, jitter: float = 0.0) -> Hamiltonian:
    """Hamiltonian Monte Carlo with the leapfrog integrator.

    Args:
        step_size: the length of a leapfrog step.
        num_steps: leapfrog steps in a trajectory.
        scale: S, where S Sᵀ is the inverse mass matrix: a vector of standard deviations or a matrix.
        jitter: shortens each trajectory's steps by a uniform share of up to this much, from 0 to 1. That
            breaks periodic orbits, and lets some trajectories into regions of high curvature.
    """
    jitter = checks.finite("jitter", jitter)
    if not checks.is_traced(jitter) and not 0 <= jitter <= 1:
        raise ValueError(f"jitter must be between 0 and 1, not {jitter:g}")
    steps = num_steps if checks.is_traced(num_steps) else np.int32(checks.count("num_steps", num_steps))
    return Hamiltonian(as_float(checks.positive("step_size", step_size)), steps, as_float(jitter), as_scale(scale))


def mala(step_size: float, *, scale: Any = None) -> Hamiltonian:
    """The Metropolis-adjusted Langevin algorithm, proposing x + (ε²/2) S Sᵀ ∇log p + ε S z.

    `step_size` is ε, the proposal's standard deviation as in `rwm`. BlackJAX's step size is ε²/2.
    """
    return hmc(step_size, 1, scale=scale)
