"""First calls, for a new process. This imports no more than the targets need, so each side's imports count."""

import jax
import numpy as np

import jaxsamplers as js
from benchmarks import nuts, posteriors
from benchmarks.harness import clock


def ours(name, target_ess):
    """Seconds in a process that has imported jax and built the target, and the loop's part of them."""
    logdensity, start = posteriors.REAL[name]()
    parts = {"tracing, s": 0.0, "compiling, s": 0.0}

    def listen(event, duration, fun_name=""):
        if fun_name in ("advance", "jit(advance)"):
            parts["compiling, s" if event.endswith("backend_compile_duration") else "tracing, s"] += duration

    jax.monitoring.register_event_duration_secs_listener(listen)
    begun = clock()
    js.estimate(jax.random.key(0), logdensity, start, target_ess=target_ess, progress=False)
    return clock() - begun, parts


def numpyro(name, draws):
    logdensity, start = posteriors.REAL[name]()
    begun = clock()
    mcmc = nuts.numpyro_mcmc(logdensity, draws)
    mcmc.run(jax.random.key(0), init_params=jax.numpy.asarray(start))
    positions = np.asarray(mcmc.get_samples(group_by_chain=True))
    return clock() - begun, nuts.least_ess(positions)
