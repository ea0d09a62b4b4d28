"""Whether Adaptive Restore as published converges: McKimm et al., sections 5.1 and 5.5.

Section 5.1 counts the processes whose estimate is above the exact answer, which should be half of them. Its 200
processes take 1.5 × 10¹⁰ steps, so the rows here are shorter, and show the trend. `transformed_beta(1.0, 1000.0)` is
the paper's own run.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

import jaxsamplers as js
from benchmarks.harness import Table

BREACHES = ("overflows", "truncated_rates", "truncated_additions", "undefined_rates")


@jax.jit(static_argnums=2)
def _processes(key, sampler, count, max_steps):
    """Each process's own sums, which `js.run` would pool. Outputs stop once its duration has ended."""

    def step(index, carry):
        states, sums, ended, breaches = carry
        keys = jax.random.split(jax.random.fold_in(key, index), count)
        states, info = jax.vmap(sampler.step)(keys, states)
        powers = jnp.stack([jnp.ones(count), info.point.mean(axis=1), jnp.mean(info.point**2, axis=1)])
        breaches += sum(jnp.sum(info.counters[name] & ~ended) for name in BREACHES)
        return states, sums + info.weight * powers, ended | info.done, breaches

    first = jax.vmap(sampler.init)(jax.random.split(key, count)), jnp.zeros((3, count)), jnp.zeros(count, bool), 0
    return jax.lax.fori_loop(0, max_steps, step, first)[1:]


def moments(sampler, count):
    """The first two moments of a coordinate, from each of so many processes."""
    sums, ended, breaches = jax.device_get(_processes(jax.random.key(0), sampler, count, sampler.max_steps))
    if breaches or not ended.all():
        raise RuntimeError(f"{breaches} rates or additions broke a bound, and {np.sum(~ended)} processes did not end")
    return sums[1:] / sums[0]


def summary(name, estimates, exact):
    return {
        f"{name}: processes above": int(np.sum(estimates > exact)),
        f"{name}: bias": estimates.mean() - exact,
        f"{name}: its stderr": estimates.std(ddof=1) / math.sqrt(len(estimates)),
    }


def transformed_beta(share, dominance_time, count=200):
    """The paper's settings, with this share of its times. The store gains 0.19 points in a unit of time."""
    example = js.examples.get("transformed-beta")
    sampler = js.restore.adaptive(
        example.logdensity,
        js.distributions.gaussian(0.5),
        rate_bound=2.0,
        addition_bound=0.5,
        output_rate=10.0,
        dominance_time=dominance_time,
        burn_in=5e6 * share,
        duration=1e6 * share,
        capacity=math.ceil(1.5e6 * share) + 200,
    )
    first, second = moments(sampler, count)
    times = {"burn-in": 5e6 * share, "a": dominance_time}
    return times | summary("mean", first, 0.0) | summary("square", second, example.sd**2)


def bivariate_t(time, mesh, count=200):
    """The paper gives only the two bounds. The rest is its advice in section 3.1, with a shorter a."""
    example = js.examples.get("bivariate-t")
    sampler = js.restore.adaptive(
        example.logdensity,
        js.distributions.gaussian(np.zeros(2)),
        rate_bound=1.55,
        addition_bound=1.2,
        mesh=mesh,
        dominance_time=10.0,
        burn_in=time,
        duration=time,
        capacity=math.ceil(time) + 200,
    )
    squares, exact = moments(sampler, count)[1], example.sd[0] ** 2
    row = {"burn-in and duration, each": time, "output": "mesh" if mesh else "Poisson"}
    return row | summary("square", squares, exact) | {"error of one process": np.sqrt(np.mean((squares - exact) ** 2))}


def run(quick):
    betas = [(1e-5, 10.0)] if quick else [(1e-4, 1000.0), (1e-3, 1000.0), (1e-2, 1000.0), (1e-2, 10.0)]
    students = [(50.0, True)] if quick else [(300.0, False), (3000.0, False), (30_000.0, False), (30_000.0, True)]
    return [
        Table("The transformed beta, where the paper has 106 and 98 of 200", [transformed_beta(*row) for row in betas]),
        Table("The bivariate t, whose variance is 1.25, over 200 processes", [bivariate_t(*row) for row in students]),
    ]
