"""How often 95% intervals cover the truth, for each method of `estimate` on each kind of target.

Part of the table runs by `python -m benchmarks.bench_calibration METHODS KINDS SEEDS [ESS]`, with commas in lists.
"""

import math
import sys
import warnings

import jax
import numpy as np

import jaxsamplers as js
from benchmarks import hierarchies, many_modes
from benchmarks.hard_targets import KINDS
from benchmarks.harness import Table
from jaxsamplers.auto.run.methods import RECIPES
from jaxsamplers.base.names import flat

SEEDS = 200
MODELS = {"schools": hierarchies.schools, "hierarchy": hierarchies.simulated, "pumps": lambda: js.examples.get("pumps")}
HARD = {"bare-schools": hierarchies.bare_schools, "bare-neck": hierarchies.bare_neck} | many_modes.KINDS


def arguments(example, ess=None):
    if isinstance(example, hierarchies.Hierarchy):
        return example.arguments | {"target_ess": ess or 2000}
    return {"logdensity": example.logdensity, "initial_position": example.initial_position, "target_ess": ess or 10_000}


def trial(method, example, seed, ess=None):
    """A run's errors over their standard errors, for the means and the evidence. None if it warned or refused.

    A run ends at its first warning: a confident miss is the fault that matters.
    """
    try:
        with warnings.catch_warnings(action="error", category=js.ReliabilityWarning):
            result = js.estimate(jax.random.key(seed), **arguments(example, ess), method=method, progress=False)
    except (js.ReliabilityWarning, js.SamplingError):
        return None
    means = (flat(result.mean) - flat(example.mean)) / flat(result.stderr)
    if result.log_evidence is None:
        return means, None
    return means, (result.log_evidence - example.log_evidence) / result.log_evidence_stderr


def holds(covered):
    """Whether coverage is from 92 to 98%, give or take two standard errors of a count over this many runs."""
    return abs(covered.mean() - 0.95) <= 0.03 + 2 * math.sqrt(0.95 * 0.05 / len(covered))


def cell(method, name, trials):
    silent = [one for one in trials if one is not None]
    row = {"method": method, "target": name, "warned or refused %": 100 * (1 - len(silent) / len(trials))}
    row |= dict.fromkeys(("means %", "worst coordinate %", "evidence %", "largest z")) | {"holds": False}
    if not silent:
        return row
    errors = abs(np.array([means for means, _ in silent]))
    covered, evidence = errors < 1.96, np.array([abs(error) < 1.96 for _, error in silent if error is not None])
    quiet = name not in ("gaussian", "skewed", *MODELS) or len(silent) > 0.95 * len(trials)
    return row | {
        "means %": 100 * covered.mean(),
        "worst coordinate %": 100 * covered.mean(axis=0).min(),
        "evidence %": 100 * evidence.mean() if len(evidence) else None,
        "largest z": errors.max(),
        "holds": bool(quiet and holds(covered) and (not len(evidence) or holds(evidence))),
    }


def table(methods, kinds, seeds, ess=None):
    rows = []
    for method in methods:
        for kind in kinds:
            example = (KINDS | MODELS | HARD)[kind]()
            rows.append(cell(method, kind, [trial(method, example, seed, ess) for seed in range(seeds)]))
            print(rows[-1], file=sys.stderr, flush=True)
    return Table(f"Coverage of 95% intervals, in those of {seeds} runs that gave no warning", rows)


def run(quick):
    if quick:
        return [table(["restore"], ["gaussian"], 2)]
    return [table(["auto"], MODELS | HARD, SEEDS), table(RECIPES, KINDS, SEEDS)]


if __name__ == "__main__":
    methods, kinds, *numbers = sys.argv[1:]
    print(table(methods.split(","), KINDS if kinds == "all" else kinds.split(","), *map(int, numbers)).markdown())
