"""How cost grows with dimension, data, replicates and lanes, and what the engine adds to the target's own cost."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsamplers as js
from benchmarks import hard_targets, posteriors
from benchmarks.harness import Table, in_fresh_process, timed
from jaxsamplers.base.names import flat
from jaxsamplers.base.trees import as_float
from jaxsamplers.examples.regression import breast_cancer_design, logistic_logdensity


def measure(logdensity, start, **options):
    result, seconds = timed(lambda key: js.estimate(key, logdensity, start, progress=False, **options))
    return {
        "method": result.method,
        "seconds": seconds,
        "evaluations an effective sample": result.num_evaluations / flat(result.ess).min(),
        "lane use %": 100 * result.diagnostics["lane_use"],
    }


def dimension(quick):
    rows = []
    for size in (2,) if quick else (2, 10, 50, 200, 1000):
        example = hard_targets.skewed(size)
        rows.append({"dimension": size, **measure(example.logdensity, example.initial_position)})
    return Table("A warm `estimate` on the skewed target, by dimension", rows, ("dimension", "seconds"), "xy")


def data(quick):
    designs = [np.tile(breast_cancer_design(), (copies, 1)) for copies in ((1,) if quick else (1, 10))]
    rows = [{"rows": len(design), **measure(logistic_logdensity, np.zeros(10), args=(design,))} for design in designs]
    return Table("A warm `estimate` on breast cancer, with its rows repeated", rows)


def on_pumps(options):
    return measure(*posteriors.pumps(), **options)


def replicates(quick):
    rows = []
    for count in (10_000,) if quick else (None, 1_000_000, 10_000_000):
        row, memory = in_fresh_process(on_pumps, {"num_replicates": count})
        rows.append({"replicates": count or "default", **row, "peak MB": memory})
    return Table("A warm `estimate` on the pumps, by replicates", rows)


def lanes(quick):
    target, count = posteriors.pumps(), 10_000 if quick else 3_000_000
    widths = (256,) if quick else (16, 64, 256, 1024, 4096)
    rows = [{"lanes": width, **measure(*target, lanes=width, num_replicates=count)} for width in widths]
    return Table(f"{count:,} tours on the pumps, by lanes", rows, ("lanes", "seconds"), "xy")


def bare_seconds(evaluate, points, rounds):
    """Seconds an evaluation, in a compiled loop that does nothing else."""

    def once(_, points):
        return points + 1e-30 * sum(leaf.reshape(len(points), -1) for leaf in jax.tree.leaves(evaluate(points)))

    loop = jax.jit(lambda points: jax.lax.fori_loop(0, rounds, once, points))
    return timed(lambda _: loop(points), repeats=3)[1] / (rounds * len(points))


def overhead(quick):
    rows, example, count = [], js.examples.get("breast-cancer"), 2000 if quick else 100_000
    law = js.distributions.gaussian(example.mean, np.diag(example.sd**2) / 4)
    kernels = {
        "RWM": (js.kernels.rwm(0.3, scale=np.diag(example.sd)), example.logdensity),
        "MALA": (js.kernels.mala(0.4, scale=np.diag(example.sd)), jax.value_and_grad(example.logdensity)),
    }
    for name, (kernel, evaluate) in list(kernels.items())[: 1 if quick else None]:
        sampler = js.restore.jump(example.logdensity, kernel, law, log_constant=example.log_evidence)
        result, seconds = timed(lambda key, s=sampler: js.run(key, s, num_replicates=count, progress=False), repeats=3)
        # The floor is the best of several batch sizes, at points like those that the sampler visits.
        batches = [jnp.asarray(as_float(result.draws[:size])) for size in ((128,) if quick else (32, 128, 512))]
        floor = min(bare_seconds(jax.vmap(evaluate), batch, count // len(batch)) for batch in batches)
        step = seconds / result.num_evaluations
        rows.append({"kernel": name, "step, µs": 1e6 * step, "bare evaluation, µs": 1e6 * floor, "ratio": step / floor})
    return Table("A jump Restore step on breast cancer, against the bare batched evaluation", rows)


def run(quick):
    return [table(quick) for table in (dimension, data, replicates, lanes, overhead)]
