"""How often `auto` is wrong in silence, how often it warns although right, and whether quantiles' intervals cover.

One table runs by `python -m benchmarks.bench_reliability alarms|quantiles SEEDS`.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxsamplers as js
from benchmarks import hard_targets, hierarchies, posteriors
from benchmarks.harness import Table
from jaxsamplers.base.names import flat

ESS, WRONG = 2000, 5.0  # the second is in standard errors
LEVELS = np.array([0.05, 0.5, 0.95])


def known(example):
    """Arguments for `estimate`, the exact means, and the exact log evidence."""
    if isinstance(example, hierarchies.Hierarchy):
        return example.arguments, example.mean, example.log_evidence
    arguments = {"logdensity": example.logdensity, "initial_position": example.initial_position}
    return arguments, example.mean, example.log_evidence


def non_centred_schools():
    mean, _ = hierarchies.exact(*hierarchies.SCHOOLS)
    logdensity, start = posteriors.eight_schools()
    arguments = {"logdensity": logdensity, "initial_position": start, "fn": lambda x: (x[8], jnp.exp(x[9]))}
    return arguments, (mean["centre"], mean["scale"]), None


def proportions():
    first, second = np.array([[1.0, 3, 20, 2], [9, 3, 40, 200]])

    def logdensity(x):
        return jnp.sum(first * jax.nn.log_sigmoid(x) + second * jax.nn.log_sigmoid(-x))

    arguments = {"logdensity": logdensity, "initial_position": np.zeros(4), "fn": jax.nn.sigmoid}
    return arguments, first / (first + second), special.betaln(first, second).sum()


def shares():
    counts = np.array([2.0, 5, 11, 30, 3])

    def logs(x):
        return jax.nn.log_softmax(jnp.append(x, 0))

    arguments = {"logdensity": lambda x: counts @ logs(x), "initial_position": np.zeros(4)}
    log_evidence = special.gammaln(counts).sum() - special.gammaln(counts.sum())
    return arguments | {"fn": lambda x: jnp.exp(logs(x))}, counts / counts.sum(), log_evidence


def regression():
    """With a flat prior on the coefficients and on the log of the noise."""
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(25), rng.normal(3, 1, (25, 3))])
    response = design @ [1, 2, 0, -1] + rng.normal(size=25)

    def logdensity(x):
        return -jnp.sum((response - design @ x[1:]) ** 2) * jnp.exp(-2 * x[0]) / 2 - 25 * x[0]

    arguments = {"logdensity": logdensity, "initial_position": np.zeros(5), "fn": lambda x: x[1:]}
    return arguments, np.linalg.lstsq(design, response)[0], None


WELL_BEHAVED = {
    "Gaussian, 4-d": lambda: known(hard_targets.gaussian()),
    "Gaussian, 30-d": lambda: known(hard_targets.gaussian(30)),
    "skewed": lambda: known(hard_targets.skewed()),
    "pumps": lambda: known(js.examples.get("pumps")),
    "proportions": proportions,
    "shares": shares,
    "regression": regression,
    "schools, non-centred": non_centred_schools,
    "schools, centred": lambda: known(hierarchies.schools()),
    "hierarchy, 30-d": lambda: known(hierarchies.simulated(30)),
}
HARD = {name: lambda name=name: known(hard_targets.KINDS[name]()) for name in list(hard_targets.KINDS)[2:]}


def quiet_estimate(seed, arguments, **options):
    with warnings.catch_warnings(action="ignore", category=js.ReliabilityWarning):  # the tables count them
        return js.estimate(jax.random.key(seed), **arguments, target_ess=ESS, progress=False, **options)


def alarms(targets, seeds):
    rows = []
    for name, make in targets.items():
        (arguments, mean, log_evidence), misses, codes = make(), [], []
        for seed in range(seeds):
            result = quiet_estimate(seed, arguments)
            miss = np.max(abs(flat(result.mean) - flat(mean)) / flat(result.stderr))
            gap = 0 if log_evidence is None else abs(result.log_evidence - log_evidence) / result.log_evidence_stderr
            misses.append(max(miss, gap))
            codes.append({warning.code for warning in result.warnings})
        wrong, warned = np.array(misses) > WRONG, np.array(list(map(bool, codes)))
        counts = {"wrong and silent": np.sum(wrong & ~warned), "warned but right": np.sum(warned & ~wrong)}
        worst = np.max(np.array(misses)[~warned], initial=0)
        rows.append(
            {"target": name, **counts, "largest silent z": worst, "codes": " ".join(sorted(set().union(*codes)))}
        )
        print(rows[-1], file=sys.stderr, flush=True)
    return Table(f"Runs of {seeds}, at an ESS of {ESS:,}", rows)


def quantiles(methods, seeds):
    shapes, rows = np.array([1.5, 4.0, 20.0]), []
    arguments = {
        "logdensity": lambda x: jnp.sum(shapes * x - jnp.exp(x)),
        "initial_position": np.zeros(3),
        "fn": jnp.exp,
    }
    exact = stats.gamma.ppf(LEVELS[:, None], shapes)
    for method in methods:
        found = np.array([quiet_estimate(seed, arguments, method=method).quantiles(LEVELS) for seed in range(seeds)])
        covered = np.mean(abs(found[:, 0] - exact) < 1.96 * found[:, 1], axis=(0, 2))
        rows.append(
            {"method": method} | {f"{level:.0%}": 100 * share for level, share in zip(LEVELS, covered, strict=True)}
        )
        print(rows[-1], file=sys.stderr, flush=True)
    return Table(f"Coverage of 95% intervals for the quantiles of three gamma laws, over {seeds} seeds", rows)


def run(quick):
    if quick:
        return [alarms({"shares": shares}, 2), quantiles(["auto"], 2)]
    return [alarms(WELL_BEHAVED | HARD, 50), quantiles(["auto", "coupled-hmc"], 200)]


if __name__ == "__main__":
    part, count = sys.argv[1], int(sys.argv[2])
    print(
        (
            alarms(WELL_BEHAVED | HARD, count) if part == "alarms" else quantiles(["auto", "coupled-hmc"], count)
        ).markdown()
    )
