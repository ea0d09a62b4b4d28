"""Would BlackJAX's adjusted microcanonical kernel (Robnik, Cohn-Gordon and Seljak 2025) beat split HMC behind our maps?

Each kernel gets the best of a grid of steps and lengths. Tours pay for the slowest coordinate or square, and annealing
for the log ratio, so the cost of an independent draw of each is measured.
"""

import itertools

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jaxsamplers as js
from benchmarks import hierarchies, latent
from benchmarks.harness import Table
from jaxsamplers.auto.explore.walks import autocorrelation_time
from jaxsamplers.auto.fit.whole import pull
from jaxsamplers.kernels.split import Step

CHAINS, TRANSITIONS = 16, 60
STEPS, COUNTS = (0.2, 0.35, 0.6, 1.0), (2, 4, 8)  # in radians, and of gradients in a trajectory


def split(logdensity, key, point, size, count):
    """One transition."""
    (first, second), evaluate = jax.random.split(key), jax.value_and_grad(logdensity)

    def at(point):
        value, gradient = evaluate(point)
        return (point, value, gradient + point), gradient + point

    def leap(_, state):
        return Step.split(size).take(state[0][0], state[1], state[0][2], at)

    start, momentum = at(point)[0], jax.random.normal(first, point.shape)
    end, last = jax.lax.fori_loop(0, count, leap, (start, momentum))
    gain = end[1] - start[1] - jnp.sum(last**2 - momentum**2) / 2
    return jnp.where(jnp.log(jax.random.uniform(second)) < gain, end[0], point)


def microcanonical(logdensity, key, point, size, count):
    """Its speed is 1 where HMC's is √d, and a step of McLachlan's integrator takes two gradients."""
    kernel, state = blackjax.mcmc.adjusted_mclmc.build_kernel(), blackjax.mcmc.adjusted_mclmc.init(point, logdensity)
    return kernel(key, state, logdensity, 2 * size * len(point) ** 0.5, (count // 2,))[0].position


def costs(kernel, logdensity, points):
    @jax.jit
    def walk(size, count):
        def transition(points, key):
            jitter = jax.random.uniform(key, minval=0.7, maxval=1.2)
            keys = jax.random.split(key, len(points))
            points = jax.vmap(lambda key, point: kernel(logdensity, key, point, jitter * size, count))(keys, points)
            return points, (points, jax.vmap(logdensity)(points) + jnp.sum(points**2, axis=1) / 2)

        return jax.lax.scan(transition, points, jax.random.split(jax.random.key(1), TRANSITIONS))[1]

    found = []
    for size, count in itertools.product(STEPS, COUNTS):
        seen, ratios = map(np.asarray, walk(size, count))
        series = np.concatenate([seen, seen**2], axis=2), ratios[..., None]
        found.append([count * autocorrelation_time(each).max() for each in series])
    return np.min(found, axis=0)


def row(name, problem):
    result = js.estimate(jax.random.key(0), **problem, target_ess=2000, progress=False)
    transport, target = result._map.transport, result.sampler.target
    transport = type(transport)(**vars(transport) | {"non_centring": result.sampler.transport.non_centring})
    points, transport = pull(transport, result._map.positions[:CHAINS]), result.sampler.transport

    def logdensity(point):
        position, log_jacobian = transport.forward(point)
        return target.raw(position) + log_jacobian

    (tour, level), (other_tour, other_level) = (costs(kernel, logdensity, points) for kernel in (split, microcanonical))
    found = {"model": name, "dimension": target.dimension, "tours: split": tour, "microcanonical": other_tour}
    return found | {"annealing: split": level, "microcanonical ": other_level}


def run(quick):
    problems = {"a hierarchy": hierarchies.simulated(6 if quick else 500).arguments}
    for name in () if quick else ("series, counts", "series, heavy tails", "bases"):
        problems[name] = js.from_numpyro(latent.build(name))
    return [Table("Gradients for an independent draw, behind the map", [row(*item) for item in problems.items()])]
