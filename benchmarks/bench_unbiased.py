"""Figures 1 and 2 of Corenflos, Sutton and Chopin (2023): coupled bouncy particle samplers on N(0, I).

As there, the bound is the exact one from the Hessian, and each point is over 500 pairs. The paper's coupling is
"resynchronised", and our default is "one clock". The Boomerang's meeting times are not in the paper.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats

import jaxsamplers as js
from benchmarks.event_budgets import BudgetedPath, MeteredPair
from benchmarks.harness import Table, quietly

PAIRS = 500
DIMENSIONS, RATES, STARTS = (2, 10, 20, 50), ("√d", "1.5"), ("stationary", "offset")
ONE_CLOCK, PAPERS = "one clock", "resynchronised"
REFERENCE = 1.2  # the standard deviation of the Boomerang's reference: at 1 it would never bounce
KEYS = jax.random.split(jax.random.key(0), 3)


def gaussian(x):
    return -jnp.sum(x**2) / 2


@functools.cache
def start(kind, dimension):
    """The target itself, or the paper's offset law, whose covariance is one inverse Wishart draw."""
    if kind == "stationary":
        return js.distributions.gaussian(np.zeros(dimension), np.eye(dimension))
    covariance = stats.invwishart(dimension, np.eye(dimension)).rvs(random_state=0)
    return js.distributions.gaussian(linalg.sqrtm(covariance).real.sum(axis=1), covariance)


def process(rate, dimension, name="BPS"):
    rate, bound = 1.5 if rate == "1.5" else dimension**0.5, js.pdmp.hessian_bound(1.0)
    if name == "BPS":
        return js.pdmp.bouncy_particle(rate, bound=bound)
    return js.pdmp.boomerang(rate, bound=bound, scale=np.full(dimension, REFERENCE))


def sample(key, sampler):
    # The pilots take k = 0 on purpose, so their estimates draw warnings. Only their meeting times are used.
    return quietly(key, sampler, PAIRS, fn=first_coordinate)


def first_coordinate(x):
    return x[0]


def pairs(key, coupling, rate, dimension, estimator, kind="stationary", name="BPS"):
    options = {} if coupling == ONE_CLOCK else {coupling: True}
    law = start(kind, dimension)
    sampler = js.unbiased.coupled_pdmp(gaussian, process(rate, dimension, name), law, estimator, **options)
    return sample(key, MeteredPair(sampler))


@functools.cache
def pilot(coupling, rate, lag, dimension, kind, name):
    return pairs(KEYS[0], coupling, rate, dimension, js.unbiased.crg(0, lag=lag), kind, name)


def meeting(coupling, rate, lag, dimension, kind="stationary", name="BPS"):
    times = pilot(coupling, rate, lag, dimension, kind, name).diagnostics["meeting_times"]
    return {
        "setting": f"{name}, {coupling}, {kind}, rate {rate}, lag {lag:g}",
        "dimension": dimension,
        "mean meeting time": times.mean(),
        "stderr": times.std() / np.sqrt(PAIRS),
    }


def inefficiency(coupling, rate, lag, dimension):
    """Against one process given a pair's events in all, of which those before the meeting are its burn-in."""
    k, m = js.unbiased.choose_k_and_m(pilot(coupling, rate, lag, dimension, "stationary", "BPS"))
    coupled = pairs(KEYS[1], coupling, rate, dimension, js.unbiased.acrg(k, m, lag=lag)).diagnostics
    path = js.pdmp.sampler(gaussian, process(rate, dimension), start("stationary", dimension), duration=m * lag)
    alone = sample(KEYS[2], BudgetedPath(path, coupled["apart"], coupled["together"])).diagnostics
    row = {"setting": f"{coupling}, rate {rate}, lag {lag:g}", "dimension": dimension}
    for moment, exact in (("x", 0), ("x²", 1)):
        squares = (np.array([coupled[moment], alone[moment]]) - exact) ** 2
        errors = squares.mean(axis=1)
        row[moment] = errors[0] / errors[1]
        row[f"stderr of {moment}"] = row[moment] * np.sqrt(np.sum(squares.var(axis=1) / errors**2) / PAIRS)
    return row | {
        "events a pair": np.mean(coupled["apart"] + coupled["together"]),
        "spent alone": alone["events"] / PAIRS,
    }


def claims(meetings, ratios):
    """The paper plots its results and gives no numbers, so each thing that it says of them gets one of ours."""

    def times(coupling, setting):
        setting = f"BPS, {coupling}, {setting}, lag 8"
        return np.array([row["mean meeting time"] for row in meetings if row["setting"] == setting])

    def loss(coupling, setting, dimension):
        wanted = f"{coupling}, {setting}", dimension
        return next(row["x²"] for row in ratios if (row["setting"], row["dimension"]) == wanted)

    def findings(coupling):
        for setting in (f"{kind}, rate {rate}" for kind in STARTS for rate in RATES):
            power = np.polyfit(np.log(DIMENSIONS[1:]), np.log(times(coupling, setting)[1:]), 1)[0]
            yield "meeting times grow about linearly", f"power of d: {setting}", power
        slower = times(coupling, "stationary, rate 1.5")[-1] / times(coupling, "stationary, rate √d")[-1]
        yield "a constant rate meets later", "time at rate 1.5 over √d: stationary, d = 50", slower
        gain = loss(coupling, "rate √d, lag 1", 20) / loss(coupling, "rate √d, lag 8", 20)
        yield "a longer lag is more efficient", "x² at lag 1 over 8: rate √d, d = 20", gain
        constant, scaled = loss(coupling, "rate 1.5, lag 1", 20), loss(coupling, "rate √d, lag 1", 50)
        yield "a constant rate grows inefficient", "x² at d = 20: rate 1.5, lag 1", constant
        yield "the scaled rate stays efficient", "x² at d = 50: rate √d, lag 1", scaled

    rows = [
        {"the paper": claim, "quantity": quantity, PAPERS: value, ONE_CLOCK: other[-1]}
        for (claim, quantity, value), other in zip(findings(PAPERS), findings(ONE_CLOCK), strict=True)
    ]
    return Table("Coupled BPS: the paper's findings beside ours", rows)


def run(quick):
    dimensions, rates, lags = ((2,), RATES[:1], (4.0,)) if quick else (DIMENSIONS, RATES, (1.0, 8.0))
    settings = [(coupling, rate) for coupling in (PAPERS, ONE_CLOCK) for rate in rates]
    meetings = [meeting(*setting, lags[-1], d, kind) for setting in settings for kind in STARTS for d in dimensions]
    if not quick:  # on one clock the lag does not affect meeting, but with windows it does
        meetings += [meeting(PAPERS, "√d", 1.0, d) for d in dimensions]
        meetings += [meeting("windowed", "√d", lag, d) for lag in lags for d in dimensions[:2]]
        meetings += [
            meeting(coupling, "√d", 8.0, d, name="Boomerang") for coupling in (PAPERS, ONE_CLOCK) for d in dimensions
        ]
    ratios = [
        inefficiency(coupling, rate, lag, d)
        for coupling, rate in settings
        for lag in lags
        for d in dimensions
        if rate == "√d" or d <= 20
    ]
    return [
        Table("Coupled processes: meeting times", meetings, ("dimension", "mean meeting time"), "y", "setting"),
        Table("Coupled BPS: squared error over one process's", ratios, ("dimension", "x", "x²"), group="setting"),
        *([] if quick else [claims(meetings, ratios)]),
    ]
