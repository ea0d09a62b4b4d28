"""The bouncy particle sampler against pdmp-jax, and its memory as paths grow.

Both sides use automatic bounds, one whitening and one refreshment rate, and neither pays for compilation.
pdmp-jax runs with its default grid of 10 points, and a faster one of 5. It pins an old jax, so install it by
`pip install --no-deps pdmp-jax` and `pip install jaxtyping jax-tqdm seaborn`.
"""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxsamplers as js
from benchmarks.harness import Table, in_fresh_process, timed

DIMENSION = 10


def gaussian(x):
    return -jnp.sum(x**2) / 2


def whitened_breast_cancer():
    logdensity = js.examples.get("breast-cancer").logdensity
    energy = jax.jit(jax.value_and_grad(lambda x: -logdensity(x)))
    mode = optimize.minimize(energy, np.zeros(DIMENSION), jac=True).x
    scale = np.linalg.cholesky(np.linalg.inv(-jax.jit(jax.hessian(logdensity))(mode)))
    return lambda z: logdensity(mode + scale @ z)


def ours(logdensity, duration):
    start = js.distributions.gaussian(np.zeros(DIMENSION))
    return js.pdmp.sampler(logdensity, js.pdmp.bouncy_particle(1.0), start, duration=duration)


def their_rate(logdensity, grid_size, paths, events):
    """Effective samples a second, from the spread of exact time averages over independent paths."""
    import pdmp_jax

    def moments(key):
        sampler = pdmp_jax.BouncyParticle(DIMENSION, jax.grad(lambda x: -logdensity(x)), grid_size, refresh_rate=1.0)
        seed, (point, velocity) = jax.random.bits(key) // 2, jax.random.normal(key, (2, DIMENSION))
        path = sampler.sample_skeleton(events, point, velocity, seed, verbose=False)
        shares, start, end = jnp.diff(path.t) / path.t[-1], path.x[:-1], path.x[1:]
        return shares @ (start + end) / 2, shares @ (start**2 + start * end + end**2) / 3

    (means, squares), seconds = timed(jax.jit(lambda key: jax.lax.map(moments, jax.random.split(key, paths))))
    variance = squares.mean(axis=0) - means.mean(axis=0) ** 2
    return float(paths / np.mean(means.var(axis=0, ddof=1) / variance)) / seconds


def speed(name, logdensity, paths, quick):
    duration = 20.0 if quick else 150.0
    sampler = ours(logdensity, duration)
    result, seconds = timed(lambda key: js.run(key, sampler, num_replicates=paths, num_draws=0, progress=False), 2)
    rate, events = 1 / np.mean(1 / result.ess) / seconds, result.diagnostics["events"]
    default = coarse = None
    if importlib.util.find_spec("pdmp_jax") and not quick:
        default, coarse = (their_rate(logdensity, grid, paths // 4, events // paths) for grid in (10, 5))
    return {
        "target": name,
        "ESS/s": rate,
        "over pdmp-jax": default and rate / default,
        "over its coarse grid": coarse and rate / coarse,
        "evaluations an event": result.num_evaluations / events,
        "violations": result.diagnostics["bound_violations"],
    }


def events_in(duration):
    result = js.run(jax.random.key(0), ours(gaussian, duration), num_replicates=32, progress=False)
    return result.diagnostics["events"]


def memory(duration):
    events, peak = in_fresh_process(events_in, duration)
    return {"duration": duration, "events": events, "peak MB": peak}


def run(quick):
    rows = [speed("10-d Gaussian", gaussian, 64 if quick else 1024, quick)]
    if not quick:
        rows.append(speed("breast cancer", whitened_breast_cancer(), 128, quick))
    return [
        Table("Bouncy particle sampler: effective samples a second", rows),
        Table(
            "Bouncy particle sampler: memory", [memory(duration) for duration in ((100,) if quick else (200, 20_000))]
        ),
    ]
