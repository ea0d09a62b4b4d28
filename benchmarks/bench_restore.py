"""Brownian Restore's speed and memory, and the cost of the Laplacian."""

import math

import jax
import jax.numpy as jnp
import numpy as np

import jaxsamplers as js
from benchmarks.harness import Table, in_fresh_process, quietly, timed
from jaxsamplers.base.compiling import compiled
from jaxsamplers.base.trees import as_float
from jaxsamplers.engine.vectorise.replay import map_lanes
from jaxsamplers.examples.regression import logistic_logdensity
from jaxsamplers.restore.diffusions.rates import make_rate
from jaxsamplers.targets.target import make_target

LOG_CONSTANT, BOUND = 2.07, 100.0
PRECISION = np.linalg.inv([[1.2, 0.4], [0.4, 0.8]])
LOG_TWO_PI = math.log(2 * math.pi)


def ours(tours, x64=True):
    """Each contender is a function of a key that runs its tours and returns the evidence."""
    with jax.enable_x64(x64):
        law, logdensity = js.distributions.gaussian(np.zeros(2)), js.examples.get("gaussian").logdensity
        sampler = js.restore.diffusion(logdensity, law, log_constant=LOG_CONSTANT, rate_bound=BOUND)

    def call(key):
        # About one rate in 60,000 is truncated, in every contender alike.
        with jax.enable_x64(x64):
            return math.exp(quietly(key, sampler, tours, num_draws=4000).log_evidence)

    return call


def plain_vmap(tours, lanes=1024):
    logdensity = js.examples.get("gaussian").logdensity

    def event(carry):
        key, point, count, total, _ = carry
        key, wait_key, move_key, coin_key = jax.random.split(key, 4)
        point += jnp.sqrt(jax.random.exponential(wait_key) / BOUND) * jax.random.normal(move_key, (2,))
        value, gradient = jax.value_and_grad(logdensity)(point)
        rate = (gradient @ gradient + jnp.trace(jax.hessian(logdensity)(point))) / 2
        rate += jnp.exp(LOG_CONSTANT - LOG_TWO_PI - point @ point / 2 - value)
        return key, point, count + 1, total + point, jax.random.uniform(coin_key) * BOUND >= rate

    def tour(key):
        key, start_key = jax.random.split(key)
        first = (key, jax.random.normal(start_key, (2,)), 0, jnp.zeros(2), True)
        return jax.lax.while_loop(lambda carry: carry[4], event, first)[2:4]

    many = jax.jit(lambda key: jax.lax.map(jax.vmap(tour), jax.random.split(key, (tours // lanes, lanes))))
    return lambda key: math.exp(LOG_CONSTANT) * np.mean(np.asarray(many(key)[0])) / BOUND


def scalar_loop(tours):
    import numba

    @numba.njit(fastmath=True)
    def loop(rng, tours, a, b, c):
        count, first, second = 0, 0.0, 0.0
        for _ in range(tours):
            x, y, going = rng.standard_normal(), rng.standard_normal(), True
            while going:
                spread = math.sqrt(rng.standard_exponential() / BOUND)
                x, y = x + spread * rng.standard_normal(), y + spread * rng.standard_normal()
                u, v = a * x + b * y, b * x + c * y
                rate = (u * u + v * v - a - c) / 2 + math.exp(
                    LOG_CONSTANT - LOG_TWO_PI + (x * (u - x) + y * (v - y)) / 2
                )
                count, first, second = count + 1, first + x, second + y
                going = rng.random() * BOUND >= rate
        return count, first, second

    def call(key):
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        return math.exp(LOG_CONSTANT) * loop(rng, tours, *PRECISION[np.triu_indices(2)])[0] / (BOUND * tours)

    return call


def speed(quick):
    many, few = (20_480, 1024) if quick else (1_000_000, 10_240)
    contenders = {
        "plain vmap of whole tours, float64": (plain_vmap(few), few),
        "scalar Numba loop, float64": (scalar_loop(many), many),
        "jaxsamplers, float64": (ours(many), many),
    }
    if not quick:
        contenders["jaxsamplers, float32"] = (ours(many, x64=False), many)
    # Taking turns lets every contender see the same neighbours.
    turns = [
        {name: timed(call, warm=turn == 0) for name, (call, _) in contenders.items()}
        for turn in range(1 if quick else 5)
    ]
    rates = {name: np.array([tours / turn[name][1] for turn in turns]) for name, (_, tours) in contenders.items()}
    plain, scalar, *_ = rates.values()
    rows = [
        {
            "sampler": name,
            "tours a second": np.median(rate),
            "times plain vmap": np.median(rate / plain),
            "times Numba": np.median(rate / scalar),
            "evidence (5.61985)": f"{turns[0][name][0]:.4f}",
        }
        for name, rate in rates.items()
    ]
    return Table("Brownian Restore on a 2-d Gaussian, one core", rows)


def log_gamma(x):
    return jnp.sum(3 * x - jnp.exp(x))


def _gradients(rate, points):
    return map_lanes(jax.value_and_grad(rate.target.raw), points)


def _rates(rate, points):
    return map_lanes(rate, points)


def seconds_a_point(function, rate, points):
    """Many batches run in one call, so that dispatch does not count."""

    def batches(rate, points):
        return jax.lax.map(lambda batch: function(rate, batch), points)

    return timed(lambda _: compiled(batches)(rate, points), repeats=5)[1] / (len(points) * points.shape[-1])


def laplacian_cost(quick):
    rng, rows = np.random.default_rng(0), []
    for dimension in (10,) if quick else (10, 25, 100):
        design = as_float(rng.standard_normal((683, dimension)) / math.sqrt(dimension))
        targets = {"logistic, 683 rows": (logistic_logdensity, (design,), 4), "log-gamma": (log_gamma, (), 64)}
        for name, (logdensity, args, batches) in targets.items():
            dynamics = js.restore.brownian(scale=np.tril(rng.standard_normal((dimension, dimension))))
            rate = jax.device_put(make_rate(make_target(logdensity, np.zeros(dimension), args), dynamics))
            points = jnp.asarray(rng.standard_normal((batches, dimension, 64)))
            gradient, whole = (seconds_a_point(function, rate, points) for function in (_gradients, _rates))
            rows.append(
                {"target": name, "dimension": dimension, "gradient, µs": 1e6 * gradient, "gradients": whole / gradient}
            )
    title = "The partial rate's cost in gradients, with a dense scale"
    return Table(title, rows, plot=("dimension", "gradients"), log_axes="xy", group="target")


def evidence_from(tours):
    return ours(tours)(jax.random.key(0))


def memory():
    rows = []
    for tours in (30_000, 3_000_000):
        evidence, peak = in_fresh_process(evidence_from, tours)
        rows.append({"tours": tours, "peak memory, MB": peak, "evidence (5.61985)": f"{evidence:.4f}"})
    return Table("Brownian Restore's memory", rows)


def run(quick):
    return [speed(quick), laplacian_cost(quick), *([] if quick else [memory()])]
