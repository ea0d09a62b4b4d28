"""A target on five states, with kernels given by their matrices, so that every transition law is known exactly."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsamplers.base.trees import as_float, pytree_dataclass, select
from jaxsamplers.kernels.kernel import Kernel, Outcome

PI = np.array([0.3, 0.1, 0.25, 0.15, 0.2])
SIZE = len(PI)
HARD = np.array([0.0, 1.0, 0.0, 1.0, 1.0])
SOFT = np.array([0.2, 0.5, 0.0, 0.3, 0.4])


def lookup(table, x):
    return jnp.asarray(as_float(table))[x.astype(np.int32)]


def logdensity(x):
    return lookup(np.log(PI), x)


def ring(reach):
    """Proposes one of the two states at this distance round a ring."""
    return (np.roll(np.eye(SIZE), reach, axis=1) + np.roll(np.eye(SIZE), -reach, axis=1)) / 2


def metropolis(weights, proposal):
    """The Metropolis-Hastings matrix."""
    flow = weights[:, None] * proposal
    moves = np.minimum(flow, flow.T) / np.where(weights > 0, weights, 1)[:, None]
    return moves + np.diag(1 - moves.sum(axis=1))


def pair_kernel(base, teleport, alpha, from_candidate=False):
    """R[y, z, y', z'] of equation 3.2, for any α. The wrong variant restarts Q from the discarded candidate."""
    same, discarded = np.eye(SIZE), base * alpha
    if from_candidate:
        jump = np.einsum("yc,cv,z->yzv", discarded, teleport, np.ones(SIZE))
    else:
        jump = np.einsum("yc,zv->yzv", discarded, teleport)
    return np.einsum("yu,zv->yzuv", base - discarded, same) + np.einsum("yzv,uv->yzuv", jump, same)


class State(NamedTuple):
    position: Any


class Matrix(NamedTuple):
    """A transition matrix, with BlackJAX's interface."""

    init: Any
    step: Any

    @classmethod
    def of(cls, matrix):
        def step(key, state):
            edges = lookup(np.cumsum(matrix, axis=1)[:, :-1], state.position)
            return State(jnp.sum(jax.random.uniform(key) >= edges).astype(edges.dtype)), None

        return cls(State, step)


class RingState(NamedTuple):
    point: Any
    logdensity: Any


@pytree_dataclass
class Ring(Kernel):
    """Metropolis with the proposal `ring(reach)`, split into phases as the library's kernels are."""

    reach: Any
    scale = None
    uses_gradient = False

    def start(self, point, evaluation):
        return RingState(point, evaluation.logdensity)

    def propose(self, state, normal, uniform):
        return (state.point + jnp.where(normal > 0, self.reach, -self.reach)) % SIZE, state

    def absorb(self, state, point, evaluation, uniform):
        accepted = jnp.log(uniform[0]) < evaluation.logdensity - state.logdensity
        return select(accepted, self.start(point, evaluation), state), Outcome(jnp.bool_(True), accepted)


def largest_z(counts, exact):
    """Compare counts of transitions, from rows to columns, with a matrix. An impossible one gives infinity."""
    visits = counts.sum(axis=1, keepdims=True)
    assert visits[visits > 0].min() > 500, "too few visits for the comparison to say anything"
    exact = np.clip(exact, 0, 1)
    return np.max(abs(counts - visits * exact) / np.sqrt(visits * exact * (1 - exact) + 1e-6))


def count_transitions(states, size):
    return np.bincount(states[:-1] * size + states[1:], minlength=size**2).reshape(size, size)
