"""A target on which teleporting pays: twenty separated modes in ten dimensions, against rivals tuned over grids.

The modes are unit Gaussians at ±6 on each axis, and those on the positive side have twice the weight. The law φ is
the Gaussian with the target's mean and average variance. The covariance's eigenvalues are within 10% of one another,
so a mass matrix could not help the rivals. Their chains start from exact draws and pay for no burn-in.

An ESS is for the mean of x, averaged over the coordinates. A value with its gradient counts as one evaluation, and so
does a rejected draw from φ. Each grid's best is run again with a new key, so that luck does not flatter it. A chain
that never changes mode still counts as one draw, which flatters the slowest rivals.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

import jaxsamplers as js
from benchmarks.harness import Table
from jaxsamplers.base import random
from jaxsamplers.base.trees import select

DIMENSION, RADIUS, CHAINS, DRAWS = 10, 6.0, 64, 100_000
CENTRES = RADIUS * np.vstack([np.eye(DIMENSION), -np.eye(DIMENSION)])
WEIGHTS = np.repeat([2.0, 1.0], DIMENSION) / (3 * DIMENSION)
MEAN = WEIGHTS @ CENTRES
VARIANCE = 1 + WEIGHTS @ (CENTRES - MEAN) ** 2
LAW = js.distributions.gaussian(MEAN, VARIANCE.mean())
#: Finer near 2, the limit of stability, where a trajectory in resonance with a mode can swing into another.
LEAPFROG_STEPS = (0.7, 1.0, 1.3, 1.4, 1.5, 1.6, 1.7, 1.75, 1.85, 1.95)


def logdensity(x):
    closeness = logsumexp(RADIUS * jnp.concatenate([x, -x]) + np.log(WEIGHTS))
    return closeness - (x @ x + RADIUS**2 + DIMENSION * math.log(2 * math.pi)) / 2


def exact_draws(key, count):
    mode_key, noise_key = jax.random.split(key)
    return jax.random.choice(mode_key, CENTRES, (count,), p=WEIGHTS) + jax.random.normal(noise_key, (count, DIMENSION))


@jax.jit(static_argnums=1)
def weighed_draws(key, count):
    """Exact draws, and p / φ at each."""
    draws = exact_draws(key, count)
    return draws, jnp.exp(jax.vmap(lambda x: logdensity(x) - LAW.logdensity(x))(draws))


def teleporting(key, budget, step, log_constant):
    """The ESS for an evaluation, and the root mean square of the errors over their standard errors."""
    sampler = js.kkt.hybrid(logdensity, js.kernels.mala(step), LAW, log_constant=log_constant)
    # An excursion and its rejections cost (1 + c) / E α evaluations, which sets how many fit the budget.
    (size_key, key), constant = jax.random.split(key), math.exp(log_constant)
    count = budget * np.minimum(1, constant / np.asarray(weighed_draws(size_key, DRAWS)[1])).mean() / (1 + constant)
    result = js.run(key, sampler, num_replicates=int(count), num_draws=0, progress=False)
    efficiency = np.mean(VARIANCE) / np.mean(result.stderr**2) / result.num_evaluations
    return efficiency, np.sqrt(np.mean(((result.mean - MEAN) / result.stderr) ** 2))


@jax.jit
def chain_means(key, kernel, transitions, leaps):
    """Each transition of `kernel` is followed by `leaps` independence proposals from φ, and every state is averaged."""
    chain = kernel.bind(logdensity)

    def leap(_, carry):
        key, state, total = carry
        key, draw_key, accept_key = random.split(key, 3)
        proposed = chain.init(MEAN + math.sqrt(VARIANCE.mean()) * random.normal(draw_key, (DIMENSION,)))
        new, old = (each.logdensity - LAW.logdensity(each.position) for each in (proposed, state))
        state = select(jnp.log(random.uniform(accept_key)) < new - old, proposed, state)
        return key, state, total + state.position

    def transition(_, carry):
        key, step_key = random.split(carry[0])
        state = chain.step(step_key, carry[1])[0]
        return jax.lax.fori_loop(0, leaps, leap, (key, state, carry[2] + state.position))

    def one(key, start):
        total = jax.lax.fori_loop(0, transitions, transition, (key, chain.init(start), 0 * start))[2]
        return total / (transitions * (1 + leaps))

    start_key, key = jax.random.split(key)
    return jax.vmap(one)(jax.random.split(key, CHAINS), exact_draws(start_key, CHAINS))


def chains(key, budget, kernel, leaps=0):
    """As `teleporting`, with an ESS from the chains' squared errors about the exact mean."""
    cost = int(getattr(kernel, "num_steps", 1)) + leaps
    transitions = budget // (CHAINS * cost)
    errors = np.asarray(chain_means(key, kernel, transitions, leaps)) - MEAN
    z = errors.mean(axis=0) / errors.std(axis=0, ddof=1) * math.sqrt(CHAINS)
    return np.mean(VARIANCE) / np.mean(errors**2) / (transitions * cost), np.sqrt(np.mean(z**2))


def importance_sampling(key):
    """The limit of the self-normalised estimator's ESS, whose variance is the target's mean of (p / φ) (x - mean)²."""
    draws, ratios = jax.device_get(weighed_draws(key, DRAWS))
    return float(np.mean(VARIANCE) / np.mean(ratios[:, None] * (draws - MEAN) ** 2))


def grids(quick):
    """For each sampler, how to score a setting, and the settings."""
    rwm, mala, hmc = js.kernels.rwm, js.kernels.mala, js.kernels.hmc
    found = {
        "KKT around MALA": (
            teleporting,
            [{"step": step, "log_constant": level} for step in (0.8, 1.1, 1.4) for level in (-1.5, 0.0, 1.5)],
        ),
        "MALA": (
            lambda key, budget, step: chains(key, budget, mala(step)),
            [{"step": step} for step in (0.6, 0.8, 1.0, 1.2, 1.4, 1.7, 2.0, 2.5, 3.0)],
        ),
        "random walk": (
            lambda key, budget, step: chains(key, budget, rwm(step)),
            [{"step": step} for step in (0.5, 0.75, 1.0, 1.3, 1.6, 2.0, 2.5, 3.0, 4.0)],
        ),
        "HMC": (
            lambda key, budget, step, length: chains(key, budget, hmc(step, length)),
            [{"step": step, "length": length} for step in LEAPFROG_STEPS for length in (2, 3, 4, 6)],
        ),
        "MALA with independence proposals from φ": (
            lambda key, budget, step, leaps: chains(key, budget, mala(step), leaps),
            [{"step": step, "leaps": leaps} for step in (0.8, 1.1, 1.4) for leaps in (1, 4, 16)],
        ),
    }
    return {name: (score, grid[4:5]) for name, (score, grid) in list(found.items())[:2]} if quick else found


def run(quick):
    trial, final = (200_000, 200_000) if quick else (1_000_000, 6_000_000)
    keys, rows = iter(jax.random.split(jax.random.key(0), 100)), []
    for name, (score, grid) in grids(quick).items():
        best = grid[np.argmax([score(next(keys), trial, **setting)[0] for setting in grid])]
        efficiency, z = score(next(keys), final, **best)
        rows.append((name, len(grid), ", ".join(f"{key} {value:g}" for key, value in best.items()), efficiency, z))
    rows.append(("importance sampling from φ", None, None, importance_sampling(next(keys)), None))
    rows = [
        {
            "sampler": name,
            "settings tried": tried,
            "the best": best,
            "ESS for 1,000 evaluations": 1000 * efficiency,
            "KKT's gain": rows[0][3] / efficiency,
            "rms z": z,
        }
        for name, tried, best, efficiency, z in rows
    ]
    return [Table(f"Twenty modes in ten dimensions, with {final:,} evaluations a row", rows)]
