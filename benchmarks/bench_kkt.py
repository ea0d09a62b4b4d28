"""Kick-Kac teleportation: the two-mode target, the cost of a step against BlackJAX, and memory."""

import math

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jaxsamplers as js
from benchmarks.harness import Table, in_fresh_process, quietly, timed
from jaxsamplers import kkt

CHAINS = 256
LOG_C = math.log(1.3 / math.pi)


def mala(gamma):
    """The paper and BlackJAX give MALA's step as γ = ε²/2."""
    return js.kernels.mala(math.sqrt(2 * gamma))


def box():
    return js.distributions.custom(
        lambda key: jax.random.uniform(key, (2,), minval=-15, maxval=15),
        lambda x: jnp.where(jnp.all(abs(x) <= 15), -math.log(900), -jnp.inf),
    )


def vmapped_chains(algorithm, position, num_steps):
    """BlackJAX as a user would run it: a scan over vmapped steps, keeping only each chain's mean."""

    @jax.jit
    def run(key):
        def step(carry, key):
            states = jax.vmap(algorithm.step)(jax.random.split(key, CHAINS), carry[0])[0]
            return (states, jax.tree.map(jnp.add, carry[1], states.position)), None

        positions = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (CHAINS, *np.shape(leaf))) + 0.0, position)
        first = jax.vmap(algorithm.init)(positions), jax.tree.map(jnp.zeros_like, positions)
        return jax.tree.map(
            lambda total: total / num_steps, jax.lax.scan(step, first, jax.random.split(key, num_steps))[0][1]
        )

    return run


def two_modes(quick):
    example, key, steps = js.examples.get("two-modes"), jax.random.key(0), 200 if quick else 40_000
    sampler = kkt.memoryless(example.logdensity, mala(0.1), box(), log_constant=LOG_C)
    result = quietly(key, sampler, 1000 if quick else 60_000, fn=lambda x: x[0] > 0)
    means = vmapped_chains(blackjax.mala(example.logdensity, 0.1), example.initial_position, steps)(key)
    columns = "sampler", "states", "share in the right mode", "stderr", "rejections a teleport", "log evidence"
    states = result.num_replicates / result.diagnostics["teleport_share"]
    rejections = result.diagnostics["rejections_per_teleport"]
    rows = [
        ("exact", None, 0.5, None, 900 / (4 * math.pi) - 1, 0.0),
        ("memoryless KKT", states, float(result.mean), float(result.stderr), rejections, result.log_evidence),
        ("MALA", CHAINS * steps, float(np.mean(means[:, 0] > 0)), None, None, None),
    ]
    return Table("Two modes", [dict(zip(columns, row, strict=True)) for row in rows])


def step_cost(name, kernel, theirs, teleport_step, share, steps):
    """Rows for one target: our kernel and BlackJAX's inside Markov KKT, each against BlackJAX alone."""
    example = js.examples.get(name)
    target, start = example.logdensity, example.initial_position
    _, region, anchors = kkt.pick_level(
        jax.random.key(0), target, kernel, start, share=share, num_steps=min(steps, 300), num_chains=CHAINS
    )
    start = jax.tree.map(lambda leaf: leaf[0], anchors)
    alone = timed(vmapped_chains(theirs(target), start, steps))[1]
    rows = []
    for label, base in (("ours", kernel), ("BlackJAX's", theirs(target))):
        teleport = js.kernels.rwm(teleport_step)
        sampler = kkt.markov(target, base, teleport, region, start, anchors=anchors, num_steps=steps, burn_in=0)
        result, seconds = timed(lambda key, sampler=sampler: quietly(key, sampler, CHAINS))
        rows.append(_cost_row(name, label, result, seconds / (CHAINS * steps), alone / (CHAINS * steps)))
    return rows


def memoryless_cost(steps):
    example = js.examples.get("two-modes")
    alone = timed(vmapped_chains(blackjax.mala(example.logdensity, 0.1), example.initial_position, steps))[1]
    sampler = kkt.memoryless(example.logdensity, mala(0.1), box(), log_constant=LOG_C)
    result, seconds = timed(lambda key: quietly(key, sampler, 4 * steps))
    states = result.num_replicates / result.diagnostics["teleport_share"]
    return _cost_row("two-modes (memoryless)", "ours", result, seconds / states, alone / (CHAINS * steps))


def _cost_row(name, label, result, ours, theirs):
    return {
        "target": name,
        "base kernel": label,
        "teleports %": 100 * result.diagnostics["teleport_share"],
        "KKT ns a step": 1e9 * ours,
        "BlackJAX ns a step": 1e9 * theirs,
        "ratio": ours / theirs,
    }


def costs(quick):
    rows = [] if quick else [memoryless_cost(8192)]
    rows += step_cost("fifteen-modes", mala(0.8), lambda f: blackjax.mala(f, 0.8), 0.8, 0.3, 64 if quick else 4096)
    if not quick:
        rows += step_cost("ginzburg-landau", mala(0.05), lambda f: blackjax.mala(f, 0.05), 0.1, 0.1, 1024)
        hmc = js.kernels.hmc(0.04, 35), lambda f: blackjax.hmc(f, 0.04, jnp.ones(102), 35)
        rows += step_cost("stochastic-volatility", *hmc, 0.05, 0.63, 64)
    return Table(f"A KKT step against a step of the base kernel in BlackJAX, vmapped over {CHAINS} chains", rows)


def long_chains(num_steps):
    example = js.examples.get("two-modes")
    kernels, region = (mala(0.1), js.kernels.rwm(15.0)), kkt.level_set(-5.0)
    sampler = kkt.markov(example.logdensity, *kernels, region, np.zeros(2), num_steps=num_steps, burn_in=0)
    return quietly(jax.random.key(0), sampler, CHAINS, num_draws=4000).num_evaluations


def memory(lengths):
    runs = [(length, *in_fresh_process(long_chains, length)) for length in lengths]
    rows = [{"steps a chain": length, "evaluations": count, "peak MB": peak} for length, count, peak in runs]
    return Table(f"Memory of {CHAINS} Markov KKT chains", rows)


def run(quick):
    return [two_modes(quick), costs(quick), *([] if quick else [memory([2000, 100_000])])]
