"""Figures 1 and 2 of Corenflos, Sutton and Chopin (2023): coupled bouncy particle samplers on N(0, I).

As there, the bound is the exact one from the Hessian, and each point is over 500 pairs.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats

import jaxsamplers as js
from benchmarks.harness import Table, quietly

PAIRS = 500
DIMENSIONS, RATES, STARTS = (2, 10, 20, 50), ("√d", "1.5"), ("stationary", "offset")
KEYS = jax.random.split(jax.random.key(0), 3)


def gaussian(x):
    return -jnp.sum(x**2) / 2


def moments(x):
    return jnp.stack([x[0], x[0] ** 2])


@functools.cache
def start(kind, dimension):
    """The target itself, or the paper's offset law, whose covariance is one inverse Wishart draw."""
    if kind == "stationary":
        return js.distributions.gaussian(np.zeros(dimension), np.eye(dimension))
    covariance = stats.invwishart(dimension, np.eye(dimension)).rvs(random_state=0)
    return js.distributions.gaussian(linalg.sqrtm(covariance).real.sum(axis=1), covariance)


def process(rate, dimension):
    return js.pdmp.bouncy_particle(1.5 if rate == "1.5" else dimension**0.5, bound=js.pdmp.hessian_bound(1.0))


def sample(key, sampler):
    # The pilots take k = 0 on purpose, so their estimates draw warnings. Only their meeting times are used.
    return quietly(key, sampler, PAIRS, fn=moments)


def pairs(key, rate, dimension, estimator, kind="stationary", windowed=False):
    law = start(kind, dimension)
    return sample(key, js.unbiased.coupled_pdmp(gaussian, process(rate, dimension), law, estimator, windowed=windowed))


@functools.cache
def pilot(rate, dimension, lag, kind="stationary", windowed=False):
    return pairs(KEYS[0], rate, dimension, js.unbiased.crg(0, lag=lag), kind, windowed)


def meeting(kind, rate, lag, dimension, windowed=False):
    times = pilot(rate, dimension, lag, kind, windowed).diagnostics["meeting_times"]
    return {
        "setting": f"{kind}, rate {rate}, lag {lag:g}" + ", windowed" * windowed,
        "dimension": dimension,
        "mean meeting time": times.mean(),
        "stderr": times.std() / np.sqrt(PAIRS),
    }


def inefficiency(rate, lag, dimension):
    """Against one process given the pair's time in all, of which both processes' time apart is its burn-in.

    The paper matches events. From a stationary start they come at a steady rate, so time gives the same budget.
    """
    k, m = js.unbiased.choose_k_and_m(pilot(rate, dimension, lag, "stationary", False))
    coupled = pairs(KEYS[1], rate, dimension, js.unbiased.acrg(k, m, lag=lag))
    apart = coupled.diagnostics["meeting_times"]
    together = np.maximum(m * lag - apart, 0).mean()
    alone = js.pdmp.sampler(
        gaussian,
        process(rate, dimension),
        start("stationary", dimension),
        burn_in=2 * apart.mean() + lag,
        duration=together,
    )
    errors = [PAIRS * r.stderr**2 + (r.mean - [0, 1]) ** 2 for r in (coupled, sample(KEYS[2], alone))]
    first, second = errors[0] / errors[1]
    return {"setting": f"rate {rate}, lag {lag:g}", "dimension": dimension, "x": first, "x²": second}


def claims(meetings, ratios):
    """The paper plots its results and gives no numbers, so each thing that it says of them gets one of ours."""

    def times(setting):
        return np.array([row["mean meeting time"] for row in meetings if row["setting"] == f"{setting}, lag 8"])

    def power(setting):
        return np.polyfit(np.log(DIMENSIONS[1:]), np.log(times(setting)[1:]), 1)[0]

    def loss(setting, dimension):
        return next(row["x²"] for row in ratios if (row["setting"], row["dimension"]) == (setting, dimension))

    settings = [f"{kind}, rate {rate}" for kind in STARTS for rate in RATES]
    slower = times("stationary, rate 1.5")[-1] / times("stationary, rate √d")[-1]
    rows = [("meeting times grow about linearly", f"power of d: {setting}", power(setting)) for setting in settings]
    rows += [
        ("a constant rate meets later", "time at rate 1.5 over √d: stationary, d = 50", slower),
        (
            "a longer lag is more efficient",
            "x² at lag 1 over 8: rate √d, d = 20",
            loss("rate √d, lag 1", 20) / loss("rate √d, lag 8", 20),
        ),
        ("a constant rate grows inefficient", "x² at d = 20: rate 1.5, lag 1", loss("rate 1.5, lag 1", 20)),
        ("the scaled rate stays efficient", "x² at d = 50: rate √d, lag 1", loss("rate √d, lag 1", 50)),
    ]
    columns = "the paper", "quantity", "ours"
    return Table(
        "Coupled BPS: the paper's findings beside ours", [dict(zip(columns, row, strict=True)) for row in rows]
    )


def run(quick):
    dimensions, rates, lags = ((2,), RATES[:1], (4.0,)) if quick else (DIMENSIONS, RATES, (1.0, 8.0))
    meetings = [meeting(kind, rate, lags[-1], d) for kind in STARTS for rate in rates for d in dimensions]
    if not quick:  # on one clock the lag does not affect meeting, but with one attempt a lag it does
        meetings += [meeting("stationary", "√d", lag, d, True) for lag in (1.0, 8.0) for d in dimensions[:2]]
    ratios = [
        inefficiency(rate, lag, d) for rate in rates for lag in lags for d in dimensions if rate == "√d" or d <= 20
    ]
    return [
        Table("Coupled BPS: meeting times", meetings, ("dimension", "mean meeting time"), "y", "setting"),
        Table("Coupled BPS: squared error over one process's", ratios, ("dimension", "x", "x²"), group="setting"),
        *([] if quick else [claims(meetings, ratios)]),
    ]
