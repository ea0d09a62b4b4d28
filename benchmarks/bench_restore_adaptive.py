"""Adaptive Restore's accuracy through `estimate`, on the targets it was published with."""

import warnings

import jax
import numpy as np

import jaxsamplers as js
from benchmarks.harness import Table, timed
from jaxsamplers.base.names import flat, rows


def row(name, target_ess):
    example = js.examples.get(name)

    def call(key):
        with warnings.catch_warnings(action="ignore", category=js.ReliabilityWarning):
            options = {"method": "adaptive-restore", "target_ess": target_ess}
            return js.estimate(key, example.logdensity, example.initial_position, **options)

    with jax.enable_x64(False):
        result, seconds = timed(call, warm=False)
    error = flat(result.mean) - flat(example.mean)
    covariance = np.atleast_2d(np.cov(rows(result.draws).T))
    return {
        "target": name,
        "largest error, sd": abs(error / flat(example.sd)).max(),
        "root mean square error": np.sqrt(np.mean(error**2)),
        "distance, whitened": np.sqrt(error @ np.linalg.solve(covariance, error)),
        "largest z": abs(error / flat(result.stderr)).max(),
        "least ESS": flat(result.ess).min(),
        "guarantee": result.guarantee,
        "warnings": len(result.warnings),
        "evaluations": result.num_evaluations,
        "seconds, with compilation": seconds,
    }


def run(quick):
    cases = {"transformed-beta": 1000} if quick else {"pumps": 20_000, "breast-cancer": 5000, "two-gaussians": 10_000}
    return [Table("Adaptive Restore through estimate, in float32", [row(*case) for case in cases.items()])]
