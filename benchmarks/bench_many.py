"""`estimate_many` against BlackJAX's NUTS over the same batch, its growth, and what it asks of an accelerator."""

from unittest import mock

import jax
import numpy as np

import jaxsamplers as js
from benchmarks.batches import BATCHES
from benchmarks.harness import Table, clock, in_fresh_process
from jaxsamplers.auto.batch import launching
from jaxsamplers.base.names import rows

ESS = 1000
_FLOAT32 = {"JAX_ENABLE_X64": "0"}


def _fit(batch):
    return js.estimate_many(jax.random.key(0), **js.from_numpyro(batch.model, **batch.one(0)), data=batch.data)


def ours(name, count, checked):
    batch, start = BATCHES[name](np.random.default_rng(1), count), clock()
    fits = _fit(batch)
    seconds, (means, log_evidences) = clock() - start, batch.answers(checked)
    errors = abs(rows(fits.mean)[:checked] - means) / rows(fits.stderr)[:checked]
    misses = abs(fits.log_evidence[:checked] - log_evidences) / fits.log_evidence_stderr[:checked]
    return {
        "ours, s": seconds,
        "alone %": 100 * fits.diagnostics["alone"].mean(),
        "warned %": 100 * fits.warned.mean(),
        "means covered %": 100 * np.mean(errors < 1.96),
        "evidences covered %": 100 * np.mean(misses < 1.96),
        "largest z": max(errors.max(), misses.max()),
    }


def nuts(name, count, timed):
    """500 steps of warm-up and then the same ESS, at the median data set's rate. It is timed on a few, and scaled."""
    import blackjax
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer.util import initialize_model

    batch = BATCHES[name](np.random.default_rng(1), timed)
    model = initialize_model(jax.random.key(0), batch.model, model_kwargs=batch.one(0), dynamic_args=True)

    def chain(key, data):
        def logdensity(position):
            return -model.potential_fn(**data)(position)

        first, second = jax.random.split(key)
        (state, settings), warm_up = blackjax.window_adaptation(blackjax.nuts, logdensity).run(first, model[0].z, 500)

        def transition(state, key):
            state, info = blackjax.nuts(logdensity, **settings).step(key, state)
            return state, (state.position, info.num_integration_steps)

        draws, steps = jax.lax.scan(transition, state, jax.random.split(second, 500))[1]
        return draws, steps.sum(), warm_up.info.num_integration_steps.sum()

    inputs, start = (jax.random.split(jax.random.key(0), timed), batch.data), clock()
    program = jax.jit(lambda inputs: jax.lax.map(lambda one: chain(*one), inputs)).lower(inputs).compile()
    compiled = clock()
    draws, sampling, adapting = jax.device_get(program(inputs))
    seconds = clock() - compiled
    columns = np.concatenate([leaf.reshape(timed, 500, -1) for leaf in jax.tree.leaves(draws)], axis=2)
    least = np.median([effective_sample_size(one[None].astype(float)).min() for one in columns])
    share = (adapting.sum() + sampling.sum() * ESS / least) / (adapting.sum() + sampling.sum())
    return float(compiled - start + seconds * share * count / timed)


def _level(mean, readings):
    return -(mean**2 + ((readings - mean) ** 2).sum()) / 2


def _levels(count):
    data = np.random.default_rng(0).normal(size=(count, 5)).astype(np.float32)
    return js.estimate_many(jax.random.key(0), _level, 0.0, data=(data,))


def each(count):
    _levels(2)
    start = clock()
    _levels(count)
    return 1000 * (clock() - start) / count


def run(quick):
    count, race = 20 if quick else 1000, []
    for name in list(BATCHES)[: 1 if quick else None]:
        own = in_fresh_process(ours, name, count, min(count, 300), env=_FLOAT32)[0]
        peer = in_fresh_process(nuts, name, count, 2 if quick else 100, env=_FLOAT32)[0]
        race.append({"model": name, "NUTS, s": peer, "times as fast": peer / own["ours, s"]} | own)
    tables = [Table(f"{count:,} data sets at an ESS of {ESS:,}, in float32, from a cold start", race)]
    if not quick:
        sizes = {size: in_fresh_process(each, size, env=_FLOAT32) for size in (10_000, 100_000)}
        growth = [{"data sets": size, "ms a fit": time, "peak MB": peak} for size, (time, peak) in sizes.items()]
        tables.append(Table("A mean from five readings, without compiling", growth))
    with jax.enable_x64(False), mock.patch.object(launching, "_CPU", launching._ACCELERATOR):
        found = _levels(size := 100 if quick else 30_000).diagnostics
    counts = {"data sets": size, "round trips": found["round_trips"], "lane use %": 100 * found["lane_use"]}
    return [*tables, Table("The same with an accelerator's chunks. On a CPU this counts, and times nothing.", [counts])]
