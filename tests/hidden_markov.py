"""A hidden Markov model small enough to enumerate, and a chi-square test of whole draws."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsamplers as js

#: The two-sided chance of four standard errors, as in `tests.exact`.
LEAST_P = 6e-5
FIRST = np.array([0.5, 0.3, 0.2])
MOVES = np.array([[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.3, 0.2, 0.5]])
POTENTIALS = np.array([[0.3, 0.6, 1.0], [1.0, 0.0, 0.4], [0.3, 1.0, 0.6]])
PATHS = np.array(list(itertools.product(range(3), repeat=3)))
_MASS = FIRST[PATHS[:, 0]] * MOVES[PATHS[:, :-1], PATHS[:, 1:]].prod(1) * POTENTIALS[np.arange(3), PATHS].prod(1)
EVIDENCE = _MASS.sum()
LAW = _MASS / EVIDENCE


def choose(key, chances):
    return jnp.sum(jax.random.uniform(key) > jnp.cumsum(chances)[:-1])


# The copies keep JAX from reusing a constant that it converted in the other precision.
def _initial(key, potentials):
    return choose(key, FIRST.copy())


def _transition(key, time, state, potentials):
    return choose(key, jnp.array(MOVES.copy())[state])


def _log_potential(time, state, potentials):
    return jnp.log(potentials[time, state])


def model(potentials=POTENTIALS):
    return js.FeynmanKac(_initial, _transition, _log_potential, 3, args=(potentials,))


def p_value(outcomes, law):
    """Pearson's test, which must have enough draws to see an error. An impossible outcome fails it."""
    counts, possible = np.bincount(np.asarray(outcomes), minlength=len(law)), law > 0
    assert counts.sum() * law[possible].min() > 10
    return 0.0 if counts[~possible].any() else stats.chisquare(counts[possible], counts.sum() * law[possible]).pvalue


def path_p_value(paths):
    return p_value(np.asarray(paths) @ [9, 3, 1], LAW)
