"""How often 95% intervals cover the truth, for each method of `estimate` on each kind of target.

Part of the table runs by `python -m benchmarks.bench_calibration METHODS KINDS SEEDS`, with commas in lists.
"""

import sys
import warnings

import jax
import numpy as np

import jaxsamplers as js
from benchmarks.hard_targets import KINDS
from benchmarks.harness import Table, clock
from jaxsamplers.auto.methods import RECIPES
from jaxsamplers.results.names import flat

SEEDS = 200


def cell(method, name, example, seeds):
    """Coverage is over the runs that gave no warning: a confident miss is the fault that matters."""
    covered, evidence, worst, start = [], [], 0.0, clock()
    for seed in range(seeds):
        try:
            with warnings.catch_warnings(action="ignore", category=js.ReliabilityWarning):
                result = js.estimate(
                    jax.random.key(seed), example.logdensity, example.initial_position, method=method, num_draws=0
                )
        except js.SamplingError:
            continue
        if result.warnings:
            continue
        z = abs(flat(result.mean) - flat(example.mean)) / flat(result.stderr)
        covered.append(z < 1.96)
        worst = max(worst, z.max())
        if result.log_evidence is not None:
            evidence.append(abs(result.log_evidence - example.log_evidence) < 1.96 * result.log_evidence_stderr)
    return {
        "method": method,
        "target": name,
        "seeds": seeds,
        "warned or refused %": 100 * (1 - len(covered) / seeds),
        "means %": 100 * np.mean(covered) if covered else None,
        "worst coordinate %": 100 * np.mean(covered, axis=0).min() if covered else None,
        "evidence %": 100 * np.mean(evidence) if evidence else None,
        "largest z": worst if covered else None,
        "seconds a run": (clock() - start) / seeds,
    }


def table(methods, kinds, seeds):
    rows = []
    for method in methods:
        for kind in kinds:
            rows.append(cell(method, kind, KINDS[kind]() if kind in KINDS else js.examples.get(kind), seeds))
            print(rows[-1], file=sys.stderr, flush=True)
    return Table("Coverage of 95% intervals in runs that gave no warning", rows)


def run(quick):
    if quick:
        return [table(["restore"], ["gaussian"], 2)]
    return [table(["auto"], ["pumps"], SEEDS), table(RECIPES, KINDS, SEEDS)]


if __name__ == "__main__":
    methods, kinds, seeds = sys.argv[1:]
    print(table(methods.split(","), KINDS if kinds == "all" else kinds.split(","), int(seeds)).markdown())
