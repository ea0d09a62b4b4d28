"""Many rows, latent series and latent fields, against NumPyro's NUTS; and the cost of more rows and coordinates."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsamplers as js
from benchmarks import latent, nuts
from benchmarks.bench_models import ESS, cold_race, first_call
from benchmarks.harness import COLD, Table, clock, in_fresh_process


def ours(name, ess):
    return first_call(latent.build(name), ess)


def theirs(name, ess):
    return nuts.numpyro_cold(latent.build(name), ess, sampling_seconds=10)


def on_rows(count):
    return first_call(latent.rows("counts", count), ESS)[0]


def on_coordinates(count):
    """Independent normals, with scales from 0.1 to 10."""
    begun, scales = clock(), np.geomspace(0.1, 10, count)

    def logdensity(x):
        return jnp.sum(jax.scipy.stats.norm.logpdf(x, 0, scales))

    result = js.estimate(jax.random.key(0), logdensity, np.zeros(count), target_ess=ESS, progress=False)
    return {"seconds": clock() - begun, "evidence z": result.log_evidence / result.log_evidence_stderr}


def growth(title, measure, counts, env=COLD):
    runs = {count: in_fresh_process(measure, count, env=env) for count in counts}
    return Table(f"Cold, by {title}", [{title: count, **row, "peak MB": peak} for count, (row, peak) in runs.items()])


def run(quick):
    if quick:
        return [growth("coordinates", on_coordinates, [10])]
    return [
        cold_race((ours, theirs), latent.MODELS, ESS),
        growth("rows", on_rows, [100_000, 1_000_000]),
        growth("coordinates in float32", on_coordinates, [2000, 20_000], COLD | {"JAX_ENABLE_X64": "0"}),
    ]
