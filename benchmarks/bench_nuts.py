"""`estimate` against NUTS: warm throughput, the cold time to an answer, a cached command, and 200 dimensions."""

import math
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

import jaxsamplers as js
from benchmarks import first_calls, hard_targets, nuts, posteriors
from benchmarks.harness import Table, in_fresh_process, timed
from jaxsamplers.base.names import flat


def our_rate(logdensity, start, target_ess):
    """The result, and its effective samples a second with the fit and the pilots counted."""
    result, seconds = timed(lambda key: js.estimate(key, logdensity, start, target_ess=target_ess, progress=False))
    return result, flat(result.ess).min() / seconds


def warm(quick):
    rows, draws = [], 200 if quick else 8000
    for name, build in list(posteriors.REAL.items())[: 1 if quick else None]:
        target = build()
        ours = our_rate(*target, 1000 if quick else 500_000)[1]
        peers = nuts.blackjax_rate(*target, draws), nuts.numpyro_rate(*target, draws)
        rows.append(
            {
                "posterior": name,
                "ours": ours,
                "ours, at the default ESS": our_rate(*target, 400 if quick else 10_000)[1],
                "BlackJAX": peers[0],
                "NumPyro": peers[1],
                "over the best": ours / max(peers),
            }
        )
    mean = math.exp(np.log([row["over the best"] for row in rows]).mean())
    rows.append(dict.fromkeys(rows[0]) | {"posterior": "geometric mean", "over the best": mean})
    return Table("Effective samples a second, warm", rows, ("posterior", "ours", "BlackJAX", "NumPyro"), "y")


def cold(quick):
    rows, wanted, fresh = [], 200 if quick else 10_000, {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    for name in ("pumps", "breast cancer")[: 1 if quick else None]:
        # NumPyro is told, for free, how many draws it needs.
        draws = math.ceil(wanted**2 / in_fresh_process(first_calls.numpyro, name, wanted, env=fresh)[0][1])
        calls = [(first_calls.ours, name, wanted), (first_calls.numpyro, name, draws)]
        runs = [[in_fresh_process(*call, env=fresh)[0] for call in calls] for _ in range(1 if quick else 3)]
        (ours, parts), (theirs, _) = (min(side, key=lambda run: run[0]) for side in zip(*runs, strict=True))
        rows.append({"posterior": name, "ours, s": ours, "NumPyro, s": theirs, "ratio": ours / theirs} | parts)
    return Table(f"Cold time to {wanted:,} effective samples, with imports, compilation and tuning", rows)


def command_line(quick):
    def seconds(*arguments, **env):
        begun = time.perf_counter()
        subprocess.run([sys.executable, *arguments], env=os.environ | env, stdout=subprocess.DEVNULL, check=True)
        return time.perf_counter() - begun

    runs, command = [], ("-m", "jaxsamplers", "run", "pumps")
    for _ in range(1 if quick else 3):
        with tempfile.TemporaryDirectory() as folder:
            cache = {"XDG_CACHE_HOME": folder, "JAX_COMPILATION_CACHE_DIR": ""}
            runs.append([seconds(*command, **cache), seconds(*command, **cache), seconds("-c", "import jax")])
    first, second, importing = np.min(runs, axis=0)
    row = {"first run, s": first, "second run, s": second, "ratio": second / first, "importing jax, s": importing}
    return Table("The command line on the pumps, with its cache of programs", [row])


def wide(quick):
    dimension, rows = 4 if quick else 200, []
    skewed = hard_targets.skewed(dimension)
    targets = {"skewed": (skewed.logdensity, skewed.initial_position)}
    if not quick:
        targets["hierarchical counts"] = posteriors.counts(dimension)
        targets["logistic, 1,000 rows"] = posteriors.logistic(dimension, 1000)
    for name, target in targets.items():
        result, ours = our_rate(*target, 1000 if quick else 50_000)
        theirs = nuts.blackjax_rate(*target, 200 if quick else 2400, dense=False, chain_counts=(1, 16))
        row = {"posterior": name, "method": result.method, "guarantee": result.guarantee}
        rows.append(row | {"ours": ours, "BlackJAX": theirs, "ratio": ours / theirs})
    return Table(f"Effective samples a second in {dimension} dimensions", rows)


def run(quick):
    return [warm(quick), cold(quick), command_line(quick), wide(quick)]
