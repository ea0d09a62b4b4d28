"""The public particle algorithms, after Lee, Doucet and Łatuszyński (2014), sections 5.2, 5.4 and 6.3.

They work under `jit` and `vmap`. Nothing can be raised there, so a failure shows in `log_evidence` alone:
-inf if every particle died, and NaN for a NaN potential.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamplers.base import checks, random
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.tracing import TracedFunction
from jaxsamplers.base.trees import PyTree, as_float, select
from jaxsamplers.engine.runner import trace_fn
from jaxsamplers.smc import backward, resampling
from jaxsamplers.smc.functions import Bound
from jaxsamplers.smc.model import FeynmanKac, Model, particle_count, prepare
from jaxsamplers.smc.sweep import Sweep, append, check, sweep


class Particles(NamedTuple):
    """Every particle of one run.

    Attributes:
        states: with leading axes (horizon, num_particles).
        ancestors: `ancestors[t, i]` is the index at time t of the parent of particle i at time t + 1.
        log_weights: the log-potentials, of shape (horizon, num_particles).
        log_increments: the log of the mean potential at each time.
        log_evidence: their sum. From `particle_filter`, its exponential is unbiased for the evidence.
    """

    states: PyTree
    ancestors: Array
    log_weights: Array
    log_increments: Array
    log_evidence: Array


class PathState(NamedTuple):
    position: PyTree


class PathInfo(NamedTuple):
    log_increments: Array
    log_evidence: Array


class PathKernel(NamedTuple):
    init: Callable[[PyTree], PathState]
    step: Callable[[Array, PathState], tuple[PathState, PathInfo]]


def _checked(log_increments: Array, size: int) -> None:
    if not checks.is_traced(log_increments):
        check(log_increments, size)


def _as_path(model: Model, path: PyTree, name: str) -> PyTree:
    """Check a path's shapes and, where its values are known, that the model allows it."""

    def cast(state: Any, leaf: Any) -> Array:
        leaf, shape = jnp.asarray(leaf, state.dtype), (model.horizon, *state.shape)
        if leaf.shape != shape:
            raise ValueError(f"{name} must hold one state for each time, of shape {shape}, not {leaf.shape}")
        return leaf

    path = jax.tree.map(cast, model.initial.output, path)
    if not checks.is_traced(path):
        impossible = _impossible(model, path)
        if not checks.is_traced(impossible) and np.any(impossible):
            raise ValueError(f"{name} has zero potential at time {np.argmax(impossible)}: start from a possible path")
    return path


@jax.jit
def _impossible(model: Model, path: PyTree) -> Array:
    return jax.vmap(model.log_potential)(lax.iota(np.int32, model.horizon), path) == -jnp.inf


@jax.jit(static_argnums=2)
def _particles(key: Array, model: Model, size: int, reference: PyTree) -> Particles:
    run = sweep(key, model, size, reference, keep_potentials=True)
    states = append(run.history, run.last)
    return Particles(states, run.parents, run.log_potentials, run.log_increments, run.log_evidence)


def particle_filter(key: Array, model: FeynmanKac, *, num_particles: int) -> Particles:
    """The particle filter with multinomial resampling (algorithm 7).

    Raises:
        SamplingError: if every particle dies, or a potential is NaN.
    """
    size = particle_count(num_particles)
    particles = _particles(checks.key(key), prepare(model), size, None)
    _checked(particles.log_increments, size)
    return particles


def conditional_smc(key: Array, model: FeynmanKac, reference: PyTree, *, num_particles: int) -> Particles:
    """Conditional SMC (algorithm 9): a filter in which particle 0 follows the `reference` path."""
    size, prepared = particle_count(num_particles), prepare(model)
    particles = _particles(checks.key(key), prepared, size, _as_path(prepared, reference, "reference"))
    _checked(particles.log_increments, size)
    return particles


@jax.jit
def _pick(key: Array, particles: Particles) -> PyTree:
    last = jax.tree.map(lambda leaf: leaf[-1], particles.states)
    weights, _ = resampling.normalise(particles.log_weights[-1])
    return Sweep(particles.states, particles.ancestors, last, weights, particles.log_increments, None).pick(key)


def pick_path(key: Array, particles: Particles) -> PyTree:
    """The lineage of one particle, chosen by its last weight (algorithm 8). From a filter it is not exact."""
    if not isinstance(particles, Particles):
        raise TypeError(f"particles must come from particle_filter or conditional_smc, not {type(particles).__name__}")
    return _pick(checks.key(key), particles)


@jax.jit(static_argnums=2)
def _move(key: Array, model: Model, size: int, path: PyTree) -> tuple[PathState, PathInfo]:
    sweep_key, pick_key = random.split(key)
    run = sweep(sweep_key, model, size, path)
    return PathState(run.pick(pick_key)), PathInfo(run.log_increments, run.log_evidence)


@jax.jit(static_argnums=3)
def _move_backward(key: Array, model: Model, density: Bound, size: int, path: PyTree) -> tuple[PathState, PathInfo]:
    paths, (log_increments,), valid = backward.move(key, model, density, size, jax.tree.map(lambda x: x[None], path))
    log_evidence = jnp.where(valid, log_increments.sum(), jnp.nan)
    return PathState(jax.tree.map(lambda leaf: leaf[0], paths)), PathInfo(log_increments, log_evidence)


def iterated_conditional_smc(
    model: FeynmanKac, *, num_particles: int, log_transition: Callable[..., Any] | None = None
) -> PathKernel:
    """The Markov kernel that runs conditional SMC and picks a path. It keeps the model's law invariant.

    It has BlackJAX's interface: `init(path)`, and `step(key, state) -> (state, info)`. The path is
    `state.position`, and `info` has the sweep's `log_increments` and `log_evidence`.

    Given `log_transition(t, previous, state, *args)`, the log-density of the model's transition, it picks the path by
    backward sampling. A few particles then move every state of a long series.
    """
    size, prepared = particle_count(num_particles), prepare(model)
    density = None if log_transition is None else backward.transition_density(log_transition, prepared)

    def step(key: Array, state: PathState) -> tuple[PathState, PathInfo]:
        if density is None:
            state, info = _move(checks.key(key), prepared, size, state.position)
        else:
            state, info = _move_backward(checks.key(key), prepared, density, size, state.position)
        _checked(info.log_increments, size)
        if not checks.is_traced(info) and np.isnan(info.log_evidence):
            raise SamplingError("log_transition was NaN, or -inf for a move that transition made")
        return state, info

    return PathKernel(lambda path: PathState(_as_path(prepared, path, "path")), step)


@jax.jit(static_argnums=(2, 4))
def average_all(key: Array, model: Model, size: int, path: PyTree, fn: TracedFunction | None) -> tuple[PyTree, Array]:
    """Equation 27, and the log-increments of its sweep."""
    run = sweep(key, model, size, path)
    values = jax.vmap(fn or (lambda path: path), 1)(run.paths(lax.iota(np.int32, size)))

    def average(leaf: Array) -> Array:
        weights = run.weights.reshape(-1, *(1,) * (leaf.ndim - 1))
        return jnp.sum(weights * jnp.where(weights > 0, as_float(leaf), 0.0), axis=0)

    averages = jax.tree.map(average, values)
    failed = jax.tree.map(lambda leaf: leaf * jnp.nan, averages)
    return select(jnp.isfinite(run.log_evidence), averages, failed), run.log_increments


def all_particle_average(
    key: Array, model: FeynmanKac, path: PyTree, *, num_particles: int, fn: Callable[[PyTree], PyTree] | None = None
) -> PyTree:
    """The weighted average of `fn` over every lineage of one conditional sweep from `path` (equation 27).

    If `path` is an exact draw, this is unbiased for any particle count. By default `fn` is the path itself.
    """
    size, prepared = particle_count(num_particles), prepare(model)
    path = _as_path(prepared, path, "path")
    traced_fn = None if fn is None else trace_fn(fn, path)
    averages, log_increments = average_all(checks.key(key), prepared, size, path, traced_fn)
    _checked(log_increments, size)
    return averages
