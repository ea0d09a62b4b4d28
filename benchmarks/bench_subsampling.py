"""The cost of an effective sample from the subsampled processes, as a logistic regression gains rows."""

import jax
import numpy as np
from scipy import special

import jaxsamplers as js
from benchmarks.harness import Table, quietly, timed

TRUTH = np.array([0.5, -1.0, 1.0])
PROCESSES = {"bouncy particle": js.pdmp.bouncy_particle, "Zig-Zag": js.pdmp.zigzag}


def log_term(beta, row):
    """With a flat prior. A row is the predictors, times the sign of the outcome."""
    return jax.nn.log_sigmoid(row @ beta)


def regression(count):
    """Rows, the mode, and a root of the covariance there."""
    rng, mode = np.random.default_rng(0), np.zeros(len(TRUTH))
    design = np.column_stack([np.ones(count), rng.uniform(-1, 1, (count, len(TRUTH) - 1))])
    rows = design * np.where(rng.random(count) < special.expit(design @ TRUTH), 1, -1)[:, None]
    for _ in range(8):
        misses = special.expit(-rows @ mode)
        covariance = np.linalg.inv(rows.T * (misses * (1 - misses)) @ rows)
        mode = mode + covariance @ (misses @ rows)
    return rows, mode, np.linalg.cholesky(covariance)


def run(quick):
    table = []
    for count in (1000,) if quick else (10_000, 100_000, 1_000_000):
        rows, mode, root = regression(count)
        start = js.distributions.gaussian(mode, root @ root.T)
        options = {"centre": mode, "curvature": len(TRUTH) / 4, "duration": 5 if quick else 200, "burn_in": 5}
        for name, process in PROCESSES.items():
            paths = js.pdmp.subsampled(log_term, rows, process(scale=root), start, **options)
            result, seconds = timed(lambda key, paths=paths: quietly(key, paths, 256))
            ess = result.ess.min()
            costs = {"terms read a sample": result.num_evaluations / ess, "µs a sample": 1e6 * seconds / ess}
            table.append(
                {"rows": count, "process": name, **costs, "violations": result.diagnostics["bound_violations"]}
            )
    return [Table("The cost of an effective sample", table, ("rows", "µs a sample"), "xy", "process")]
