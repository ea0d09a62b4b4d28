"""How often `estimate` fails on models drawn at random, against their exact answers.

`python -m benchmarks.bench_sweep SEED MODELS SETS` draws others, in JAX's default precision.
"""

import collections
import sys
import warnings

import jax
import numpy as np

import jaxsamplers as js
from benchmarks.harness import Table
from benchmarks.random_models import LIBRARIES, SORTS

ESS, MOST_Z = 1000, 5.0
QUADRATURE = 0.002  # its error, at most
OUTCOMES = ("right", "false alarm", "wrong but warned", "refused", "wrong and silent")


def fit(key, arguments, exact):
    """The outcome, each error over its standard error, and what was said."""
    try:
        with warnings.catch_warnings(action="ignore", category=js.ReliabilityWarning):
            result = js.estimate(key, **arguments, target_ess=ESS, progress=False)
    except js.SamplingError as error:
        return "refused", [], str(error)
    found = np.append(result.mean, np.nan if result.log_evidence is None else result.log_evidence)
    errors = (found - exact) / np.append(result.stderr, np.hypot(result.log_evidence_stderr or 0, QUADRATURE))
    codes = ", ".join(warning.code for warning in result.warnings)
    if np.all(abs(errors) < MOST_Z):
        return "false alarm" if codes else "right", errors, codes
    return "wrong but warned" if codes else "wrong and silent", errors, codes


def fits(seed, models, sets):
    """The sort, the outcome and the errors of each. Whatever is not right is printed, with what would repeat it."""
    builders, chances = zip(*SORTS.values(), strict=True)
    for index in range(models):
        rng = np.random.default_rng([seed, index])
        sort, library = rng.choice(len(builders), p=chances), rng.choice(LIBRARIES)
        kind = builders[sort](rng)
        for number in range(sets):
            data, exact = kind.simulate(np.random.default_rng([seed, index, number]))
            key = jax.random.key((seed * models + index) * sets + number)
            outcome, errors, said = fit(key, kind.arguments(library, data), exact)
            if outcome != "right":
                where = f"seed {seed}, model {index} ({kind.name}, {library}), set {number}"
                print(f"{where}: {outcome} {np.round(errors, 1)} {said}", file=sys.stderr, flush=True)
            yield list(SORTS)[sort], outcome, errors


def table(seed, models, sets):
    found, rows = list(fits(seed, models, sets)), []
    for sort in (*SORTS, "all"):
        if some := [each for each in found if sort in (each[0], "all")]:
            counts = collections.Counter(outcome for _, outcome, _ in some)
            quiet = [abs(errors) < 1.96 for _, outcome, errors in some if outcome in ("right", "wrong and silent")]
            row = {"models": sort, "fits": len(some)} | {outcome: counts[outcome] for outcome in OUTCOMES}
            rows.append(row | {"95% intervals cover %": 100 * np.mean(quiet) if quiet else None})
    return Table(f"{models} random models with {sets} data sets each, at an ESS of {ESS:,}", rows)


def run(quick):
    return [table(2, 1, 2) if quick else table(6, 42, 12)]


if __name__ == "__main__":
    print(table(*map(int, sys.argv[1:])).markdown())
