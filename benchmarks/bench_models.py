"""From a NumPyro model to an answer, in a new process: against NUTS on many kinds of model, and by dimension."""

import warnings

import jax
import numpy as np

import jaxsamplers as js
from benchmarks import hierarchies, nuts
from benchmarks.harness import COLD, Table, clock, gradients, in_fresh_process, timed, versus
from benchmarks.model_kinds import MODELS
from jaxsamplers.base.names import flat

ESS = 2000


def first_call(model, ess, read=js.from_numpyro, again=False):
    """The columns of a table, and each site's means and standard errors. If `again`, a second call is timed too."""
    begun, problem = clock(), read(model)

    def estimate(key):
        with warnings.catch_warnings(action="ignore", category=js.ReliabilityWarning):  # the table counts them
            return js.estimate(key, **problem, target_ess=ess, progress=False)

    result = estimate(jax.random.key(0))
    found = {"seconds": clock() - begun}
    if again:
        found["compiled, s"] = timed(estimate, warm=False)[1]
    found |= {"gradients": gradients(result), "evidence error": result.log_evidence_stderr}
    found |= {"warnings": len(result.warnings), "least ESS": np.nanmin(flat(result.ess))}
    return found, {
        site: [np.ravel(result.mean[site]).tolist(), np.ravel(result.stderr[site]).tolist()] for site in result.mean
    }


def largest_gap(answer, peer):
    """Between two sides' means, in standard errors, over the sites that both have."""
    pairs = [np.array([answer[site], peer[site]]) for site in peer if site in answer]
    return max(np.nanmax(abs(pair[0, 0] - pair[1, 0]) / (np.hypot(*pair[:, 1]) + 1e-12)) for pair in pairs)


def ours(name, ess):
    return first_call(MODELS[name](), ess)


def theirs(name, ess):
    return nuts.numpyro_cold(MODELS[name](), ess)


def cold_race(sides, names, ess):
    """Our side and then NUTS's, each a function of a model's name and the ESS."""
    rows = []
    for name in names:
        (own, answer), (peer, reference) = (in_fresh_process(side, name, ess, env=COLD)[0] for side in sides)
        rows.append({"model": name} | versus(own, peer, "NUTS") | {"largest z": largest_gap(answer, reference)})
    return Table(f"Cold time to {ess:,} effective samples", rows)


def kinds(quick):
    return cold_race((ours, theirs), ["hidden_markov"] if quick else MODELS, 200 if quick else ESS)


def on_hierarchy(dimension):
    begun, known = clock(), hierarchies.simulated(dimension)
    result = js.estimate(jax.random.key(0), **known.arguments, target_ess=ESS, progress=False)
    return {
        "seconds": clock() - begun,
        "least ESS": flat(result.ess).min(),
        "largest z": np.max(abs(flat(result.mean) - flat(known.mean)) / flat(result.stderr)),
        "evidence z": (result.log_evidence - known.log_evidence) / result.log_evidence_stderr,
    }


def growth(quick):
    runs = {size: in_fresh_process(on_hierarchy, size, env=COLD) for size in ((10,) if quick else (500, 5000))}
    return Table(
        "A centred hierarchy, cold", [{"dimension": size, **row, "peak MB": peak} for size, (row, peak) in runs.items()]
    )


def run(quick):
    return [kinds(quick), growth(quick)]
